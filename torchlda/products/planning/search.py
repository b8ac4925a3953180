"""Searching for the set of candidates that gains the most, on average over sampled flows."""

from collections.abc import Callable, Sequence

import torch

from torchlda.products.planning.gains import LaunchGains


def launch_in_turn(
    flows: Sequence[LaunchGains], count: int, after_each: Callable[[], object] = lambda: None
) -> tuple[list[int], list[float]]:
    """Launch `count` candidates, each time the one that adds the most.

    Returns:
        The candidates, and the target's mean variance before the first and after each.
    """
    chosen: list[int] = []
    variances = [_mean_variance(flows)]
    for slot in range(count):
        chosen.append(_launch_best(flows, slot, chosen))
        variances.append(_mean_variance(flows))
        after_each()
    return chosen, variances


def exchange(
    flows: Sequence[LaunchGains],
    chosen: Sequence[int],
    after_each: Callable[[], object] = lambda: None,
) -> list[int]:
    """Take back each of the launched candidates in turn, and launch the best in its place.

    The first ones were chosen as if no other would follow, so they often move.
    """
    improved = list(chosen)
    for slot in range(len(improved)):
        for flow in flows:
            flow.recall(slot)
        others = improved[:slot] + improved[slot + 1 :]
        improved[slot] = _launch_best(flows, slot, others)
        after_each()
    return improved


def _launch_best(flows: Sequence[LaunchGains], slot: int, taken: list[int]) -> int:
    """Launch the candidate with the largest mean gain that is not `taken`, and return it."""
    gains = torch.stack([flow.gains() for flow in flows]).mean(0)
    gains[taken] = -torch.inf
    best = int(gains.argmax())
    for flow in flows:
        flow.launch(best, slot)
    return best


def _mean_variance(flows: Sequence[LaunchGains]) -> float:
    return sum(flow.variance for flow in flows) / len(flows)
