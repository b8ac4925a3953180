# This config follows Chen, Fu and Manucharyan (2021): Section 6.1 and Figure 13. The paper's length
# is days=50.
version: 1
description: The linear models as the truth too, to show what their error costs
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
  perfect_model: [false, true]
  floes.count: [15, 30]
checks:
  - claim: The skill is similar with a perfect model
    score: correlation
    where: {perfect_model: true}
    relative_to: [{perfect_model: false}]
    at_least: 0.85
    at_most: 1.15
figures:
  - {name: figure-13, x: floes.count, y: [correlation, speed_rmse], colour: perfect_model}
