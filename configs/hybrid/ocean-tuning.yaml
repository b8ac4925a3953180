# Both models get the same grid. hybrid/ocean uses the setting of each that has the lowest RMSE
# here.
version: 1
description: The tuning behind hybrid/ocean, on seeds of its own
models:
  linear:
    class: ModelByCalibration
    data: &data {flow: truth, duration: 1500, interval: 0.5, kmax: 12, skip: 200}
  hybrid:
    class: ModelFromFields
    model: {class: HybridFlow, linear: linear, dt: 0.5}
    data: *data
    horizon: 10
    epochs: 10
class: ForecastExperiment
flow: QuasiGeostrophicFlow
tracers: {count: 20, noise: 0.45}
filter: {class: LETKF, members: 100, decorrelate: true}
error: 0.1
interval: 0.5
steps: 96
burn_in: 40
every: 8
leads: 1
seeds: [10, 11]
sweep:
  model: [hybrid, linear]
  filter.radius: [24, 32, 42]
  filter.inflation: [1.0, 1.015, 1.03]
checks:
  - claim: The hybrid has the lower RMSE at every setting
    score: analysis_rmse
    where: {model: hybrid}
    relative_to: [{model: linear}]
    at_most: 1
figures:
  - name: tuning
    x: filter.inflation
    y: [analysis_rmse, coverage]
    colour: model
    style: filter.radius
