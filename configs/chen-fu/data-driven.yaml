version: 1
description: Linear models that know nothing of the topographic model's structure
class: EstimationExperiment
iterations: 5
steps: 8000
every: 5
noise: 0.03
twin:
  flow: {class: TopographicFlow, kmax: 6}
  tracers: {noise: 0.25, count: 8}
  model:
    eddies: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 6}}
    u: {class: LinearFlow, basis: {class: SweepBasis, axis: 0}, process: &any {class: OrnsteinUhlenbeck, modes: 1, damping: 1, noise: 1}}
    v: {class: LinearFlow, basis: {class: SweepBasis, axis: 1}, process: *any}
  filter: {class: ConditionalGaussianFilter, window: 5}
  dt: 0.01
  steps: 40000
  burn_in: 500
  every: 20
  chunk: 4000
seeds: 2
sweep:
  twin.flow.regime: [1, 2]
