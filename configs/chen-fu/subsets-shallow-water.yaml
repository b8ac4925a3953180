# This config follows Chen and Fu (2023): Figures 8b to 8d. It is chen-fu/subsets for the flow of
# chen-fu/shallow-water, without the prefactor.
version: 1
description: A few tracers drawn at each step, in rotating shallow water
class: torchlda.experiments.papers.chen_fu.ChenFuTwin
flow:
  balanced: {class: LinearFlow.turbulent, basis: {class: BalancedBasis, kmax: 3}}
  gravity:
    class: LinearFlow.turbulent
    basis: {class: GravityBasis, kmax: 3, rossby: 1}
    energy: 0.25
tracers: {count: 48, noise: 0.5}
filter: SubsetFilter
steps: 6000
burn_in: 1000
every: 100
chunk: 2000
seeds: 4
sweep:
  - used: &under-11
      1: {filter.size: 1, tracers.count: 1}
      3: {filter.size: 3, tracers.count: 3}
      7: {filter.size: 7, tracers.count: 7}
    total: {11: {tracers.count: 11}}
    method: {subset: {}}
  - used: &under-48
      <<: *under-11
      11: {filter.size: 11, tracers.count: 11}
      24: {filter.size: 24, tracers.count: 24}
    total: {48: {tracers.count: 48}}
    method: {subset: {}}
  - used:
      <<: *under-48
      48: {filter.size: 48, tracers.count: 48}
    total: {used: {}}
    method: {only-those: {filter: ConditionalGaussianFilter}}
sizes:
  full:
    steps: 200000
    seeds: 2
    sweep:
      - used: &all-under-11
          1: {filter.size: 1, tracers.count: 1}
          3: {filter.size: 3, tracers.count: 3}
          5: {filter.size: 5, tracers.count: 5}
          7: {filter.size: 7, tracers.count: 7}
          9: {filter.size: 9, tracers.count: 9}
        total: {11: {tracers.count: 11}}
        method: {subset: {}}
      - used: &all-under-48
          <<: *all-under-11
          11: {filter.size: 11, tracers.count: 11}
          24: {filter.size: 24, tracers.count: 24}
        total: {48: {tracers.count: 48}}
        method: {subset: {}}
      - used: &all-under-96
          <<: *all-under-48
          48: {filter.size: 48, tracers.count: 48}
          72: {filter.size: 72, tracers.count: 72}
        total: {96: {tracers.count: 96}}
        method: {subset: {}}
      - used: &all-under-144
          <<: *all-under-96
          96: {filter.size: 96, tracers.count: 96}
          120: {filter.size: 120, tracers.count: 120}
        total: {144: {tracers.count: 144}}
        method: {subset: {}}
      - used:
          <<: *all-under-144
          144: {filter.size: 144, tracers.count: 144}
        total: {used: {}}
        method: {only-those: {filter: ConditionalGaussianFilter}}
checks:
  - claim: Subsets of 3 or more beat the full filter with that many tracers (ratio of RMSE)
    score: pointwise_rmse
    where: &few {method: subset, used: [3, 5, 7, 9, 11, 24, 48, 72, 96, 120]}
    relative_to: &reference [{method: only-those, total: used}]
    at_most: 0.99
  - claim: The same for the balanced modes
    score: rmse_balanced
    where: *few
    relative_to: *reference
    at_most: 0.99
  - claim: The same for the gravity modes
    score: rmse_gravity
    where: *few
    relative_to: *reference
    at_most: 0.99
    known_misses:
      - where: {used: 120}
        reason: With 120 of the 144 tracers used, the subset still gains, but by just under 1 %.
figures:
  - name: figure-8bcd
    x: used
    y: [pointwise_rmse, rmse_balanced, rmse_gravity]
    colour: total
    log: x
  - {name: figure-8b, x: used, y: [plotted_signal, plotted_dispersion], colour: total, log: x}
