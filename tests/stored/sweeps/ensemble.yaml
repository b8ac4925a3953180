version: 1
seeds: [3]
checkpoint_seconds: 0
pictured: 0
trainer: {accelerator: cpu, precision: 64}
class: EnsembleExperiment
flow: Lorenz63
sensor: {class: Sensor, error: 4}
filter: {class: ParticleFilter, members: 50}
interval: 0.05
steps: 6
burn_in: 0
chunk: 2
