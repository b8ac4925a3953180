"""Arithmetic on positions and angles. A period of infinity marks a value that is not periodic."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlda.core.errors import InputError

Size = float | Sequence[float]


def side_lengths(size: Size) -> Tensor:
    """The two side lengths of a periodic domain, in float64."""
    sides = torch.as_tensor(size, dtype=torch.float64)
    if sides.shape not in ((), (2,)) or not ((sides > 0) & sides.isfinite()).all():
        raise InputError(f"size must be a positive length, or one for each axis, not {size}.")
    return sides.expand(2).clone()


def wrapped(difference: Tensor, periods: Tensor) -> Tensor:
    """The equivalent of `difference` that is nearest to zero."""
    return difference - _whole((difference.detach() / periods).round(), periods)


def inside(values: Tensor, periods: Tensor) -> Tensor:
    """The equivalent of `values` from zero to their period."""
    return values.remainder(periods).where(periods.isfinite(), values)


def aligned(members: Tensor, periods: Tensor, weights: Tensor | None = None) -> Tensor:
    """Move `members` `[N, ..., n]` by whole periods to within half a period of their circular mean.

    Plain means and differences of the result are right across the seam. `weights` are `[N, ...]`.

    >>> aligned(torch.tensor([[359.0], [3.0]]), torch.tensor([360.0]))
    tensor([[-1.],
            [ 3.]])
    """
    turns = members.detach() / periods
    cos, sin = (math.tau * turns).cos(), (math.tau * turns).sin()
    if weights is not None:
        cos, sin = cos * weights.detach()[..., None], sin * weights.detach()[..., None]
    centre = (torch.atan2(sin.sum(0), cos.sum(0)) / math.tau).remainder(1)
    return members - _whole((turns - centre).round(), periods)


def _whole(turns: Tensor, periods: Tensor) -> Tensor:
    return turns * periods.nan_to_num(posinf=0)
