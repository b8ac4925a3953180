# This config follows Chen, Fu and Manucharyan (2021): Figure 9, a and b. The paper's length is
# days=50.
version: 1
description: 10 to 45 floes, with and without wind
class: SeaIceExperiment
ocean: QuasiGeostrophicFlow
wind: StochasticWind
floes: {class: Floes.random, count: 30, radii: [8, 18]}
fixes: {error: 0.3, angle_error: 0.349}
filter: {class: LETKF, members: 200, radius: 38}
days: 30
burn_in: 10
seeds: 3
sweep:
  air:
    wind: {}
    calm: {wind: null}
  floes.count: [10, 20, 30, 45]
checks:
  - {claim: More floes are better, score: speed_rmse, along: floes.count, falls: true}
  - claim: Without wind the skill is almost the same
    score: correlation
    where: {air: calm, floes.count: [20, 30, 45]}
    relative_to: [{air: wind}]
    at_least: 0.9
    at_most: 1.1
figures:
  - {name: figure-9ab, x: floes.count, y: [correlation, speed_rmse], colour: air}
