# This config follows Mohamad and Majda (2018): Section 7.2, Table 1 and Figures 1 to 8. The paper's
# length is steps=1050000 burn_in=50000. The truth starts in equilibrium and spectra are compared
# over the same period, so a short run shows the same ordering. But it lasts a tenth of the largest
# modes' memory, so with few tracers NRMSSE is several times a long run's.
version: 1
description: >-
  Slope 3 on a 32² grid; forecast grids 4² to 32², 1 to 128 tracers, exact beside diagonal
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
  tracers.count: [1, 2, 4, 8, 16, 32, 64, 128]
  method:
    exact: {filter: ConditionalGaussianFilter}
    diagonal: {filter: ConstantDiagonalFilter}
checks:
  - claim: A resolved model and 128 tracers recover the spectrum from mean plus variance
    score: nrmsse
    where: {grid: 32, tracers.count: 128, method: exact}
    at_most: 0.05
  - claim: The error of the mean falls as tracers are added
    score: nrmse
    where: {grid: 32}
    along: tracers.count
    falls: true
  - claim: With 128 tracers the diagonal filter is near the exact one (ratio of NRMSE)
    score: nrmse
    where: {method: diagonal, tracers.count: 128}
    relative_to: [{method: exact}]
    at_most: 1.15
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
    where: {tracers.count: [2, 8, 32, 128]}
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
    where: {tracers.count: [2, 8, 32, 128]}
    colour: tracers.count
    style: method
    log: x
