version: 1
seeds: [3]
checkpoint_seconds: 0
pictured: 0
trainer: {accelerator: cpu, precision: 64}
class: SeaIceExperiment
ocean: {class: QuasiGeostrophicFlow, points: 16, size: 200, spin_up: 0}
wind: StochasticWind
floes: {class: Floes.random, count: 2}
fixes: {error: 0.3, angle_error: 0.349}
filter: {class: LETKF, members: 6, radius: 38}
kmax: 2
noise: additive
calibration: 60
days: 3
burn_in: 0
