version: 1
description: A calibrated model from a file, and the true one, under two filters
class: TwinExperiment
models:
  linear: model-linear-1.pt
flow: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 1}}
tracers: {count: 2, noise: 0.25}
dt: 0.01
steps: 12
burn_in: 2
every: 2
chunk: 4
seeds: [7]
batch_size: 4
checkpoint_seconds: 0
pictures: 1
pictured: 0
trainer: {accelerator: cpu, precision: 64}
sweep:
  method:
    calibrated: {model: linear}
    ensemble: {filter: {class: ETKF, members: 3}}
checks:
  - {claim: The error is moderate, score: nrmse, where: {method: calibrated}, published: 1, tolerance: [-1, 1]}
figures:
  - {name: skill, x: method, y: [nrmse]}
