# The paper is Chen and Fu (2023). This is chen-fu/data-driven with more modes than the truth has.
# They double its cost, so the quick size leaves out the model as printed.
version: 1
description: Linear models that know nothing of the topographic model's structure, with K = 7
class: EstimationExperiment
iterations: 5
steps: 8000
every: 5
noise: 0.03
twin:
  flow: {class: TopographicFlow, kmax: 6}
  tracers: {noise: 0.25}
  model:
    eddies: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 7}}
    u:
      class: LinearFlow
      basis: {class: SweepBasis, axis: 0}
      process: &any {class: OrnsteinUhlenbeck, modes: 1, damping: 1, noise: 1}
  filter: {class: ConditionalGaussianFilter, window: 5}
  dt: 0.01
  steps: 40000
  burn_in: 500
  every: 20
  chunk: 4000
seeds: 2
sweep:
  - variant: &as-run
      as-run:
        twin.flow.variant: as-run
        twin.model.u.basis: {class: Basis, wavenumbers: [[0, 0]], polarisation: [[0.5, 0.5]]}
    regime: &regimes
      gaussian: {twin.flow.regime: 1}
      intermittent: {twin.flow.regime: 2}
    twin.tracers.count: [8]
sizes:
  long:
    steps: 40000
    sweep:
      - {variant: *as-run, regime: *regimes, twin.tracers.count: [8]}
      - &printed
        variant:
          printed:
            twin.model.v: {class: LinearFlow, basis: {class: SweepBasis, axis: 1}, process: *any}
        regime: *regimes
        twin.tracers.count: [8]
  full:
    steps: 40000
    sweep:
      - {variant: *as-run, regime: *regimes, twin.tracers.count: [3, 6, 8, 12, 24, 36]}
      - *printed
checks:
  - claim: Most of the estimated eddy energy is on ky = 0
    score: energy_share
    at_least: 0.5
  - claim: RMSE under 0.3 with more than 6 tracers, on the model as run
    score: pointwise_rmse
    where: {variant: as-run, twin.tracers.count: [8, 12, 24, 36]}
    at_most: 0.3
    known_misses:
      - sizes: [quick]
        reason: >-
          Both regimes lie within a standard error of the bound. The parameters come from a record
          that is a fifth as long as the paper's.
      - where: {regime: gaussian, twin.tracers.count: 8}
        sizes: [long, full]
        reason: >-
          The model as run makes regime I harder than the printed one, which meets the bound. The
          miss is about one standard error.
  - claim: RMSE under 0.3 with 8 tracers, on the model as printed
    score: pointwise_rmse
    where: {variant: printed}
    sizes: [long, full]
    at_most: 0.3
    known_misses:
      - where: {regime: intermittent}
        reason: The authors' code has another model than their text, and that one does better here.
figures:
  - name: figure-18
    x: twin.tracers.count
    y: [rmse_u, rmse_v1, pointwise_rmse]
    colour: variant
    rows: regime
    log: x
