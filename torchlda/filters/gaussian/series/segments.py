"""Filtering the segments of a long series side by side, as one batch.

A segment's filter needs the belief at its start, which depends on all that came before. But what
a segment does to any belief can be found without it (Särkkä and García-Fernández 2021). Suppose
that the values at its start were known to be `z`. Its filter's mean would be linear in `z`, so its
misfit would be quadratic in `z`, and that is the segment's information about `z`.

So there are three passes. The first sums up every segment, side by side. The second goes from each
segment's start to the next. The third filters every segment from its start, side by side. That is
twice the arithmetic, but for T windows it takes only about `3 sqrt(T)` steps.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.core.linalg import symmetrised
from torchlda.core.records import Record
from torchlda.core.stacks import Stack, joined
from torchlda.filters.gaussian.series.recursion import (
    Fit,
    RealBelief,
    RealInformation,
    RealWindow,
    filter_in_turn,
    kalman_step,
    rows_below_zeros,
)

# Segments pay for at least this many windows, if the batch's covariances have at most this many
# entries. Both are tuned for speed, and change the result only by rounding.
FEWEST_WINDOWS = 40
MOST_ENTRIES = 1500


@dataclass(frozen=True)
class Segment(Record):
    """What a segment does, given the values `z` at its start.

    Attributes:
        information: What its evidence says about `z`.
        response: The matrix for which its last mean is `z response + offset`, `[B, n, n]`.
        offset: Its last mean if `z` is zero, `[B, 1, n]`.
        covariance: Its last covariance, `[B, n, n]`.
    """

    information: RealInformation
    response: Tensor
    offset: Tensor
    covariance: Tensor

    def cross(self, belief: RealBelief) -> RealBelief:
        """Return the belief at the segment's end, given that at its start."""
        start, _ = self.information.update(belief)
        mean = self.offset.baddbmm(start.mean, self.response)
        covariance = self.covariance.baddbmm(self.response.mT, start.covariance.bmm(self.response))
        return RealBelief(mean, covariance)


def segments_pay(belief: RealBelief, count: int) -> bool:
    """Return whether `count` windows that start from `belief` are taken faster in segments."""
    return count >= FEWEST_WINDOWS and belief.covariance.numel() <= MOST_ENTRIES


def filter_in_segments(belief: RealBelief, windows: Stack[RealWindow]) -> tuple[RealBelief, Fit]:
    """Return what `filter_in_turn` does. Every transition but the first must add some noise."""
    length = _segment_length(len(windows) - 1)
    count = (len(windows) - 1) // length
    spare = len(windows) - count * length  # these windows, one at least, are taken first

    def side_by_side(series: Tensor) -> Tensor:
        """Return `[count length, B, ...]` as `[length, count B, ...]`."""
        return series.unflatten(0, (count, length)).transpose(0, 1).flatten(1, 2)

    def end_to_end(parts: list[Tensor]) -> Tensor:
        """Return the spare windows' results and then the segments', as `[T, B, ...]`."""
        of_spare, of_segments = parts
        in_order = of_segments.unflatten(1, (count, -1)).unbind(1)
        return torch.cat([of_spare, *in_order])

    first_beliefs, first_fits = filter_in_turn(belief, windows[:spare])
    together = Stack(windows[spare:].whole.map(side_by_side), length)

    segments = _summed_up(together).map(lambda values: values.unflatten(0, (count, -1)))
    starts = [Stack(first_beliefs, spare).copy_of(-1)]
    for segment in segments.unbind(count)[:-1]:
        starts.append(segment.cross(starts[-1]))
    start = joined([starts]).map(lambda values: values.flatten(0, 1))

    start = replace(start, covariance=symmetrised(start.covariance))
    beliefs, fits = filter_in_turn(start, together)
    return (
        RealBelief.combine(end_to_end, [first_beliefs, beliefs]),
        Fit.combine(end_to_end, [first_fits, fits]),
    )


def _summed_up(windows: Stack[RealWindow]) -> Segment:
    """Return what each segment does, by filtering it from values `z` that are known exactly.

    The mean has a row for its dependence on each value of `z`, and a last row for the rest. So the
    true mean is `(z, 1) mean`, and the true misfit is `(z, 1) misfit (z, 1)ᵀ`.
    """
    like = windows[0].variance
    batch, width = like.shape
    mean = torch.eye(width + 1, width, dtype=like.dtype, device=like.device)
    belief = RealBelief(mean.expand(batch, -1, -1), like.new_zeros(batch, width, width))
    misfit = like.new_zeros(batch, width + 1, width + 1)
    for window in windows:
        offset = rows_below_zeros(window.offset, width)
        evidence = window.evidence.below_zeros(width)
        belief, fit = kalman_step(belief, replace(window, offset=offset, evidence=evidence))
        misfit += fit.misfit

    information = RealInformation(
        matrix=misfit[:, :-1, :-1], vector=-misfit[:, -1:, :-1], sum_of_squares=misfit[:, -1:, -1:]
    )
    return Segment(information, belief.mean[:, :-1], belief.mean[:, -1:], belief.covariance)


def _segment_length(windows: int) -> int:
    """Return the length of segment for which the three passes take the fewest steps in all."""

    def steps(length: int) -> int:
        count, spare = divmod(windows, length)
        return spare + 2 * length + count

    return min(range(1, math.isqrt(windows) + 1), key=steps)
