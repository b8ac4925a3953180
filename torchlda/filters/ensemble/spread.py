"""Keeping an ensemble's spread healthy: inflation, rescue, rotation, and the choice of its noise."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlda.core.layout import diagonal
from torchlda.core.linalg import cholesky, solve

WIDEST = 4.0  # the most that one rescue widens an ensemble, so that one wild measurement cannot wreck it
WEAK = 0.3  # noise keeps to the members' patterns that have less than this share of the mean variance


def inflation_factor(
    before: Tensor, after: Tensor, observed: Tensor, inflation: Tensor, relaxation: Tensor | None
) -> Tensor:
    """What to multiply the analysis anomalies `after` `[..., G, m, N]` by, given the forecast's, `before`.

    `observed` `[..., G]` is from 0, at a site that no measurement reaches, to 1. Inflation acts only that far:
    where nothing pulls the members together, it would push them apart for ever.
    """
    factor = inflation.pow(observed)[..., None, None]
    if relaxation is None:
        return factor
    prior, posterior = (x.square().sum(-1, keepdim=True) for x in (before, after))
    varies = posterior > torch.finfo(after.dtype).tiny ** 0.5
    ratio = (prior.where(varies, 1) / posterior.where(varies, 1)).sqrt()
    return factor * (1 + relaxation[..., None, None] * (ratio - 1))


def rescue_factor(variance: Tensor, gap: Tensor, count: Tensor, deviations: float = 5) -> Tensor:
    """What to multiply the forecast's anomalies by, `[..., 1]`: 1, unless the misfit is `deviations` too large.

    The predictions' `variance` and the innovation `gap`, both `[..., P]`, are in units of error.
    """
    variance, square = variance.detach(), gap.detach().square()
    lost = (square / (1 + variance)).sum(-1) > count + deviations * (1 + (2 * count).sqrt())
    needed = (square.sum(-1) - count) / variance.sum(-1)
    return needed.clamp(1, WIDEST**2).sqrt().where(lost, 1)[..., None]


def rotations(noise: Tensor) -> Tensor:
    """From unit normal `noise` `[..., N - 1, N - 1]`, uniformly random rotations of N members.

    They are `[..., N, N]`, and keep their mean and covariance (Sakov and Oke 2008).
    """
    q, r = torch.linalg.qr(noise)
    turn = pad(q * diagonal(r).sign()[..., None, :], (1, 0, 1, 0))
    turn[..., 0, 0].fill_(1)
    eye = torch.eye(turn.shape[-1], dtype=noise.dtype, device=noise.device)
    normal = eye[0] - 1 / math.sqrt(len(eye))  # the mirror that swaps the first axis with the mean's
    mirror = eye - 2 * normal[:, None] * normal / (normal @ normal)
    return mirror @ turn @ mirror


def decorrelated(noise: Tensor, values: Tensor) -> Tensor:
    """`noise` `[S, N, ..., K]` with no mean over members, and little chance correlation with `values` `[N, ..., n]`.

    Each of the members' patterns is damped in the noise by how strong it is in the values. What remains is scaled
    back to unit variance.
    """
    members, anomalies = len(values), (values - values.mean(0)).movedim(0, -2)
    gram, eye = anomalies @ anomalies.mT, torch.eye(len(values), dtype=values.dtype, device=values.device)
    ridge = WEAK * diagonal(gram).mean(-1)[..., None, None] + torch.finfo(gram.dtype).tiny
    mixing = solve(cholesky(gram / ridge + eye), eye - 1 / members)
    mixing = mixing * math.sqrt(members - 1) / torch.linalg.matrix_norm(mixing, keepdim=True)
    columns = noise.movedim((0, 1), (-2, -3))
    return (mixing @ columns.flatten(-2)).view(columns.shape).movedim((-2, -3), (0, 1))
