"""Keeping an ensemble's spread healthy: inflation, rescue, rotation, and decorrelated noise."""

import math

import torch
from torch import Tensor

from torchlda.core.layout import diagonal
from torchlda.core.linalg import cholesky, solve

# One rescue widens an ensemble by no more than this, so that one wild measurement cannot wreck it.
LARGEST_RESCUE = 4.0
# A Kalman filter counts as lost when its misfit is this many standard deviations too large.
KALMAN_LOST_DEVIATIONS = 5
# Noise keeps to those of the members' patterns that have less than this share of the mean variance.
WEAK_PATTERN_SHARE = 0.3


def inflation_factor(
    X: Tensor, X_analysis: Tensor, observed: Tensor, inflation: Tensor, relaxation: Tensor | None
) -> Tensor:
    """Return the factor on the analysis anomalies `[..., G, m, N]`, given the forecast's, `X`.

    `observed` `[..., G]` is from 0, at a site that no measurement reaches, to 1. Inflation acts
    only that far: where nothing pulls the members together, it would push them apart for ever.

    A `relaxation` of `α` adds the factor `1 + α (σ_forecast / σ_analysis - 1)`, which is the
    relaxation to prior spread of Whitaker and Hamill (2012).
    """
    faded = (observed * inflation.log()).exp()  # this is `inflation ** observed`, but faster
    factor = faded[..., None, None]
    if relaxation is None:
        return factor
    forecast_squares = X.square().sum(-1, keepdim=True)
    analysis_squares = X_analysis.square().sum(-1, keepdim=True)
    has_spread = analysis_squares > torch.finfo(X_analysis.dtype).tiny ** 0.5
    variance_ratio = forecast_squares.where(has_spread, 1) / analysis_squares.where(has_spread, 1)
    spread_ratio = variance_ratio.sqrt()
    return factor * (1 + relaxation[..., None, None] * (spread_ratio - 1))


def rescue_factor(
    variance: Tensor, innovation: Tensor, count: Tensor, deviations: float = KALMAN_LOST_DEVIATIONS
) -> Tensor:
    """Return the factor on the forecast's anomalies, `[..., 1]`, that explains a wild innovation.

    It is 1, unless the misfit of the `count` values is too large by this many `deviations`. The
    predictions' `variance` and the `innovation`, both `[..., P]`, are in units of the errors.
    """
    variance = variance.detach()
    squares = innovation.detach().square()
    misfit = (squares / (1 + variance)).sum(-1)
    # A chi-squared misfit has the mean `count` and the standard deviation `sqrt(2 count)`.
    is_lost = misfit > count + deviations * (1 + (2 * count).sqrt())
    # With this factor on the variances, the squared innovation has its expected size.
    variance_factor = (squares.sum(-1) - count) / variance.sum(-1)
    factor = variance_factor.clamp(1, LARGEST_RESCUE**2).sqrt()
    return factor.where(is_lost, 1)[..., None]


def random_rotations(noise: Tensor) -> Tensor:
    """Return uniformly random rotations of N members that keep their mean and covariance.

    They are `[..., N, N]`, and are made from unit normal `noise` `[..., N - 1, N - 1]` (Sakov and
    Oke 2008).
    """
    Q, R = torch.linalg.qr(noise)
    orthogonal = Q * diagonal(R).sign()[..., None, :]  # these signs make the distribution uniform

    # A Householder reflection swaps the first axis with the direction of the mean, (1, ..., 1). So
    # its other rows span the anomalies, and the rotation acts among those.
    member_count = noise.shape[-1] + 1
    identity = torch.eye(member_count, dtype=noise.dtype, device=noise.device)
    normal = identity[0] - 1 / math.sqrt(member_count)
    contrasts = (identity - 2 * normal[:, None] * normal / (normal @ normal))[1:]
    rotated = (orthogonal.mT @ contrasts).mT.contiguous()  # so that the batch takes one product
    return (rotated @ contrasts).add_(1 / member_count)


def decorrelated(noise: Tensor, values: Tensor) -> Tensor:
    """Return `noise` with no mean over members, and little chance correlation with their `values`.

    The noise is `[S, N, ..., K]` and the values are `[N, ..., n]`. Each of the members' patterns is
    damped in the noise by how strong it is in the values. What remains is scaled back to unit
    variance.
    """
    member_count = len(values)
    anomalies = (values - values.mean(0)).movedim(0, -2)
    gram = anomalies @ anomalies.mT
    mean_variance = diagonal(gram).mean(-1)[..., None, None]
    ridge = WEAK_PATTERN_SHARE * mean_variance + torch.finfo(gram.dtype).tiny

    identity = torch.eye(member_count, dtype=values.dtype, device=values.device)
    centring = identity - 1 / member_count
    mixing = solve(cholesky(gram / ridge + identity), centring)
    mixing = mixing * math.sqrt(member_count - 1) / torch.linalg.matrix_norm(mixing, keepdim=True)

    by_member = noise.movedim((0, 1), (-2, -3))  # [..., N, S, K]
    mixed = (mixing @ by_member.flatten(-2)).view(by_member.shape)
    return mixed.movedim((-2, -3), (0, 1))
