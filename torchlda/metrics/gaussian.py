"""Scores of a Gaussian belief. Values are real, and the last axis is summed or averaged over."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from torchlda.core.layout import diagonal


def coverage(error: Tensor, variance: Tensor, level: float = 0.9) -> Tensor:
    """Return the share of the errors that lie in their central interval of probability `level`."""
    quantile = NormalDist().inv_cdf((1 + level) / 2)
    return (error**2 <= quantile**2 * variance).to(error.dtype).mean(-1)


def crps(error: Tensor, variance: Tensor) -> Tensor:
    """Return the mean continuous ranked probability score (Gneiting et al. 2005)."""
    std = variance.sqrt().clamp(min=torch.finfo(error.dtype).tiny)
    z = error / std
    spread = math.sqrt(2 / math.pi) * torch.exp(-(z**2) / 2) - 1 / math.sqrt(math.pi)
    return (error * torch.erf(z / math.sqrt(2)) + std * spread).mean(-1)


def signal(anomaly: Tensor, prior_variance: Tensor) -> Tensor:
    """Return the signal, the first term of the relative entropy (9) of Chen and Fu (2023).

    `anomaly` is the posterior mean less the prior mean.
    """
    return (anomaly**2 / prior_variance).where(prior_variance > 0, 0).sum(-1) / 2


def spread_scores(
    error: Tensor, covariance: Tensor, prior_variance: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the normalised error `eᵀ R⁻¹ e / K`, and the dispersion.

    The dispersion is the second term of the relative entropy (9) of Chen and Fu (2023).
    `covariance` is `R`, `[..., K, K]`, or its diagonal alone as `[..., K, 1]`. Values without prior
    variance are known exactly, and are left out.
    """
    # Everything is measured in prior standard deviations. A value that is left out is given no
    # error and a variance ratio of one, which add nothing to either score.
    uncertain = prior_variance > 0
    scale = prior_variance.rsqrt().where(uncertain, 0)
    scaled_error = error * scale
    if covariance.shape[-1] == 1:
        variance_ratio = (covariance[..., 0] * scale**2).where(uncertain, 1)
        whitened = scaled_error * variance_ratio.rsqrt()
        log_determinant = variance_ratio.log().sum(-1)
    else:
        relative = covariance * (scale[..., :, None] * scale[..., None, :])
        diagonal(relative).add_(~uncertain)
        variance_ratio = diagonal(relative)
        lower = torch.linalg.cholesky_ex(relative).L
        whitened = torch.linalg.solve_triangular(lower, scaled_error[..., None], upper=False)
        whitened = whitened[..., 0]
        log_determinant = 2 * diagonal(lower).log().sum(-1)

    normalised_error = whitened.square().sum(-1) / uncertain.sum(-1)
    dispersion = ((variance_ratio - 1).sum(-1) - log_determinant) / 2
    return normalised_error, dispersion
