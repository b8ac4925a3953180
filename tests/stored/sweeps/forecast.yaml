version: 1
seeds: [3]
checkpoint_seconds: 0
pictured: 0
trainer: {accelerator: cpu, precision: 64}
class: ForecastExperiment
flow: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 1}}
model: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 1}}
tracers: {count: 3}
interval: 0.05
steps: 6
burn_in: 0
every: 2
leads: 1
