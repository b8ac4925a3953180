"""How far apart two sets of samples are."""

import torch
from torch import Tensor

from torchlda.errors import InputError


def marginal_distance(first: Tensor, second: Tensor) -> Tensor:
    """The largest gap between the distribution functions of samples `[N, ...]` and `[M, ...]`, as `[...]`.

    This is Kolmogorov's distance, from 0 to 1: the most by which the two differ on the chance of being under a
    threshold. Gaussians a tenth of a standard deviation apart are at 0.04. It is NaN if a sample is.

    >>> marginal_distance(torch.tensor([0.0, 1.0, 2.0, 3.0]), torch.tensor([2.5, 4.0]))
    tensor(0.7500)
    """
    if first.shape[1:] != second.shape[1:] or not (first.numel() and second.numel()):
        raise InputError(f"Samples must be [N, ...] and [M, ...], not {list(first.shape)} and {list(second.shape)}.")
    dtype = torch.result_type(first, second)
    ordered = [x.movedim(0, -1).to(dtype).contiguous().sort().values for x in (first, second)]
    pooled = torch.cat(ordered, -1)
    one, other = (torch.searchsorted(x, pooled, right=True) / x.shape[-1] for x in ordered)
    return (one - other).abs().amax(-1).masked_fill(pooled.isnan().any(-1), torch.nan)


def distance_from_gaussian(samples: Tensor) -> Tensor:
    """The same distance between `samples` `[N, ...]` and the Gaussian with their mean and variance."""
    chance = torch.special.ndtr((samples.sort(0).values - samples.mean(0)) / samples.std(0)).movedim(0, -1)
    middles = (torch.arange(len(samples), device=samples.device) + 0.5) / len(samples)
    return (chance - middles).abs().amax(-1) + 0.5 / len(samples)
