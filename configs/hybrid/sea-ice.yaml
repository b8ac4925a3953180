# The standard sea-ice case, with a trained network in the ocean's model. The radius and inflation
# are the best for both models on seeds 10 and 11, of the radii 38 and 55 and the inflations 1 and
# 1.04.
version: 1
description: The trained ocean model against the linear one, under 30 floes with daily fixes
models:
  linear:
    class: ModelByCalibration
    data: &data {flow: QuasiGeostrophicFlow, duration: 1500, interval: 0.5, kmax: 12, skip: 200}
  hybrid:
    class: ModelFromFields
    model: {class: HybridFlow, linear: linear, dt: 0.25}
    data: *data
    horizon: 10
    epochs: 8
class: SeaIceExperiment
ocean: QuasiGeostrophicFlow
wind: StochasticWind
floes: {class: Floes.random, count: 30, radii: [8, 18]}
fixes: {error: 0.3, angle_error: 0.349}
filter: {class: LETKF, members: 200, radius: 38, inflation: 1.04, decorrelate: true}
days: 50
burn_in: 10
seeds: [101, 102, 103]
sweep:
  method:
    hybrid: {model: hybrid}
    linear: {model: linear}
checks:
  - claim: The hybrid has the lower RMSE of velocity
    score: velocity_rmse
    where: &hybrid {method: hybrid}
    relative_to: [{method: linear}]
    at_most: 1
  - {claim: Its 90 % intervals hold, score: coverage, where: *hybrid, at_least: 0.85, at_most: 0.95}
figures:
  - {name: by-day, x: day, y: [daily_correlation], colour: method}
