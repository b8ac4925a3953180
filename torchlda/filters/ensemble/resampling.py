"""From weighted particles to equal ones."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import diagonal
from torchlda.core.linalg import raised, root

# They sum to one, and so do their squares, so merging keeps the mean and the covariance.
MERGING = 3 / 4, (math.sqrt(13) + 1) / 8, -(math.sqrt(13) - 1) / 8


def picks(weights: Tensor, quantiles: Tensor) -> Tensor:
    """The particles at `quantiles` `[..., K]` of the distribution `weights` `[..., N]`."""
    total = weights.detach().double().cumsum(-1)
    # Just under the total, so that rounding never picks a last particle that has no weight.
    targets = quantiles.double().clamp(max=1 - 1e-12) * total[..., -1:]
    return torch.searchsorted(total.contiguous(), targets.contiguous(), right=True).clamp(max=weights.shape[-1] - 1)


def systematic(weights: Tensor, noise: Tensor) -> Tensor:
    """N evenly spaced `picks`, in order, shifted by the unit normal `noise` `[..., 1]`."""
    count = weights.shape[-1]
    return picks(weights, (torch.arange(count, device=noise.device) + torch.special.ndtr(noise.double())) / count)


class Resampling(ABC):
    """Draws N equal particles from N weighted ones, `[..., N, n]` with weights `[..., N]`."""

    @abstractmethod
    def noises(self, count: int, width: int) -> int:
        """How many unit normal numbers it takes, for `count` particles of `width` values."""

    @abstractmethod
    def __call__(self, particles: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
        """The new particles."""


@dataclass(frozen=True)
class SystematicResampling(Resampling):
    """Copies each particle N times its weight, to within one (Kitagawa 1996). Copies part only by the flow's noise.

    >>> SystematicResampling()(torch.arange(4.0)[:, None], torch.tensor([0, 0.75, 0, 0.25]), torch.zeros(1)).T
    tensor([[1., 1., 1., 3.]])
    """

    def noises(self, count: int, width: int) -> int:
        return 1

    def __call__(self, particles: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
        return particles.take_along_dim(systematic(weights, noise)[..., None], -2)


@dataclass(frozen=True)
class RegularisedResampling(Resampling):
    """Systematic resampling, then a Gaussian jitter of the duplicates (Musso et al. 2001).

    The jitter is the particles' own spread times `bandwidth N^(-1 / (n + 4))`, for N particles of n values.

    >>> RegularisedResampling(bandwidth=0.9).noises(800, 3)
    2401
    """

    bandwidth: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.bandwidth < math.inf:
            raise InputError(f"bandwidth must be positive, not {self.bandwidth}.")

    def noises(self, count: int, width: int) -> int:
        return 1 + count * min(count, width)

    def __call__(self, particles: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
        (count, width), index = particles.shape[-2:], systematic(weights, noise[..., :1])
        duplicate = (index == index.roll(1, -1)) | (index == index.roll(-1, -1))
        # Once one particle holds all the weight, only the unweighted spread is left to jitter with.
        spare = (weights * (1 - weights)).sum(-1, keepdim=True)
        weights = weights.where(spare > 1e-5, 1 / count)[..., None].detach()
        share = weights / (weights * (1 - weights)).sum(-2, keepdim=True)
        spread = (particles - (weights * particles).sum(-2, keepdim=True)) * share.sqrt()
        if width < count:  # particles often lie on a curve, and a sum over them rounds by more than `root` allows for
            gram = spread.mT @ spread
            spread = root(raised(gram, diagonal(gram) * min(count * torch.finfo(gram.dtype).eps, 1e-3)))
        jitter = noise[..., 1:].unflatten(-1, (count, -1)) @ spread
        scale = self.bandwidth * count ** (-1 / (width + 4))
        return particles.take_along_dim(index[..., None], -2) + jitter * duplicate[..., None] * scale


@dataclass(frozen=True)
class MergingResampling(Resampling):
    """Makes each particle a blend of three independent draws, with their mean and covariance (Nakano et al. 2007).

    >>> MergingResampling().noises(100, 3)
    300
    """

    def noises(self, count: int, width: int) -> int:
        return len(MERGING) * count

    def __call__(self, particles: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
        draws = particles.take_along_dim(picks(weights, torch.special.ndtr(noise.double()))[..., None], -2)
        first, second, third = draws.chunk(len(MERGING), -2)
        return first + MERGING[1] * (second - first) + MERGING[2] * (third - first)
