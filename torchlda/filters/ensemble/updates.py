"""The Kalman update of an ensemble, in the smaller of ensemble and observation space.

Members are last. `X` `[..., m, N]` holds the anomalies of m values of the state. `Y` `[..., P, N]` holds those of
the P predicted measurements and `d` `[..., 1, P]` the innovation, both over their errors and over `sqrt(N - 1)`.
The Kalman gain is then `X Yᵀ (I + Y Yᵀ)⁻¹ = X (I + Yᵀ Y)⁻¹ Yᵀ`.
"""

import math

import torch
from torch import Tensor

from torchlda.core.linalg import cholesky, log_determinant, raised, solve
from torchlda.filters.ensemble.roots import inverse_root, over_one_plus


def sharpest(dtype: torch.dtype) -> float:
    """The largest trace of `Yᵀ Y` whose rounding error is small beside `I`."""
    return 0.02 / torch.finfo(dtype).eps


def softening(Y: Tensor) -> Tensor:
    """What to multiply each row of `Y` by, `[..., P, 1]`, for this precision to hold their update: usually 1.

    A factor under 1 gives a measurement more error. The sharpest are cut to one level, and the rest are untouched.
    """
    sharpness = Y.detach().square().sum(-1, keepdim=True)
    rising, ranks = sharpness.sort(-2).values, torch.arange(Y.shape[-2], 0, -1, device=Y.device)[:, None]
    level = ((sharpest(Y.dtype) - (rising.cumsum(-2) - rising)) / ranks).amax(-2, keepdim=True)
    return (level / sharpness).clamp(max=1).sqrt()


def square_root_update(X: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor]:
    """The mean's change `[B, m, 1]` and the anomalies `X (I + Yᵀ Y)^(-1/2)`, given `[Y, dᵀ]` as `[B, P, N + 1]`."""
    few, limit = evidence.shape[-2] < X.shape[-1], sharpest(X.dtype)

    def products() -> tuple[Tensor, Tensor, float]:
        Y, d = evidence.tensor_split([-1], -1)
        gram, rest = (Y.bmm(Y.mT), d.mT) if few else evidence.mT.bmm(Y).tensor_split([-1], -2)
        # A CPU reads a tight bound on the eigenvalues at no cost, which saves iterations.
        return gram, rest, float(torch.linalg.vector_norm(gram.detach(), dim=(1, 2)).max()) if X.is_cpu else limit

    gram, rest, bound = products() if X.is_cpu else (X, X, limit)
    if not bound * math.sqrt(gram.shape[-1]) < limit:
        evidence = evidence * softening(evidence[..., :-1])
        gram, rest, bound = products()
    Z = inverse_root(gram, bound := bound if bound < limit else limit)
    if not few:
        anomalies, weights = torch.cat([X, rest], -2).bmm(Z).tensor_split([-1], -2)
        return (anomalies * weights).sum(-1, keepdim=True), anomalies
    # With Z = (I + Y Yᵀ)^(-1/2), the same root is I - Yᵀ Z (I + Z)⁻¹ Z Y.
    Y = evidence[..., :-1]
    cross, gap = torch.cat([X.bmm(Y.mT), rest], -2).bmm(Z).tensor_split([-1], -2)
    return (cross * gap).sum(-1, keepdim=True), torch.baddbmm(X, over_one_plus(cross, Z, bound).bmm(Z), Y, alpha=-1)


class Gain:
    """The Kalman gain for the anomalies `Y`, as one Cholesky factor."""

    def __init__(self, Y: Tensor) -> None:
        self.Y, self.few = Y, Y.shape[-2] < Y.shape[-1]
        self.upper = cholesky(raised(Y @ Y.mT if self.few else Y.mT @ Y, Y.new_ones(())))

    def __call__(self, X: Tensor, residuals: Tensor) -> Tensor:
        """The changes `[..., m, r]` that `residuals` `[..., P, r]` call for."""
        if self.few:
            return solve(self.upper, self.Y @ X.mT).mT @ residuals
        return X @ solve(self.upper, self.Y.mT @ residuals)

    def evidence(self, gap: Tensor) -> tuple[Tensor, Tensor]:
        """`gapᵀ S⁻¹ gap` and `log det S`, where `S` is the covariance of `gap` `[..., P]`."""
        gap = gap[..., None]
        if self.few:
            misfit = (gap * solve(self.upper, gap)).sum((-2, -1))
        else:
            weights = solve(self.upper, self.Y.mT @ gap)
            misfit = (gap - self.Y @ weights).square().sum((-2, -1)) + weights.square().sum((-2, -1))
        return misfit, log_determinant(self.upper)
