# This config follows Chen and Fu (2023): Sections 4.2 and 4.3, and Figure 4a. With 3 tracers the
# estimate changes slowly and a short run overstates the RMSE, so that setting always has the paper's
# length. The method `euler` is the full filter with the authors' Euler steps. Their full and diagonal
# filters carry the mode k = 0, which adds 1.81 to the dispersion. That is taken off here.
version: 1
description: 49 balanced modes; the full, diagonal and constant diagonal filters
class: torchlda.experiments.papers.chen_fu.ChenFuTwin
flow: {class: LinearFlow.turbulent, basis: {class: BalancedBasis, kmax: 3}}
tracers: {noise: 0.25}
steps: 40000
burn_in: 1000
every: 100
chunk: 4000
seeds: 4
sizes:
  full: {steps: 200000}
sweep:
  - tracers.count: [3]
    method: &methods
      full: {filter: ConditionalGaussianFilter}
      diagonal: {filter: DiagonalFilter}
      constant: {filter: ConstantDiagonalFilter}
    steps: [200000]
  - tracers.count: [6, 12, 24, 36, 48]
    method: *methods
  - tracers.count: [6, 12, 24, 36, 48]
    method:
      euler: {filter: EulerFilter}
    steps: [12000]
checks:
  - claim: RMSE of the full filter
    score: pointwise_rmse
    where: {method: full, tracers.count: [3, 6, 12]}
    along: tracers.count
    published: {3: .69, 6: .56, 12: .40}
    tolerance: &rmse [-0.05, 0.03]
  # With more tracers the diagonal filters come closer, and only a tighter bound tells them apart.
  - claim: RMSE of the full filter
    score: pointwise_rmse
    where: {method: full, tracers.count: [24, 36, 48]}
    along: tracers.count
    published: {24: .29, 36: .24, 48: .22}
    tolerance: [-0.02, 0.008]
  - claim: RMSE of the diagonal filter
    score: pointwise_rmse
    where: {method: diagonal}
    along: tracers.count
    published: {3: .80, 6: .64, 12: .46, 24: .31, 36: .26, 48: .23}
    tolerance: *rmse
  - claim: RMSE of the constant diagonal filter
    score: pointwise_rmse
    where: {method: constant}
    along: tracers.count
    published: {3: .76, 6: .62, 12: .47, 24: .32, 36: .26, 48: .23}
    tolerance: *rmse
  - claim: Correlation of the full filter
    score: correlation
    where: {method: full}
    along: tracers.count
    published: {3: .72, 6: .83, 12: .91, 24: .96, 36: .97, 48: .98}
    tolerance: &correlation [-0.03, 0.05]
  - claim: Correlation of the diagonal filter
    score: correlation
    where: {method: diagonal}
    along: tracers.count
    published: {3: .63, 6: .78, 12: .89, 24: .95, 36: .97, 48: .97}
    tolerance: *correlation
  - claim: Correlation of the constant diagonal filter
    score: correlation
    where: {method: constant}
    along: tracers.count
    published: {3: .65, 6: .78, 12: .88, 24: .95, 36: .96, 48: .97}
    tolerance: *correlation
  - claim: The diagonal filters have a larger RMSE than the full one (ratio, on the same flows)
    score: pointwise_rmse
    where: {method: [diagonal, constant]}
    relative_to: [{method: full}]
    at_least: 1.02
  - claim: The full filter's covariance describes its error (normalised error)
    score: normalised_error
    where: {method: full}
    at_least: 0.95
    at_most: 1.05
  - claim: The diagonal filters are overconfident (normalised error)
    score: normalised_error
    where: {method: [diagonal, constant]}
    at_least: 1.05
  - claim: Signal of the full filter
    score: plotted_signal
    where: {method: euler, tracers.count: [6, 12]}
    along: tracers.count
    published: {6: 10.54, 12: 5.86}
    tolerance: [-0.8, 0.8]
  - claim: Signal of the full filter
    score: plotted_signal
    where: {method: euler, tracers.count: [24, 36, 48]}
    along: tracers.count
    published: {24: 3.00, 36: 2.16, 48: 1.75}
    tolerance: [-0.12, 0.12]
    known_misses:
      - where: {tracers.count: [24, 36]}
        reason: &longer-step >-
          The published values fit a longer step than the paper states. With the 0.005 of the
          authors' script for Figure 3, we get 2.98 with 24 tracers and 2.13 with 36.
      - {where: {tracers.count: 48}, sizes: [quick], reason: *longer-step}
  - claim: Dispersion of the full filter, less the 1.81 of the mode k = 0
    score: plotted_dispersion
    where: {method: euler}
    along: tracers.count
    published: {6: 15.04, 12: 24.52, 24: 35.28, 36: 41.33, 48: 45.39}
    tolerance: &dispersion [-1, 1]
  - claim: Dispersion of the diagonal filter, less the 1.81 of the mode k = 0
    score: plotted_dispersion
    where: {method: diagonal}
    along: tracers.count
    published: {3: 20.10, 6: 26.51, 12: 33.43, 24: 40.73, 36: 45.14, 48: 48.32}
    tolerance: *dispersion
  - claim: Dispersion of the constant diagonal filter
    score: plotted_dispersion
    where: {method: constant}
    along: tracers.count
    published: {3: 21.93, 6: 28.47, 12: 35.48, 24: 42.86, 36: 47.30, 48: 50.50}
    tolerance: *dispersion
    known_misses:
      - reason: >-
          The authors' constant variance (21) leaves out the length of the eigenvectors. Without
          it we get their values to within 0.01.
figures:
  - name: figure-4a
    x: tracers.count
    y: [pointwise_rmse, plotted_signal, plotted_dispersion]
    where: {method: [full, diagonal, constant]}
    colour: method
    style: method
    log: x
