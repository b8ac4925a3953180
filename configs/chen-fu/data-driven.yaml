# This config follows Chen and Fu (2023): Section 5.3 and Figures 14 to 18: the fifth filter of
# Figure 11, which is not told that the waves have ky = 0. The record here is short, and the
# intermittent regime's RMSE is over the paper's 0.3. For a longer one: steps=32000 every=8
# iterations=6.
version: 1
description: Linear models that know nothing of the topographic model's structure, with K = 6
class: EstimationExperiment
iterations: 5
steps: 8000
every: 5
noise: 0.03
twin:
  flow: {class: TopographicFlow, kmax: 6}
  tracers: {noise: 0.25, count: 8}
  model:
    eddies: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 6}}
    u:
      class: LinearFlow
      basis: {class: SweepBasis, axis: 0}
      process: &any {class: OrnsteinUhlenbeck, modes: 1, damping: 1, noise: 1}
    v: {class: LinearFlow, basis: {class: SweepBasis, axis: 1}, process: *any}
  filter: {class: ConditionalGaussianFilter, window: 5}
  dt: 0.01
  steps: 40000
  burn_in: 500
  every: 20
  chunk: 4000
seeds: 2
sweep:
  regime:
    gaussian: {twin.flow.regime: 1}
    intermittent: {twin.flow.regime: 2}
checks:
  - claim: Most of the estimated eddy energy is on ky = 0 (Figure 14)
    score: energy_share
    at_least: 0.5
  - claim: RMSE under 0.3 from more than 6 tracers (Section 5.2)
    score: pointwise_rmse
    where: {regime: gaussian}
    at_most: 0.3
figures:
  - {name: figure-18, x: regime, y: [pointwise_rmse, rmse_u, rmse_v1, rmse_v2, energy_share]}
