"""How far apart two sets of samples are."""

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import as_floats, as_real


def marginal_distance(exact: Tensor, other: Tensor) -> Tensor:
    """How far samples `[M, ...]` are from `exact` ones `[N, ...]`, in the standard deviations of those, as `[...]`.

    This is Wasserstein's distance: the mean gap between equal quantiles. For equal shapes it is the gap between the
    means. Unlike distances between densities, it goes on growing once the two no longer overlap. Complex values count
    as their two parts.

    >>> marginal_distance(torch.tensor([-1.0, 0.0, 1.0]), torch.tensor([2.0, 3.0, 4.0]))
    tensor(3.)
    """
    exact, other = as_real(as_floats(exact)), as_real(as_floats(other))
    if exact.shape[1:] != other.shape[1:] or not (exact.numel() and other.numel()):
        raise InputError(f"Samples must be [N, ...] and [M, ...], not {list(exact.shape)} and {list(other.shape)}.")
    pooled, order = torch.cat([exact, other]).movedim(0, -1).contiguous().sort()
    from_exact = (order < len(exact)).cumsum(-1).to(pooled)
    from_other = torch.arange(1, order.shape[-1] + 1, device=order.device) - from_exact
    gap = from_exact / len(exact) - from_other / len(other)  # between the two distribution functions
    return (gap[..., :-1].abs() * pooled.diff()).sum(-1) / exact.std(0)


def distance_from_gaussian(samples: Tensor) -> Tensor:
    """The same distance between `samples` `[N, ...]` and the Gaussian with their mean and variance."""
    standard = ((samples - samples.mean(0)) / samples.std(0)).movedim(0, -1).sort().values
    chances = (torch.arange(len(samples), device=samples.device) + 0.5) / len(samples)
    return (standard - torch.special.ndtri(chances)).abs().mean(-1)
