# This config follows Chen and Fu (2023): Proposition 4 and Figures 8 and 9. The paper's length is
# steps=200000.
version: 1
description: A few of 48 tracers drawn at each step, beside the full filter with only that many
flow: {class: LinearFlow.turbulent, basis: {class: BalancedBasis, kmax: 3}}
tracers: {count: 48, noise: 0.25}
filter: SubsetFilter
steps: 12000
burn_in: 1000
every: 100
chunk: 2000
seeds: 4
sweep:
  used:
    1: {filter.size: 1, tracers.count: 1}
    3: {filter.size: 3, tracers.count: 3}
    6: {filter.size: 6, tracers.count: 6}
    12: {filter.size: 12, tracers.count: 12}
    24: {filter.size: 24, tracers.count: 24}
  method:
    only-those: {filter: ConditionalGaussianFilter}
    subset: {tracers.count: 48}
    prefactor: {tracers.count: 48, filter.prefactor: true}
checks:
  - claim: Random subsets of 3 or more beat the full filter with that many tracers (ratio of RMSE)
    score: pointwise_rmse
    where: {method: [subset, prefactor], used: [3, 6, 12, 24]}
    relative_to: [{method: only-those}]
    at_most: 1
  - claim: With one tracer at a time, the prefactor amplifies noise (RMSE over that without it)
    score: pointwise_rmse
    where: {method: prefactor, used: 1}
    relative_to: [{method: subset}]
    at_least: 1
figures:
  - {name: figure-9, x: used, y: [pointwise_rmse, correlation], colour: method, log: x}
