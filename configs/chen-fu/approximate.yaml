# This config follows Chen and Fu (2023): Sections 4.2 and 4.3, and Figure 4a. The paper's length is
# steps=200000. With 3 tracers the estimate changes slowly and a short run overstates the RMSE, so
# that setting has the full length here too.
version: 1
description: 49 balanced modes; the full, diagonal and constant diagonal filters
flow: {class: LinearFlow.turbulent, basis: {class: BalancedBasis, kmax: 3}}
tracers: {noise: 0.25}
steps: 40000
burn_in: 1000
every: 100
chunk: 4000
seeds: 4
sweep:
  - tracers.count: [3]
    method: &methods
      full: {filter: ConditionalGaussianFilter}
      diagonal: {filter: DiagonalFilter}
      constant: {filter: ConstantDiagonalFilter}
    steps: [200000]
  - tracers.count: [6, 12, 24, 36, 48]
    method: *methods
checks:
  - claim: RMSE of the full filter
    score: pointwise_rmse
    where: {method: full}
    along: tracers.count
    published: {3: .69, 6: .56, 12: .40, 24: .29, 36: .24, 48: .22}
    tolerance: &rmse [-0.05, 0.03]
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
  - claim: The approximate filters are overconfident (dispersion over the full filter's)
    score: dispersion
    where: {method: [diagonal, constant]}
    relative_to: [{method: full}]
    at_least: 1
figures:
  - name: figure-4a
    x: tracers.count
    y: [pointwise_rmse, correlation, signal, dispersion]
    colour: method
    style: method
    log: x
