# This config follows Apte, Jones and Stuart (2008): Section 5.4 and Figure 10, with the paper's
# steps and preconditioners. An evaluation includes a gradient, except for the random walks. The
# paper's length is chains=1 thin=10000. Where R-hat is high, each chain still counts as about one
# draw, so the effective size is an upper bound.
version: 1
description: Effective samples per gradient and per second of six samplers, on the short track
class: SamplerExperiment
flow:
  class: Carried
  flow: {class: TwoModeFlow, start: [1, 0, 0, 0], spread: 1}
  tracers: {count: 1, noise: 0}
  dt: 0.005
  positions: [[0.25, 0.25]]
  spread: 1
sensor: {class: Fixes, error: 0.005}
truth: [1, 0, 0.5, 0, 0.1, 0.25]
interval: 0.005
steps: 5
chains: 64
draws: 1000
thin: 4
warmup: 500
pictured: 6
sweep:
  method:
    langevin: {sampler: {class: Langevin, step: 1.0e-6}}
    mala: {sampler: {class: MALA, step: 7.0e-6}}
    scaled-mala: {sampler: {class: MALA, step: 7.0e-6, preconditioner: [10, 100, 100, 100, 1, 1]}}
    scaled-walk:
      sampler: {class: RandomWalk, step: 1.5e-5, preconditioner: [20, 20, 20, 20, 1, 1]}
    adaptive-mala: {sampler: MALA, adaptive: true}
    adaptive-walk: {sampler: RandomWalk, adaptive: true}
checks:
  - claim: Adaptive MALA is worth ten times plain MALA, or more
    score: effective_per_sample
    where: {method: adaptive-mala}
    relative_to: [{method: mala}]
    at_least: 10
  - {claim: Adaptive MALA converges, score: r_hat, where: {method: adaptive-mala}, at_most: 1.01}
  - claim: The adaptive samplers agree with tempering
    score: distance
    where: {method: [adaptive-mala, adaptive-walk]}
    at_most: 0.1
  - claim: A preconditioner helps MALA
    score: r_hat
    where: {method: scaled-mala}
    relative_to: [{method: mala}]
    at_most: 1
figures:
  - name: efficiency
    x: method
    y: [effective_per_evaluation, effective_per_second, r_hat]
    log: y
