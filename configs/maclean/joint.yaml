# This config follows Maclean et al. (2017): Section 7.2.3 and Figure 5, at the costs of
# maclean/epsilon.
version: 1
description: The strength and the wavenumber of the jet's disturbance together
class: JetExperiment
jet: {class: MeanderingJet, epsilon: 0.3, k1: 1}
unknown: [epsilon, k1]
prior: {class: UniformPrior, low: [0, 0.2], high: [1, 1.2]}
share: 0.8
jump: 0.1
seeds: 20
batch_size: 10
sweep:
  method: [abc, particle-filter]
  simulations: [250, 500, 1000, 2000]
checks:
  - claim: SMC-ABC beats the prior
    score: error
    where: {method: abc}
    relative_to: [{score: prior_error}]
    at_most: 1
  - claim: It beats the particle filter
    score: error
    where: {method: abc, simulations: 2000}
    relative_to: [{method: particle-filter}]
    at_most: 1
figures:
  - {name: figure-5, x: simulations, y: [error, error_epsilon, error_k1], colour: method, log: x}
