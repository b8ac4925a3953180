# This config follows Mohamad and Majda (2018): Appendix B.2, Table 2 and Figure 9.
version: 1
description: The diagonal filter in unforced, swept, and forced and swept flow
flow:
  eddies:
    class: LinearFlow.turbulent
    basis: {class: IncompressibleBasis, kmax: 16}
    slope: 1.6666667
    damping: 0
tracers: {noise: 0.25}
filter: ConstantDiagonalFilter
steps: 3000
burn_in: 1000
seeds: 2
sweep:
  regime:
    unforced: {}
    swept:
      flow.background: &background {class: LinearFlow.uniform, damping: 2, noise: 0.8}
    forced:
      flow.background: *background
      flow.eddies.forcing: 0.5
      flow.eddies.forced: [[1, 0]]
  tracers.count: [2, 8, 32, 128]
sizes:
  full: {steps: 1050000, burn_in: 50000, every: 500, chunk: 5000, seeds: 1, compile: true}
checks:
  - claim: The error of the spectrum falls as tracers are added
    score: nrmsse
    along: tracers.count
    falls: true
  - claim: The error of the mean falls as tracers are added
    score: nrmse
    along: tracers.count
    falls: true
  - claim: A background flow makes no difference (ratio of NRMSE)
    score: nrmse
    where: {regime: swept}
    relative_to: [{regime: unforced}]
    at_least: 0.9
    at_most: 1.1
  - claim: Forcing helps to recover the spectrum from few tracers (ratio of NRMSSE)
    score: nrmsse
    where: {regime: forced, tracers.count: [2, 8]}
    relative_to: [{regime: swept}]
    at_most: 1
figures:
  - name: figure-9
    x: wavenumber
    y: [spectrum_true, spectrum_mean, spectrum_total]
    rows: regime
    columns: tracers.count
    log: xy
