# The setting of Sakov, Oliver and Bertino (2012), with the analysis RMSE that DAPPER publishes for
# it. The particle filter loses track for good on about one seed in ten, which then decide the mean.
# Its mean is therefore checked with `rescue`, which acts only when it is lost, and its median
# without.
version: 1
description: Lorenz-63 under the EnKF and the regularised particle filter, beside DAPPER's scores
class: EnsembleExperiment
flow: {class: Lorenz63, dt: 0.01}
sensor: {error: 1.41421356}  # a variance of 2
interval: 0.25
steps: 1001
burn_in: 64
seeds: 32
sweep:
  method:
    EnKF: {filter: {class: EnKF, members: 100, inflation: 1.01}}
    particles-plain:
      filter: &particles
        class: ParticleFilter
        members: 800
        threshold: 0.2
        resampling: {class: RegularisedResampling, bandwidth: 0.9}
    particles: {filter: *particles, filter.rescue: true}
checks:
  - claim: Analysis RMSE to 15 %
    score: state_rmse
    where: {method: EnKF}
    published: 0.56
    tolerance: [-0.084, 0.084]
  - claim: Analysis RMSE to 15 %
    score: state_rmse
    where: {method: particles}
    published: 0.28
    tolerance: [-0.042, 0.042]
  - claim: Median analysis RMSE to 15 %, without rescue
    score: state_rmse
    where: {method: particles-plain}
    statistic: median
    published: 0.28
    tolerance: [-0.042, 0.042]
figures:
  - {name: skill, x: method, y: [state_rmse, spread, coverage]}
