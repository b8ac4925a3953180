# This is sea-ice/noise under a real wind, on whose whole record both models are calibrated. Give a
# table of hourly wind, or an ERA5 NetCDF file:
#   torchlda run sea-ice/real-wind wind.path=FILE
# A table gives a uniform wind, with none of the waves that Figure 15 of the paper is about.
version: 1
description: Additive against multiplicative noise, under the real wind of your own file
class: SeaIceExperiment
ocean: QuasiGeostrophicFlow
wind: {class: read_wind, path: "???"}
floes: {class: Floes.random, count: 20, radii: [8, 18]}
fixes: {error: 0.3, angle_error: 0.349}
filter: {class: LETKF, members: 100, radius: 38}
true_substeps: 3
days: 20
burn_in: 5
seeds: 4
pictured: 0
sweep:
  fixes-every:
    24: {hours: 24}
    3: {hours: 3, forecast.substeps: 2}
  noise: [additive, multiplicative]
sizes:
  full: {true_substeps: 24, days: 50, burn_in: 10, filter.members: 200, floes.count: 30}
checks:
  - claim: Additive noise gives the larger error in the ocean, in standard errors
    score: speed_rmse
    where: {noise: additive}
    errors_above: {noise: multiplicative}
    at_least: 2
    known_misses:
      - reason: The uniform wind is nearly Gaussian, so the two models hardly differ.
        where: {fixes-every: 24}
      - reason: The uniform wind is nearly Gaussian, so the two models hardly differ.
        where: {fixes-every: 3}
        sizes: [full]
  - claim: Its error in the ocean is within 2 % of that of multiplicative noise
    score: speed_rmse
    where: {noise: additive}
    relative_to: [{noise: multiplicative}]
    at_least: 0.98
    at_most: 1.02
  - claim: So is its error in the wind
    score: wind_rmse
    where: {noise: additive}
    relative_to: [{noise: multiplicative}]
    at_least: 0.98
    at_most: 1.02
figures:
  - {name: noises, x: fixes-every, y: [correlation, wind_rmse], colour: noise, log: x}
