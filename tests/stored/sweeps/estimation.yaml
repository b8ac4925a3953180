version: 1
seeds: [3]
checkpoint_seconds: 0
pictured: 0
trainer: {accelerator: cpu, precision: 64}
class: EstimationExperiment
iterations: 2
steps: 200
every: 10
twin:
  flow: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 1}}
  tracers: {count: 2}
  steps: 20
  burn_in: 0
  every: 5
  chunk: 10
