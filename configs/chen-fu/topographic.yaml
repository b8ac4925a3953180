# This config follows Chen and Fu (2023): Section 5.2 and Figures 11 to 13, on the model as the authors
# ran it. Their fifth filter has a config of its own, data-driven. The method `first-guess` is a
# control: the linear filter with the parameters from which Algorithm 1 starts.
version: 1
description: Ensemble and linear filters on the layered topographic model, in both regimes
class: EstimationExperiment
iterations: 4
steps: 8000
every: 5
noise: 0.3
twin:
  flow: {class: TopographicFlow, kmax: 6, variant: as-run}
  tracers: {noise: 0.25}
  filter: {class: ConditionalGaussianFilter, window: 2}
  dt: 0.01
  steps: 6000
  burn_in: 500
  every: 10
  chunk: 3000
seeds: 4
sweep:
  method:
    EnKBF: {iterations: 0, twin.filter: &ensemble {class: EnKBF, members: 100}}
    EnKBF-reduced:
      iterations: 0
      twin.filter: *ensemble
      twin.model: {class: TopographicFlow, kmax: 2, variant: as-run}
    linear:
      twin.model:
        waves: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: [6, 0]}}
        u: &u
          class: LinearFlow
          basis: {class: Basis, wavenumbers: [[0, 0]], polarisation: [[0.5, 0.5]]}
          process: {class: OrnsteinUhlenbeck, modes: 1, damping: 1, noise: 0.3}
    linear-reduced:
      twin.model:
        waves: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: [2, 0]}}
        u: *u
    first-guess:
      iterations: 0
      twin.model:
        waves:
          class: LinearFlow
          basis: {class: IncompressibleBasis, kmax: [6, 0]}
          process: {class: OrnsteinUhlenbeck, modes: 6, damping: 1, noise: 0.3}
        u: *u
  regime:
    gaussian: {twin.flow.regime: 1}
    intermittent: {twin.flow.regime: 2}
  twin.tracers.count: [3, 12, 36]
sizes:
  full: {steps: 40000, twin.steps: 40000, twin.tracers.count: [3, 6, 12, 24, 36]}
checks:
  - claim: The full EnKBF is best (RMSE of the others over its own)
    score: pointwise_rmse
    where: {method: [EnKBF-reduced, linear, linear-reduced]}
    relative_to: [{method: EnKBF}]
    at_least: 1
  - claim: The linear models have an RMSE under 0.3 with more than 6 tracers
    score: pointwise_rmse
    where: {method: [linear, linear-reduced], twin.tracers.count: [8, 12, 24, 36]}
    at_most: 0.3
    known_misses:
      - where: {method: linear-reduced, twin.tracers.count: 12, regime: gaussian}
        reason: &left-out >-
          Most of the reduced filter's error is from the four waves that it leaves out. Given the
          true equations of the other two, it still has 0.22 to 0.32.
      - where: {method: linear-reduced, twin.tracers.count: 12, regime: intermittent}
        sizes: [quick]
        reason: *left-out
  - claim: Algorithm 1 improves on its first guess (ratio of RMSE)
    score: pointwise_rmse
    where: {method: linear}
    relative_to: [{method: first-guess}]
    at_most: 0.9
figures:
  - name: figure-11
    x: twin.tracers.count
    y: [rmse_u, rmse_v1, pointwise_rmse]
    where: {method: [EnKBF, EnKBF-reduced, linear, linear-reduced]}
    colour: method
    rows: regime
    log: x
