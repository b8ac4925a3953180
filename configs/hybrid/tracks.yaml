# Both models see the same tracks and never the flow. Both filters are in closed form, so there is
# nothing to tune. The EnKBF is given the true equations, and shows how much there is to gain.
version: 1
description: >-
  A network trained from tracks alone on the intermittent topographic flow, against the linear model
models:
  linear: &training
    class: ModelFromTracks
    model:
      class: LinearFlow
      basis: truth.basis
      process: {class: OrnsteinUhlenbeck, modes: 7, damping: 1, noise: 1}
    flow: truth
    tracers: &tracers {count: 4, noise: 0.25}
    steps: 2400
    dt: 0.01
    records: 64
    recompute: null
    epochs: 10
    learning_rate: 0.1
  adaptive:
    <<: *training
    model: {class: AdaptiveFlow, linear: linear, dt: 0.01}
    learning_rate: 0.02
flow: {class: TopographicFlow, regime: 2}
tracers: *tracers
dt: 0.01
steps: 8000
burn_in: 200
every: 10
chunk: 2000
seeds: 16
sweep:
  method:
    adaptive: {model: adaptive, filter: AdaptiveFilter}
    linear: {model: linear, filter: {class: ConditionalGaussianFilter, window: 1}}
    true-equations: {filter: {class: EnKBF, members: 100}}
checks:
  - claim: The network's held-out likelihood is higher than the linear model's, in standard errors
    score: log_likelihood
    where: &adaptive {method: adaptive}
    errors_above: {method: linear}
    at_least: 3
  - claim: Its RMSE is lower
    score: pointwise_rmse
    where: *adaptive
    relative_to: [{method: linear}]
    at_most: 1
  - claim: The 90 % intervals of its velocities hold
    score: velocity_coverage
    where: *adaptive
    at_least: 0.85
    at_most: 0.95
figures:
  - {name: skill, x: method, y: [pointwise_rmse, log_likelihood, velocity_coverage]}
