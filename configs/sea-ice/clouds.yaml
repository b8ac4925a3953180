# This config follows Chen, Fu and Manucharyan (2021): Section 5.4 and Figures 11 and 12. Scores are
# from the day that the cloud forms. The paper's length is days=50.
version: 1
description: Half the floes under cloud for 3 to 10 days
class: SeaIceExperiment
ocean: QuasiGeostrophicFlow
wind: StochasticWind
floes: {class: Floes.random, count: 30, radii: [8, 18]}
fixes: {error: 0.3, angle_error: 0.349}
filter: {class: LETKF, members: 200, radius: 38}
days: 30
burn_in: 16
seeds: 3
cloud: {start: 16, share: 0.5}
sweep:
  cloud.days: [0, 3, 5, 7, 10]
checks:
  - claim: 'The longer the cloud lasts, the worse the skill'
    score: velocity_correlation
    along: cloud.days
    falls: true
figures:
  - {name: figure-11, x: day, y: [daily_correlation], colour: cloud.days}
