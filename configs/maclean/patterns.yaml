# This config follows Maclean et al. (2017): Section 7.1 and Figures 1 to 3, which are under
# figures/duration=20 and figures/duration=30. The errors are those of the mean of the nearest 5 %
# of the values of ε.
version: 1
description: The jet's coherent patterns, and the distances of patterns and of positions as ε varies
class: JetPatterns
jet: {class: MeanderingJet, epsilon: 0.3}
values: 2000
seeds: 8
batch_size: 4
sweep:
  duration: [20, 30]
checks:
  - {claim: The patterns are nearest close to the true ε, score: pattern_error, at_most: 0.1}
  - claim: After chaotic advection the positions are not
    score: position_error
    where: {duration: 30}
    relative_to: [{score: pattern_error}]
    at_least: 1
figures:
  - {name: mean-hellinger, x: epsilon, y: [hellinger], colour: duration}
  - {name: mean-positions, x: epsilon, y: [position_distance], colour: duration}
