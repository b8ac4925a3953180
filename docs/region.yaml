# How many drifters does a region need? The model is calibrated on the first 55 days of the currents, and the twin
# runs on the rest. Units are km and days. The sizes suit three months of altimetry over about 2,000 km.
version: 1
description: Skill against the number of drifters, in gridded currents
models:
  linear:
    class: ModelByCalibration
    data: {flow: truth, duration: 55, interval: 1, kmax: 18}
class: ForecastExperiment
flow: {class: read_currents, files: currents}
model: linear
tracers: {noise: 2}
filter: {class: ConditionalGaussianFilter, window: 1}
error: 0.2
interval: 0.25
start: 55
steps: 112
burn_in: 36
every: 4
leads: 5
seeds: 4
sweep:
  tracers.count: [5, 10, 20, 40, 80, 160]
checks:
  - {claim: More drifters give a better map, score: analysis_rmse, along: tracers.count, falls: true}
figures:
  - {name: skill, x: tracers.count, y: [nrmse, coverage], log: x}
  - {name: by-lead, x: lead, y: [forecast_rmse], colour: tracers.count}
