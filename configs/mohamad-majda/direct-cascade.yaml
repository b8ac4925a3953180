# This config follows Mohamad and Majda (2018): Section 7.2, Table 1 and Figures 1 to 8. The largest
# modes have a memory of 10,000 steps. The quick size lasts a tenth of that, so its spectra are
# mostly sampling noise, and the paper's conclusions about them are checked only at the other sizes.
# The long size scores ten memories, and the full size the paper's hundred.
version: 1
description: >-
  Slope 3 on a 32² grid; forecast grids 4² to 32², up to 128 tracers, exact beside diagonal
flow:
  class: LinearFlow.turbulent
  basis: {class: IncompressibleBasis, kmax: 16}
  slope: 3
  damping: 0
tracers: {noise: 0.25}
steps: 1000
burn_in: 400
chunk: 500
seeds: 2
sweep:
  grid: {4: {truncate: 2}, 8: {truncate: 4}, 16: {truncate: 8}, 32: {truncate: 16}}
  tracers.count: [2, 16, 128]
  method: &methods
    exact: {filter: ConditionalGaussianFilter}
    diagonal: {filter: ConstantDiagonalFilter}
sizes:
  long:
    steps: 110000
    burn_in: 10000
    <<: &sparse {every: 500, chunk: 5000, seeds: 1}
    sweep:
      grid: {4: {truncate: 2}, 16: {truncate: 8}, 32: {truncate: 16}}
      tracers.count: [2, 16, 128]
      method: *methods
  full:
    steps: 1050000
    burn_in: 50000
    <<: *sparse
    tracers.count: [1, 2, 4, 8, 16, 32, 64, 128]
checks:
  - claim: 128 tracers recover the spectrum (NRMSSE)
    score: nrmsse
    where: {grid: 32, tracers.count: 128}
    at_most: 0.05
  - claim: The error of the mean falls as tracers are added
    score: nrmse
    where: {grid: 32}
    along: tracers.count
    falls: true
  - claim: The diagonal filter's mean is a little worse (ratio of NRMSE)
    score: nrmse
    where: {method: diagonal, grid: 32}
    relative_to: &exact [{method: exact}]
    at_least: 1
    at_most: 1.15
    known_misses:
      - where: {tracers.count: 2}
        sizes: [quick]
        reason: The diagonal filter is derived for many tracers, and with two it is just over.
  # These are the seven conclusions of Section 7.2.2, in order. The paper states them in words.
  - claim: 1. On a coarse grid, the diagonal filter is almost as good (ratio of NRMSSE)
    score: nrmsse
    where: {method: diagonal, grid: 4}
    relative_to: *exact
    at_most: 1.1
    sizes: &long [long, full]
  - claim: 2. On the true grid, with few tracers, it is far worse (ratio of NRMSSE)
    score: nrmsse
    where: {method: diagonal, grid: 32, tracers.count: 2}
    relative_to: *exact
    at_least: 1.5
    sizes: *long
  - claim: 3. With more tracers, it is comparable (ratio of NRMSSE)
    score: nrmsse
    where: {method: diagonal, grid: [16, 32], tracers.count: [16, 128]}
    relative_to: *exact
    at_most: 1.5
    sizes: *long
    known_misses:
      - &unbiased
        where: {grid: 32}
        reason: On the true grid the exact spectrum has no bias, while the diagonal one is too low.
  - claim: 4a. With 128 tracers, it matches the exact filter with 16 (ratio of NRMSSE)
    score: nrmsse
    where: {method: diagonal, grid: [16, 32], tracers.count: 128}
    relative_to: [{method: exact, tracers.count: 16}]
    at_most: 1.1
    sizes: *long
    known_misses:
      - *unbiased
  - claim: 4b. With 16 tracers, it matches the exact filter with 2 (ratio of NRMSSE)
    score: nrmsse
    where: {method: diagonal, grid: [16, 32], tracers.count: 16}
    relative_to: [{method: exact, tracers.count: 2}]
    at_most: 1.1
    sizes: *long
    known_misses:
      - *unbiased
      - where: {grid: 16}
        reason: At this slope truncation costs the exact filter little, so it stays just ahead.
  - claim: 5a. Both filters have too little energy at small scales (over the truth's)
    score: small_scale_total
    where: {grid: 16}
    at_most: 1
    sizes: *long
    known_misses:
      - where: {method: exact}
        reason: &aliased A truncated filter puts the energy of the missing modes into its own.
      - {where: {tracers.count: 128, method: diagonal}, reason: *aliased}
  - claim: 5b. Both have too much at large scales (over the truth's)
    score: large_scale_total
    where: {grid: 16}
    at_least: 1
    sizes: *long
    known_misses:
      - where: {tracers.count: [2, 16], method: diagonal}
        reason: With few tracers the diagonal filter has too little, as the paper's text also says.
  - claim: 6a. The diagonal filter's mean has less energy at large scales (over the exact one's)
    score: large_scale_mean
    where: {method: diagonal, grid: [16, 32]}
    relative_to: *exact
    at_most: 1
    sizes: *long
    known_misses:
      - where: {grid: 32, tracers.count: 2}
        reason: With two tracers on the true grid, the two energies agree to within 1 %.
  - claim: 6b. It has more at small scales (over the exact one's)
    score: small_scale_mean
    where: {method: diagonal, grid: [16, 32]}
    relative_to: *exact
    at_least: 1
    sizes: *long
    known_misses:
      - where: {grid: 16, tracers.count: 128}
        reason: The truncated exact filter takes up more of the missing modes' energy.
figures:
  - name: figure-1
    x: tracers.count
    y: [nrmsse, nrmsse_resolved]
    colour: grid
    style: method
    log: xy
  - name: figure-6
    x: wavenumber
    y: [spectrum_true, spectrum_mean, spectrum_total]
    where: {tracers.count: [2, 16, 128]}
    style: method
    rows: grid
    columns: tracers.count
    log: xy
  - name: figure-7
    x: tracers.count
    y: [nrmse, xc, nrmse_resolved, xc_resolved]
    colour: grid
    style: method
    log: x
  - name: figure-8
    x: grid
    y: [nrmse, xc]
    where: {tracers.count: [2, 16, 128]}
    colour: tracers.count
    style: method
    log: x
