"""Probability densities of one variable, as tables over evenly spaced values."""

import torch
from torch import Tensor

from torchlda.core.layout import require

COMPONENTS, ITERATIONS, NARROWEST = 3, 200, 0.2


def pearson(values: Tensor, skewness: Tensor, kurtosis: Tensor) -> Tensor:
    """Pearson's density at `values` `[G]`, up to a factor, with mean 0, variance 1 and these moments `[..., 1]`.

    It is the density whose multiplicative noise has a variance quadratic in the state.
    """
    require(kurtosis > 1.8 + 1.5 * skewness**2, "kurtosis must exceed 1.8 + 1.5 skewness², to give a single peak.")
    square = (kurtosis - 3 - 1.5 * skewness**2) / (3 * (kurtosis - 1 - skewness**2))
    noise = 1 - square + skewness * (0.5 - square) * values + square * values**2
    inside = (noise <= 0).cumsum(-1)
    inside = (noise > 0) & (inside == inside[..., [int(values.abs().argmin())]])
    exponent = torch.cumulative_trapezoid((values / noise).where(inside, 0), values)
    exponent = torch.cat([torch.zeros_like(exponent[..., :1]), exponent], -1)
    return ((exponent.amin(-1, keepdim=True) - exponent).exp() / noise).where(inside, 0)


def fitted(values: Tensor, samples: Tensor) -> Tensor:
    """The density at `values` `[G]` of each of the standardised `samples` `[T, n]`, as `[n, G]`.

    It is a mixture of three Gaussians, fitted by expectation-maximisation. Unlike a histogram or a kernel
    estimate it is smooth in the tails, where the noise is divided by it.
    """
    nearest = torch.bucketize(samples.mT.contiguous(), (values[1:] + values[:-1]) / 2)
    counts = values.new_zeros(len(nearest), len(values)).scatter_add(1, nearest, torch.ones_like(samples.mT))
    centre = torch.linspace(-0.5, 0.5, COMPONENTS).to(values)[:, None, None]
    weight, width = torch.ones_like(centre), 1.2 - centre.abs()
    for _ in range(ITERATIONS):
        parts = (weight / width).log() - ((values - centre) / width) ** 2 / 2
        shares = counts * (parts.softmax(0) + torch.finfo(values.dtype).eps)
        weight = shares.sum(-1, keepdim=True)
        centre = (shares * values).sum(-1, keepdim=True) / weight
        width = ((shares * (values - centre) ** 2).sum(-1, keepdim=True) / weight).sqrt().clamp(min=NARROWEST)
    return parts.exp().sum(0)
