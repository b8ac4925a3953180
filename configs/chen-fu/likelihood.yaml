# The paper is Chen and Fu (2023). Beyond the paper: the same records under both estimators, with a
# forced and rotating background flow. Each step is its own update, so the likelihood is exact; long
# steps keep that affordable.
version: 1
description: Algorithm 1 beside maximum likelihood by autograd, with a background flow
class: EstimationExperiment
iterations: 8
steps: 1600
every: 1
twin:
  flow:
    eddies: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 2}}
    background: {class: LinearFlow.uniform, damping: 0.5, noise: 0.5, rotation: 1, forcing: 1}
  tracers: {count: 24, noise: 0.25}
  dt: 0.05
  steps: 1000
  every: 2
  chunk: 250
seeds: 4
sweep:
  method: [sampling, likelihood]
checks:
  - claim: Both estimate the noise to within a quarter
    score: noise_error
    at_most: 0.25
  - claim: Maximum likelihood estimates the noise better (ratio of errors)
    score: noise_error
    where: {method: likelihood}
    relative_to: [{method: sampling}]
    at_most: 1
  - claim: The filter does as well with either (ratio of RMSE)
    score: pointwise_rmse
    where: {method: likelihood}
    relative_to: [{method: sampling}]
    at_least: 0.97
    at_most: 1.03
figures:
  - {name: convergence, x: iteration, y: [damping_error, noise_error, energy_error], colour: method}
