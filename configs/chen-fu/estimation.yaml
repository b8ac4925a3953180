# This config follows Chen and Fu (2023): Section 3 and Figures 1 to 3. The paper's lengths are
# steps=200000 twin.steps=200000. Unlike the paper, the filter is scored on a record that the
# estimation did not see.
version: 1
description: Algorithm 1 on 121 modes, and the filter with the parameters that it finds
class: EstimationExperiment
method: sampling
iterations: 4
steps: 40000
every: 50
twin:
  flow: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 5}}
  tracers: {noise: 0.25}
  steps: 20000
  burn_in: 1000
  chunk: 2000
seeds: 2
sweep:
  twin.tracers.count: [6, 12, 24, 36, 48, 60, 72, 84, 96]
checks:
  - claim: RMSE with the estimated parameters (Figure 3a)
    score: pointwise_rmse
    along: twin.tracers.count
    published: {6: .67, 12: .52, 24: .41, 36: .34, 48: .30, 60: .28, 72: .26, 84: .24, 96: .23}
    tolerance: [-0.05, 0.03]
figures:
  - name: figure-1a
    x: iteration
    y: [damping_error, noise_error]
    where: {twin.tracers.count: [6, 12, 24, 60]}
    colour: twin.tracers.count
  - name: figure-3
    x: twin.tracers.count
    y: [pointwise_rmse, correlation, signal, dispersion]
    log: x
