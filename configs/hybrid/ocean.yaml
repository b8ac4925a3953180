# Units are km and days. The radius and inflation are the best for both models in
# hybrid/ocean-tuning, whose seeds are not these. The record skips the days in which it could still
# resemble a state that a truth starts from.
version: 1
description: >-
  A network trained on quasi-geostrophic fields, against the linear model, under 20 drifters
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
error: 0.1
interval: 0.5
steps: 120
every: 2
leads: 5
free_run: 50
seeds: [101, 102, 103, 104]
sweep:
  method:
    hybrid:
      model: hybrid
      filter: &letkf {class: LETKF, members: 100, radius: 42, inflation: 1.015, decorrelate: true}
    linear: {model: linear, filter: *letkf}
    linear-exact: {model: linear, filter: {class: ConditionalGaussianFilter, window: 1}}
checks:
  - claim: The hybrid's analysis RMSE is 15 % or more below the linear model's
    score: analysis_rmse
    where: &hybrid {method: hybrid}
    relative_to: [{method: linear}]
    at_most: 0.85
  - claim: So it is where the linear model has its exact filter
    score: analysis_rmse
    where: *hybrid
    relative_to: [{method: linear-exact}]
    at_most: 0.85
  - claim: Its 5-day forecast beats the linear model's
    score: forecast_rmse
    where: *hybrid
    relative_to: [{method: linear-exact}]
    at_most: 1
  - claim: It beats the linear model from the same analysis
    score: forecast_rmse
    where: *hybrid
    relative_to: [{score: linear_rmse}]
    at_most: 1
  - claim: It beats persistence
    score: forecast_rmse
    where: *hybrid
    relative_to: [{score: persistence_rmse}]
    at_most: 1
  - claim: It beats climatology
    score: forecast_rmse
    where: *hybrid
    relative_to: [{score: climatology_rmse}]
    at_most: 1
  - claim: The 90 % intervals of its analyses hold
    score: coverage
    where: *hybrid
    at_least: 0.85
    at_most: 0.95
  - claim: So do those of its forecasts
    score: forecast_coverage
    where: *hybrid
    at_least: 0.85
    at_most: 0.95
  - claim: 'It runs free for ten times its training horizon, at about the true speed'
    score: free_speed
    where: *hybrid
    at_least: 0.75
    at_most: 1.25
figures:
  - {name: by-lead, x: lead, y: [forecast_rmse], colour: method}
  - name: rivals
    x: lead
    y: [forecast_rmse, linear_rmse, persistence_rmse, climatology_rmse]
    where: *hybrid
