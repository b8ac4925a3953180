# This config follows Maclean et al. (2017): Section 7.2.2 and Figure 4. The particle filter has
# `simulations` particles, and SMC-ABC a tenth as many for ten steps. The paper gives no α: our
# `share` did better than 0.7 on seeds 100 to 139.
version: 1
description: >-
  The jet's disturbance from tracers in rings or everywhere, by SMC-ABC and a particle filter
class: JetExperiment
jet: {class: MeanderingJet, epsilon: 0.3}
unknown: [epsilon]
prior: {class: UniformPrior, low: 0, high: 1}
share: 0.8
jump: 0.1
seeds: 20
batch_size: 10
sweep:
  deployment: [rings, uniform]
  method: [abc, particle-filter]
  simulations: [250, 500, 1000, 2000]
checks:
  - claim: 'From rings, the error of SMC-ABC is at most 0.10'
    score: error
    where: {deployment: rings, method: abc, simulations: 2000}
    at_most: 0.1
  - claim: The particle filter's is higher by two standard errors
    score: error
    where: {deployment: rings, method: particle-filter, simulations: 2000}
    errors_above: {method: abc}
    at_least: 2
  - claim: 'From everywhere, both beat the prior'
    score: error
    where: {deployment: uniform}
    relative_to: [{score: prior_error}]
    at_most: 1
figures:
  - {name: figure-4, x: simulations, y: [error], colour: method, columns: deployment, log: x}
