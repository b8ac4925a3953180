version: 1
seeds: [3]
checkpoint_seconds: 0
pictured: 0
trainer: {accelerator: cpu, precision: 64}
class: PosteriorExperiment
flow: Lorenz63
sensor: {class: Sensor, error: 1}
interval: 0.02
steps: 2
exact: {particles: 40, runs: 2, moves: 2}
filter: {class: EnKF, members: 20}
