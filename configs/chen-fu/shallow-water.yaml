# This config follows Chen and Fu (2023): Section 4.3 and Figures 4 to 7. Both flows are seen with the
# noise of the authors' shallow-water runs, so that only the gravity modes differ between them.
version: 1
description: Rotating shallow water beside its balanced part alone, under each filter
class: torchlda.experiments.papers.chen_fu.ChenFuTwin
flow:
  balanced: {class: LinearFlow.turbulent, basis: {class: BalancedBasis, kmax: 3}}
tracers: {noise: 0.5}
steps: 16000
burn_in: 1000
every: 100
chunk: 2000
seeds: 4
sizes:
  full: {steps: 200000, seeds: 2, tracers.count: [12, 30, 48, 84, 120, 156]}
sweep:
  case:
    incompressible: {}
    shallow-water:
      flow.gravity:
        class: LinearFlow.turbulent
        basis: {class: GravityBasis, kmax: 3, rossby: 1}
        energy: 0.25
  tracers.count: [12, 30, 48]
  method:
    full: {filter: ConditionalGaussianFilter}
    diagonal: {filter: DiagonalFilter}
    constant: {filter: ConstantDiagonalFilter}
checks:
  - claim: Gravity modes are recovered worse than balanced ones (in standard errors)
    score: rmse_gravity
    where: {case: shallow-water}
    errors_above: {score: rmse_balanced}
    at_least: 3
  - claim: Gravity modes make the balanced ones harder to recover (ratio of RMSE)
    score: rmse_balanced
    where: {case: shallow-water}
    relative_to: [{case: incompressible}]
    at_least: 1.1
  - claim: The approximate filters lose more than in incompressible flow (ratio of their losses)
    score: pointwise_rmse
    where: {case: shallow-water, method: [diagonal, constant]}
    relative_to: [{method: full}, {case: incompressible}]
    at_least: 1.02
    known_misses:
      - where: {tracers.count: 12}
        sizes: [full]
        reason: With 12 tracers they lose almost as much in incompressible flow, 5.5 % against 7 %.
  - claim: Signal of the full filter
    score: plotted_signal
    where: &full {case: shallow-water, method: full}
    along: tracers.count
    published: {12: 38.06, 30: 29.27, 48: 25.78}
    tolerance: [-2.5, 2.5]
  - claim: Signal of the full filter
    score: plotted_signal
    sizes: [full]
    where: *full
    along: tracers.count
    published: {84: 21.62, 120: 19.41, 156: 18.02}
    tolerance: [-2.5, 2.5]
  - claim: Dispersion of the full filter
    score: plotted_dispersion
    where: *full
    along: tracers.count
    published: {12: 25.64, 30: 39.76, 48: 48.28}
    tolerance: [-2.5, 2.5]
  - claim: Dispersion of the full filter
    score: plotted_dispersion
    sizes: [full]
    where: *full
    along: tracers.count
    published: {84: 59.95, 120: 67.64, 156: 73.38}
    tolerance: [-2.5, 2.5]
    known_misses:
      - reason: >-
          Our filter takes windows of steps, where the authors take Euler steps. In a run of 3,000
          steps, Euler's dispersion is 2.5 to 2.6 higher, which is most of the gap.
  - claim: Dispersion of the diagonal filter
    score: plotted_dispersion
    where: {case: shallow-water, method: diagonal}
    along: tracers.count
    published: {12: 58.42, 30: 82.15, 48: 95.54}
    tolerance: [-2.5, 2.5]
  - claim: Dispersion of the constant diagonal filter
    score: plotted_dispersion
    where: {case: shallow-water, method: constant}
    along: tracers.count
    published: {12: 68.81, 30: 94.12, 48: 108.14}
    tolerance: [-2.5, 2.5]
    known_misses:
      - reason: >-
          The authors' constant variance (21) leaves out the length of the eigenvectors. Without
          it we get their values to within 0.01.
  - claim: Signal of the diagonal filter
    score: plotted_signal
    where: {case: shallow-water, method: diagonal}
    along: tracers.count
    published: {12: 43.96, 30: 34.94, 48: 31.65}
    tolerance: [-2.5, 2.5]
figures:
  - name: figure-4
    x: tracers.count
    y: [pointwise_rmse, plotted_signal, plotted_dispersion]
    colour: method
    style: method
    columns: case
    log: x
  - name: figure-4cd
    x: tracers.count
    y: [pointwise_rmse, rmse_balanced, rmse_gravity]
    where: {case: shallow-water}
    colour: method
    style: method
    log: x
