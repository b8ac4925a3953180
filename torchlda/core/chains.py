"""Many Ornstein-Uhlenbeck series, each known at its own times, laid end to end in one vector.

A series is called a chain, and each of its times a knot. The covariance of two knots of one chain
is `exp(-|t - t'| / memory)`. Such a chain is Markov, so a product with that covariance, or a draw
from it, is a first-order recurrence and costs no more than the knots.
"""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

# A recurrence is cut into runs of this length, which advance side by side.
RUN = 32
# Correlations are cut off below `2 ** -CUTOFF_BITS`. Products of smaller ones would soon be
# subnormal numbers, on which a processor is a hundred times slower.
CUTOFF_BITS = 40.0


def in_runs(values: Tensor) -> Tensor:
    """Return a copy of `values` `[..., K]` as `[..., RUN, runs]`, padded with zeros."""
    padded = pad(values, (0, -values.shape[-1] % RUN))
    return padded.unflatten(-1, (-1, RUN)).mT.contiguous()


def from_runs(runs: Tensor, count: int) -> Tensor:
    """Return the `count` values that `in_runs` laid out."""
    return runs.mT.flatten(-2)[..., :count]


def place_in_runs(index: Tensor, count: int) -> Tensor:
    """Return where `in_runs` puts some of `count` values, once its result is flattened."""
    run_count = math.ceil(count / RUN)
    return (index % RUN) * run_count + index // RUN


class Recurrence:
    """Solves `x[k] = factor[k] x[k - 1] + drive[k]` for many drives, with a short Python loop.

    Each run is first solved as if it started from zero. The true values at the ends of the runs
    obey a recurrence of the same kind, `RUN` times shorter, and are then carried into the next run.

    Args:
        factor: The factors as `in_runs` lays them out, split into their `RUN` rows.
        backward: Whether `x[k + 1]` takes the place of `x[k - 1]`.

    >>> halving = Recurrence(in_runs(torch.full([3], 0.5)).unbind())
    >>> from_runs(halving(in_runs(torch.tensor([4.0, 0.0, 1.0]))), 3)
    tensor([4., 2., 2.])
    """

    def __init__(self, factor: Sequence[Tensor], backward: bool = False) -> None:
        self.factor = factor
        self.backward = backward
        across_run = reduce(torch.mul, factor)
        self.between_runs: Recurrence | None = None
        if len(across_run) > 1:
            self.between_runs = Recurrence(in_runs(across_run).unbind(), backward)

    def __call__(self, drive: Tensor) -> Tensor:
        """Overwrite `drive` `[..., RUN, runs]` with `x`, and return it."""
        steps = list(zip(drive.unbind(-2), self.factor, strict=True))
        if self.backward:
            steps.reverse()
        previous = torch.zeros_like(drive[..., 0, :])
        if self.between_runs is not None:
            for value, factor in steps:
                torch.addcmul(value, factor, previous, out=previous)
            ends = from_runs(self.between_runs(in_runs(previous)), drive.shape[-1])
            # Each run starts from the true end of the run that is solved before it.
            previous = pad(ends[..., 1:], (0, 1)) if self.backward else pad(ends[..., :-1], (1, 0))
        for value, factor in steps:
            previous = value.addcmul_(factor, previous)
        return drive


def correlations(chain: Tensor, time: Tensor, memory: float) -> Tensor:
    """Return the correlation of each knot with the one before it, `in_runs`.

    Args:
        chain: Which chain each knot belongs to, `[K]`. The knots of a chain are consecutive.
        time: The time of each knot, `[K]`, ascending within a chain.
        memory: The time in which a chain's correlation falls by a factor e.
    """
    # An infinite gap leaves the first knot of a chain independent of the chain before it.
    gap = time.diff().float().masked_fill(chain.diff() != 0, math.inf)
    return in_runs(pad(decay(gap / memory), (1, 0)))


class MarkovChains:
    """Independent chains of unit variance. Values at their knots are passed `in_runs`.

    Args:
        with_previous: The `correlations`, in the type of the values. Those of several sets of
            chains may be joined along their last axis, and their values likewise.
    """

    def __init__(self, with_previous: Tensor) -> None:
        self.with_previous = with_previous
        first, *others = self.with_previous.unbind()
        self.forward = Recurrence([first, *others])
        self.backward = Recurrence([*others, pad(first[1:], (0, 1))], backward=True)

    def covariance_times(self, values: Tensor) -> Tensor:
        """Return the product of the knots' covariance with `values`."""
        from_later = self.backward(values.clone()).sub_(values)
        return from_later.add_(self.forward(values.clone()))

    def draw(self, noise: Tensor) -> Tensor:
        """Return the chains that unit normal `noise` drives."""
        return self.forward(noise * (1 - self.with_previous**2).sqrt())


def decay(exponent: Tensor) -> Tensor:
    """Return `exp(-exponent)`, or zero where that is negligible."""
    binary_exponent = exponent * -math.log2(math.e)
    return torch.exp2(torch.threshold(binary_exponent, -CUTOFF_BITS, -math.inf))
