# This config follows Chen, Fu and Manucharyan (2021): Section 6.2 and Figures 14 and 15. Hourly
# fixes are costly, so the run is short, with fewer members and floes. The paper's size is days=50
# burn_in=10 filter.members=200 floes.count=30.
version: 1
description: Additive against multiplicative noise in the wind, with fixes every 24 to 1 hours
class: SeaIceExperiment
ocean: QuasiGeostrophicFlow
wind: StochasticWind
floes: {class: Floes.random, count: 20, radii: [8, 18]}
fixes: {error: 0.3, angle_error: 0.349}
filter: {class: LETKF, members: 100, radius: 38}
days: 15
burn_in: 4
seeds: 3
sweep:
  fixes-every:
    24: {hours: 24}
    12: {hours: 12}
    3: {hours: 3, forecast.substeps: 2}
    1: {hours: 1, forecast.substeps: 1}
  noise: [additive, multiplicative]
checks:
  - claim: Hourly fixes are better than daily ones
    score: speed_rmse
    where: {fixes-every: 1}
    relative_to: [{fixes-every: 24}]
    at_most: 1
  - claim: Multiplicative noise does no harm. The paper's gain from it is not seen
    score: speed_rmse
    where: {noise: multiplicative}
    relative_to: [{noise: additive}]
    at_most: 1.02
figures:
  - name: figure-14
    x: fixes-every
    y: [correlation, wind_rmse, extreme_wind_rmse]
    colour: noise
    log: x
