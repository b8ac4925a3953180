# This config follows Chen and Fu (2023): Section 3 and Figures 1 to 3. The basis and the first
# guess are those of the authors' scripts. Unlike the paper, each iteration averages over 16 paths,
# and the filter is scored on a record that the estimation did not see. The paper gives no
# threshold. Ours is a little over the distance that the paths' own randomness moves the parameters.
version: 1
description: Algorithm 1 on 121 modes, and the filter with the parameters that it finds
class: EstimationExperiment
method: sampling
damping: 0.1
noise: 0.1
iterations: 8
threshold: 1.0
steps: 40000
every: 50
twin:
  class: torchlda.experiments.papers.chen_fu.ChenFuTwin
  flow: {class: LinearFlow.turbulent, basis: {class: BalancedBasis, kmax: 5}}
  tracers: {noise: 0.25}
  steps: 20000
  burn_in: 1000
  chunk: 2000
seeds: 2
sizes:
  full:
    steps: 200000
    twin.steps: 200000
    threshold: 0.45
    twin.tracers.count: [6, 12, 24, 36, 48, 60, 72, 84, 96]
sweep:
  twin.tracers.count: [6, 12, 24, 60]
checks:
  # The paper calls the errors small. The first guess has errors over 0.9, and with 6 tracers the
  # quick size's record leaves a sampling error of about 0.3 in the damping.
  - claim: The error of the damping is small (Figure 1a)
    score: damping_error
    at_most: 0.3
    known_misses:
      - where: {twin.tracers.count: 6}
        reason: >-
          With so few tracers the damping rises slowly from its first guess, and the stopping rule
          ends the iterations while it is still too low.
  - {claim: The error of the noise is small (Figure 1a), score: noise_error, at_most: 0.3}
  - {claim: The energy spectrum is recovered (Figure 1e), score: energy_error, at_most: 0.3}
  - claim: The stopping rule ends it within a few iterations (Figure 1a)
    score: iterations_taken
    at_most: 7
  - &rmse
    claim: RMSE with the estimated parameters (Figure 3a)
    score: pointwise_rmse
    along: twin.tracers.count
    published: {6: .67, 12: .52, 24: .41, 60: .28}
    tolerance: [-0.05, 0.03]
    sizes: [quick]
    known_misses:
      - where: {twin.tracers.count: [6, 12]}
        sizes: [quick]
        reason: &short >-
          The parameters come from a fifth of the paper's length, and the score from a tenth.
  - <<: *rmse
    published: {6: .67, 12: .52, 24: .41, 36: .34, 48: .30, 60: .28, 72: .26, 84: .24, 96: .23}
    sizes: [full]
  - &correlation
    claim: Correlation with the estimated parameters (Figure 3b)
    score: correlation
    along: twin.tracers.count
    published: {6: .75, 12: .85, 24: .91, 60: .96}
    tolerance: [-0.03, 0.03]
    sizes: [quick]
    known_misses: [{where: {twin.tracers.count: 6}, sizes: [quick], reason: *short}]
  - <<: *correlation
    published: {6: .75, 12: .85, 24: .91, 36: .94, 48: .95, 60: .96, 72: .97, 84: .97, 96: .97}
    sizes: [full]
  - &free-run
    claim: RMSE of the free run (Figure 3a)
    score: free_run_rmse
    along: twin.tracers.count
    published: {6: .40, 12: .33, 24: .30, 60: .30}
    tolerance: [-0.05, 0.03]
    sizes: [quick]
    known_misses:
      - reason: >-
          Ours is lower, and a longer record lowers it further. Our averaging over 16 paths is not
          the cause. With the authors' single path, the full size and 24 tracers, we get 0.11.
  - <<: *free-run
    published: {6: .40, 12: .33, 24: .30, 36: .30, 48: .30, 60: .30, 72: .30, 84: .29, 96: .29}
    sizes: [full]
  - claim: The free run is no worse than the worst published one (RMSE)
    score: free_run_rmse
    at_most: 0.4
  - claim: RMSE of the free run falls from 6 to 24 tracers (Figure 3a)
    score: free_run_rmse
    where: {twin.tracers.count: 24}
    relative_to: [{twin.tracers.count: 6}]
    at_most: 0.95
figures:
  - name: figure-1a
    x: iteration
    y: [damping_error, noise_error]
    where: {twin.tracers.count: [6, 12, 24, 60]}
    colour: twin.tracers.count
  - name: figure-3
    x: twin.tracers.count
    y: [pointwise_rmse, free_run_rmse, correlation, signal, dispersion]
    log: x
