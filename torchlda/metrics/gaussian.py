"""Scores of a Gaussian belief. Values are real, and the last axis is summed or averaged over."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from torchlda.core.layout import diagonal


def coverage(error: Tensor, variance: Tensor, level: float = 0.9) -> Tensor:
    """The share of the errors inside their central interval of probability `level`."""
    quantile = NormalDist().inv_cdf((1 + level) / 2)
    return (error**2 <= quantile**2 * variance).to(error.dtype).mean(-1)


def crps(error: Tensor, variance: Tensor) -> Tensor:
    """The mean continuous ranked probability score (Gneiting et al. 2005)."""
    std = variance.sqrt().clamp(min=torch.finfo(error.dtype).tiny)
    z = error / std
    spread = math.sqrt(2 / math.pi) * torch.exp(-(z**2) / 2) - 1 / math.sqrt(math.pi)
    return (error * torch.erf(z / math.sqrt(2)) + std * spread).mean(-1)


def signal(anomaly: Tensor, prior_variance: Tensor) -> Tensor:
    """The first term of the relative entropy (9) of Chen and Fu (2023), for a mean `anomaly` from the prior's."""
    return (anomaly**2 / prior_variance).where(prior_variance > 0, 0).sum(-1) / 2


def spread_scores(error: Tensor, covariance: Tensor, prior_variance: Tensor) -> tuple[Tensor, Tensor]:
    """The normalised error `eᵀ R⁻¹ e / K`, and the second term of (9), the dispersion.

    `covariance` is `[..., K, K]`, or `[..., K, 1]` for its diagonal alone. Values without prior variance are
    known exactly, and are left out.
    """
    random = prior_variance > 0
    scale = prior_variance.rsqrt().where(random, 0)
    if covariance.shape[-1] == 1:
        ratio = (covariance[..., 0] * scale**2).where(random, 1)
        whitened, log_determinant = error * scale * ratio.rsqrt(), ratio.log().sum(-1)
    else:
        relative = covariance * (scale[..., :, None] * scale[..., None, :])
        diagonal(relative).add_(~random)
        root, ratio = torch.linalg.cholesky_ex(relative).L, diagonal(relative)
        whitened = torch.linalg.solve_triangular(root, (error * scale)[..., None], upper=False)[..., 0]
        log_determinant = 2 * diagonal(root).log().sum(-1)
    return whitened.square().sum(-1) / random.sum(-1), ((ratio - 1).sum(-1) - log_determinant) / 2
