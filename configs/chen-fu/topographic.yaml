version: 1
description: Five filters on the layered topographic model, in both regimes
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
    linear:
      twin.model:
        waves: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: [6, 0]}}
        u: &u {class: LinearFlow, basis: {class: SweepBasis, axis: 0}, process: &any {class: OrnsteinUhlenbeck, modes: 1, damping: 1, noise: 1}}
  twin.flow.regime: [1, 2]
  twin.tracers.count: [8, 12]
