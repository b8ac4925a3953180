"""Arithmetic on positions and angles. A value that is not periodic has an infinite period."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlda.core.errors import InputError

Size = float | Sequence[float]


def side_lengths(size: Size) -> Tensor:
    """Return the two side lengths of a periodic domain, in float64."""
    sides = torch.as_tensor(size, dtype=torch.float64)
    if sides.shape not in ((), (2,)) or not ((sides > 0) & sides.isfinite()).all():
        raise InputError(f"size must be a positive length, or one for each axis, not {size}.")
    return sides.expand(2).clone()


def wrap_difference(difference: Tensor, periods: Tensor) -> Tensor:
    """Return `difference` moved by whole periods to be as near to zero as it can."""
    turns = (difference.detach() / periods).round()
    return difference - _length_of(turns, periods)


def wrap_position(values: Tensor, periods: Tensor) -> Tensor:
    """Return `values` moved by whole periods to lie between zero and their period."""
    return values.remainder(periods).where(periods.isfinite(), values)


def unwrap_members(members: Tensor, periods: Tensor, weights: Tensor | None = None) -> Tensor:
    """Move `members` `[N, ..., n]` by whole periods to be nearest to their circular mean.

    Plain means and differences of the result are then right, even where the members lie on both
    sides of the domain's edge. The members' `weights` are `[N, ...]`.

    >>> unwrap_members(torch.tensor([[359.0], [3.0]]), torch.tensor([360.0]))
    tensor([[-1.],
            [ 3.]])
    """
    turns = members.detach() / periods
    cos = (math.tau * turns).cos()
    sin = (math.tau * turns).sin()
    if weights is not None:
        cos = cos * weights.detach()[..., None]
        sin = sin * weights.detach()[..., None]
    mean_turns = (torch.atan2(sin.sum(0), cos.sum(0)) / math.tau).remainder(1)
    return members - _length_of((turns - mean_turns).round(), periods)


def _length_of(turns: Tensor, periods: Tensor) -> Tensor:
    """Return the length of this many periods, which is zero for a value that is not periodic."""
    return turns * periods.nan_to_num(posinf=0)
