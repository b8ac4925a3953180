# This config follows Mohamad and Majda (2018): Algorithms 2 and 3, on the flows of Table 1. It has
# only the diagonal filter on the true grid, which is cheap enough to run at the paper's length.
version: 1
description: The diagonal filter's spectrum, with slopes 5/3 and 3
flow:
  class: LinearFlow.turbulent
  basis: {class: IncompressibleBasis, kmax: 16}
  damping: 0
tracers: {noise: 0.25}
filter: ConstantDiagonalFilter
steps: 5000
burn_in: 1000
every: 500
chunk: 5000
seeds: 1
sweep:
  tracers.count: [2, 16, 128]
  flow.slope: [1.6666667, 3]
sizes:
  full: {steps: 1050000, burn_in: 50000, compile: true}
checks:
  - claim: The error of the spectrum falls as tracers are added
    score: nrmsse
    along: tracers.count
    falls: true
  - claim: 128 tracers recover the spectrum (NRMSSE)
    score: nrmsse
    where: {tracers.count: 128}
    at_most: 0.05
    known_misses:
      - where: {flow.slope: 1.6666667}
        reason: The diagonal filter's fixed variance is about a third of its squared error.
      - where: {flow.slope: 3}
        sizes: [quick]
        reason: The quick size lasts under one memory, so chance adds to the full size's 0.030.
  - claim: The mean alone gives a worse spectrum (ratio of NRMSSE)
    score: nrmsse_mean
    relative_to: [{score: nrmsse}]
    at_least: 1
figures:
  - name: spectra
    x: wavenumber
    y: [spectrum_true, spectrum_mean, spectrum_total]
    rows: flow.slope
    columns: tracers.count
    log: xy
