# Section 5.2 and Figures 11 to 13. The paper's size is twin.dt=0.001 twin.steps=400000 steps=400000 every=50, with
# 500 members. Unlike the paper, the linear filters are scored on a record that the estimation did not see.
version: 1
description: Five filters on the layered topographic model, in both regimes
class: EstimationExperiment
iterations: 4
steps: 10000
every: 5
twin:
  flow: {class: TopographicFlow, kmax: 6}
  tracers: {noise: 0.25}
  filter: {class: ConditionalGaussianFilter, window: 2}
  dt: 0.01
  steps: 10000
  burn_in: 500
  every: 10
seeds: 2
sweep:
  method:
    EnKBF: {iterations: 0, twin.filter: {class: EnKBF, members: 100}}
    reduced EnKBF: {iterations: 0, twin.filter: {class: EnKBF, members: 100}, twin.model: {class: TopographicFlow, kmax: 2}}
    linear: {twin.model: {waves: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: [6, 0]}}, mean: &mean {class: LinearFlow.uniform, damping: 1, noise: 1}}}
    reduced linear: {twin.model: {waves: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: [2, 0]}}, mean: *mean}}
    data-driven: {twin.model: {waves: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 6}}, mean: *mean}}
  twin.flow.regime: [1, 2]
  twin.tracers.count: [8]
checks: []
figures: []
