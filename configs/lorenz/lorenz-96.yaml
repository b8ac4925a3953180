# The setting of Sakov and Oke (2008), with the analysis RMSE that DAPPER publishes for it. The ETKF
# is tuned to the edge of divergence: about one seed in thirty loses track for good, as in DAPPER,
# and then decides the mean. Its mean is therefore checked with `rescue`, which acts only then, and
# its median without.
version: 1
description: Lorenz-96 under the EnKF, ETKF and LETKF, beside DAPPER's scores
class: EnsembleExperiment
flow: {class: Lorenz96, variables: 40, forcing: 8, dt: 0.05}
sensor: {error: 1}
interval: 0.05
steps: 1001
burn_in: 400
seeds: 16
sweep:
  method:
    EnKF: {filter: {class: EnKF, members: 40, inflation: 1.06}}
    ETKF: {filter: {class: ETKF, members: 24, inflation: 1.013, rotate: true, rescue: true}}
    ETKF-plain: {filter: {class: ETKF, members: 24, inflation: 1.013, rotate: true}}
    LETKF: {filter: {class: LETKF, members: 7, inflation: 1.04, rotate: true, radius: 7.28}}
    EnKBF: {filter: {class: EnKBF, members: 40, inflation: 1.01, rescue: true}}
checks:
  - claim: Analysis RMSE
    score: state_rmse
    along: method
    published: {EnKF: 0.22, ETKF: 0.18, LETKF: 0.22, EnKBF: 0.18}
    tolerance: [-0.02, 0.02]
  - claim: Median analysis RMSE, without rescue
    score: state_rmse
    where: {method: ETKF-plain}
    statistic: median
    published: 0.18
    tolerance: [-0.02, 0.02]
figures:
  - {name: skill, x: method, y: [state_rmse, spread, coverage]}
pictured: 5
