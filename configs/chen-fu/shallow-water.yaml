# This config follows Chen and Fu (2023): Section 4.3 and Figures 4 to 7. The paper's length is
# steps=200000. Both flows are seen with the noise of the authors' shallow-water runs, so that only
# the gravity modes differ between them.
version: 1
description: Rotating shallow water beside its balanced part alone, under each filter
flow:
  balanced: {class: LinearFlow.turbulent, basis: {class: BalancedBasis, kmax: 3}}
tracers: {noise: 0.5}
steps: 16000
burn_in: 1000
every: 100
chunk: 2000
seeds: 4
sweep:
  case:
    incompressible: {}
    shallow-water:
      flow.gravity:
        class: LinearFlow.turbulent
        basis: {class: GravityBasis, kmax: 3, rossby: 1}
        energy: 0.25
  tracers.count: [12, 24, 48]
  method:
    full: {filter: ConditionalGaussianFilter}
    diagonal: {filter: DiagonalFilter}
    constant: {filter: ConstantDiagonalFilter}
checks:
  - claim: Gravity modes are recovered worse than balanced ones (ratio of RMSE)
    score: rmse_gravity
    where: {case: shallow-water}
    relative_to: [{score: rmse_balanced}]
    at_least: 1.1
  - claim: Gravity modes make the balanced ones harder to recover (ratio of RMSE)
    score: rmse_balanced
    where: {case: shallow-water}
    relative_to: [{case: incompressible}]
    at_least: 1.1
  - claim: The approximate filters lose more than in incompressible flow (ratio of their losses)
    score: pointwise_rmse
    where: {case: shallow-water, method: [diagonal, constant]}
    relative_to: [{method: full}, {case: incompressible}]
    at_least: 1
figures:
  - name: figure-4
    x: tracers.count
    y: [pointwise_rmse, signal, dispersion]
    colour: method
    style: method
    columns: case
    log: x
  - name: figure-4cd
    x: tracers.count
    y: [rmse_balanced, rmse_gravity]
    where: {case: shallow-water}
    colour: method
    style: method
    log: x
