"""The Kalman update of an ensemble, in the smaller of ensemble space and observation space.

Each of the N members is a column. With measurements `y`, their error covariance `R`, and the
sensor `H`, the notation is:

    X = x - mean x                                    [..., m, N]    anomalies of m state values
    Y = R^(-1/2) (H(x) - mean H(x)) / sqrt(N - 1)     [..., P, N]    anomalies of the predictions
    d = R^(-1/2) (y - mean H(x)) / sqrt(N - 1)        [..., P, 1]    the innovation

The analysis moves the mean by `K d`. The Kalman gain `K` has two equal forms:

    K = X Yᵀ (I + Y Yᵀ)⁻¹    in observation space, where a P × P matrix is inverted
      = X (I + Yᵀ Y)⁻¹ Yᵀ    in ensemble space, where an N × N matrix is inverted
"""

import math

import torch
from torch import Tensor

from torchlda.core.linalg import add_to_diagonal, cholesky, log_determinant, solve
from torchlda.core.transforms import is_transformed
from torchlda.filters.base import Diagnostics
from torchlda.filters.ensemble.roots import divide_by_one_plus, inverse_root
from torchlda.sensors.base import Reading

Update = tuple[Tensor, Tensor]  # the increment of the mean, and the analysis anomalies

# The rounding error of `Yᵀ Y` may be this share of the identity that it is added to.
ROUNDING_SHARE = 0.02


def largest_trace(dtype: torch.dtype) -> float:
    """Return the largest trace of `Yᵀ Y` whose rounding error is small beside `I`."""
    return ROUNDING_SHARE / torch.finfo(dtype).eps


def needs_softening(bound: float, size: int, dtype: torch.dtype) -> bool:
    """Return whether a Gram matrix whose Frobenius norm is `bound` may be over `largest_trace`."""
    return not bound * math.sqrt(size) < largest_trace(dtype)  # this is also true for NaN


def softening_factor(Y: Tensor) -> Tensor:
    """Return a factor on each row of `Y`, `[..., P, 1]`, that keeps its update within precision.

    It is usually 1. A factor under 1 gives a measurement more error. The sharpest measurements are
    cut to one level, at which the trace of `Yᵀ Y` is `largest_trace`, and the rest are untouched.
    """
    sharpness = Y.detach().square().sum(-1, keepdim=True)  # each row's part of the trace
    ascending = sharpness.sort(-2).values
    # If the cut starts at a row, that row and the sharper ones share what the others leave.
    rows_cut = torch.arange(Y.shape[-2], 0, -1, device=Y.device)[:, None]
    trace_of_uncut = ascending.cumsum(-2) - ascending
    level = ((largest_trace(Y.dtype) - trace_of_uncut) / rows_cut).amax(-2, keepdim=True)
    return (level / sharpness).clamp(max=1).sqrt()


class KalmanGain:
    """The Kalman gain for the anomalies `Y`, held as one Cholesky factor.

    The factor is that of `I + Y Yᵀ` or of `I + Yᵀ Y`, whichever is smaller.
    """

    def __init__(self, Y: Tensor) -> None:
        self.Y = Y
        self.in_observation_space = Y.shape[-2] < Y.shape[-1]
        gram = Y @ Y.mT if self.in_observation_space else Y.mT @ Y
        self.factor = cholesky(add_to_diagonal(gram, Y.new_ones(())))

    def apply(self, X: Tensor, residuals: Tensor) -> Tensor:
        """Return `K residuals`, `[..., m, r]`, for `residuals` `[..., P, r]` and anomalies `X`."""
        if self.in_observation_space:
            K = solve(self.factor, self.Y @ X.mT).mT
            return K @ residuals
        weights = solve(self.factor, self.Y.mT @ residuals)
        return X @ weights

    def likelihood_terms(self, innovation: Tensor) -> tuple[Tensor, Tensor]:
        """Return the misfit `vᵀ S⁻¹ v` and `log det S`, for the `innovation` `v`, `[..., P]`.

        The innovation is divided by its errors, so its covariance is `S = I + Y Yᵀ`.
        """
        v = innovation[..., None]
        if self.in_observation_space:
            misfit = (v * solve(self.factor, v)).sum((-2, -1))
        else:
            # The same misfit is the least value of |v - Y w|² + |w|², which these weights attain.
            weights = solve(self.factor, self.Y.mT @ v)
            residual = v - self.Y @ weights
            misfit = residual.square().sum((-2, -1)) + weights.square().sum((-2, -1))
        return misfit, log_determinant(self.factor)


def forecast_diagnostics(anomalies: Tensor, innovation: Tensor, reading: Reading) -> Diagnostics:
    """Return the diagnostics of a Gaussian forecast that has the ensemble's covariance.

    The predictions' `anomalies` `[N, ..., P]` and the `innovation` `[..., P]` are divided by the
    errors of the `reading`.
    """
    Y = anomalies.movedim(0, -1) / math.sqrt(len(anomalies) - 1)
    softening = softening_factor(Y)
    misfit, volume = KalmanGain(Y * softening).likelihood_terms(innovation * softening[..., 0])
    log_scale = reading.log_scale - softening.log().sum((-2, -1))
    return Diagnostics.gaussian(misfit, volume, reading.count, log_scale)


def marginal_diagnostics(Y: Tensor, innovation: Tensor, reading: Reading) -> Diagnostics:
    """Return the diagnostics of a forecast that takes the measured values to be independent.

    They suit a filter that localises, since that distrusts the ensemble's correlations. `Y` is
    `[..., P, N]`: the whitened anomalies of the predictions, divided by `√(N - 1)`.
    """
    variance = torch.linalg.vecdot(Y, Y).add_(1)  # the diagonal of I + Y Yᵀ
    misfit = torch.linalg.vecdot(innovation, innovation / variance)
    log_volume = variance.log().sum(-1)
    return Diagnostics.gaussian(misfit, log_volume, reading.count, reading.log_scale)


def square_root_update(X: Tensor, Y_and_d: Tensor) -> Update:
    """Return the increment of the mean `K d`, and the analysis anomalies `X (I + Yᵀ Y)^(-1/2)`.

    `X` is `[B, m, N]`, for a batch of B. `Y` and `d` come side by side, as `[B, P, N + 1]`, so
    that one product serves both. The increment is `[B, m, 1]`.
    """
    in_observation_space = Y_and_d.shape[-2] < X.shape[-1]
    limit = largest_trace(X.dtype)

    # A CPU reads a tight bound on the eigenvalues at no cost, which saves iterations and usually
    # shows that no softening is needed. Any other device would have to be waited for, and neither
    # `vmap` nor the compiler lets a value be read.
    may_read = X.is_cpu and not (is_transformed() or torch.compiler.is_compiling())
    softens = True
    bound = limit
    if may_read:
        gram, d_row = _gram_and_innovation(Y_and_d, in_observation_space)
        bound = _eigenvalue_bound(gram)
        softens = needs_softening(bound, gram.shape[-1], X.dtype)
    if softens:
        Y_and_d = Y_and_d * softening_factor(Y_and_d[..., :-1])
        gram, d_row = _gram_and_innovation(Y_and_d, in_observation_space)
        if may_read:
            bound = _eigenvalue_bound(gram)
    if not bound < limit:  # this also replaces NaN
        bound = limit

    Z = inverse_root(gram, bound)
    if in_observation_space:
        return _update_in_observation_space(X, Y_and_d[..., :-1], d_row, Z, bound)
    return update_in_ensemble_space(X, d_row, Z)


def _gram_and_innovation(Y_and_d: Tensor, in_observation_space: bool) -> tuple[Tensor, Tensor]:
    """Return `Y Yᵀ` and `dᵀ` in observation space, or `Yᵀ Y` and `dᵀ Y` in ensemble space."""
    Y, d = Y_and_d.tensor_split([-1], -1)
    if in_observation_space:
        return Y.bmm(Y.mT), d.mT
    Yt_Y, dt_Y = Y_and_d.mT.bmm(Y).tensor_split([-1], -2)
    return Yt_Y, dt_Y


def _eigenvalue_bound(gram: Tensor) -> float:
    """Return the largest Frobenius norm in a batch of matrices, which no eigenvalue exceeds."""
    return float(torch.linalg.vector_norm(gram.detach(), dim=(1, 2)).max())


def update_in_ensemble_space(X: Tensor, dt_Y: Tensor, Z: Tensor) -> Update:
    """Return `K d = (X Z) (dᵀ Y Z)ᵀ` and the anomalies `X Z`, where `Z = (I + Yᵀ Y)^(-1/2)`."""
    X_analysis, dt_Y_Z = torch.cat([X, dt_Y], -2).bmm(Z).tensor_split([-1], -2)
    increment = (X_analysis * dt_Y_Z).sum(-1, keepdim=True)
    return increment, X_analysis


def _update_in_observation_space(
    X: Tensor, Y: Tensor, d_row: Tensor, Z: Tensor, bound: float
) -> Update:
    """Return `K d = (X Yᵀ Z) (dᵀ Z)ᵀ` and the anomalies, where `Z = (I + Y Yᵀ)^(-1/2)`.

    The anomalies are `X - K̃ Y`, with the reduced gain `K̃ = X Yᵀ Z (I + Z)⁻¹ Z`. They are the same
    as in ensemble space, because `(I + Yᵀ Y)^(-1/2) = I - Yᵀ Z (I + Z)⁻¹ Z Y`.
    """
    X_Yt_Z, dt_Z = torch.cat([X.bmm(Y.mT), d_row], -2).bmm(Z).tensor_split([-1], -2)
    increment = (X_Yt_Z * dt_Z).sum(-1, keepdim=True)
    reduced_gain = divide_by_one_plus(X_Yt_Z, Z, bound).bmm(Z)
    return increment, torch.baddbmm(X, reduced_gain, Y, alpha=-1)
