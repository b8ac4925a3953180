# This config follows Chen and Fu (2023): Section 5.2 and Figures 11 to 13. The paper sweeps the
# tracers, with up to 500 members and longer records: 'sweep.twin.tracers.count=[2,4,6,8,10,12]'
# steps=40000. Its fifth filter has a config of its own, data-driven.
version: 1
description: Ensemble and linear filters on the layered topographic model, in both regimes
class: EstimationExperiment
iterations: 4
steps: 20000
every: 5
noise: 0.3
twin:
  flow: {class: TopographicFlow, kmax: 6}
  tracers: {noise: 0.25}
  filter: {class: ConditionalGaussianFilter, window: 2}
  dt: 0.01
  steps: 40000
  burn_in: 500
  every: 10
  chunk: 4000
seeds: 4
sweep:
  method:
    EnKBF: {iterations: 0, twin.filter: &ensemble {class: EnKBF, members: 100}}
    EnKBF-reduced:
      iterations: 0
      twin.filter: *ensemble
      twin.model: {class: TopographicFlow, kmax: 2}
    linear:
      twin.model:
        waves: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: [6, 0]}}
        u: &u
          class: LinearFlow
          basis: {class: SweepBasis, axis: 0}
          process: {class: OrnsteinUhlenbeck, modes: 1, damping: 1, noise: 1}
    linear-reduced:
      twin.model:
        waves: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: [2, 0]}}
        u: *u
  regime:
    gaussian: {twin.flow.regime: 1}
    intermittent: {twin.flow.regime: 2}
  twin.tracers.count: [8]
checks:
  - claim: The full EnKBF is best (Figure 11)
    score: pointwise_rmse
    where: {method: [EnKBF-reduced, linear, linear-reduced]}
    relative_to: [{method: EnKBF}]
    at_least: 1
  - claim: The linear models recover the velocity with RMSE under 0.3 from more than 6 tracers
    score: pointwise_rmse
    where: {method: [linear, linear-reduced]}
    at_most: 0.3
figures:
  - name: figure-11
    x: method
    y: [pointwise_rmse, rmse_u, rmse_v1, rmse_v2, rmse_v3]
    colour: regime
