"""The Kalman update of an ensemble, in the smaller of ensemble and observation space.

Members are last. `X` `[..., m, N]` holds the anomalies of m values of the state. `Y` `[..., P, N]` holds those of
the P predicted measurements and `d` `[..., 1, P]` the innovation, both over their errors and over `sqrt(N - 1)`.
The Kalman gain is then `X Yᵀ (I + Y Yᵀ)⁻¹ = X (I + Yᵀ Y)⁻¹ Yᵀ`.
"""

import torch
from torch import Tensor

from torchlda.filters.ensemble.roots import inverse_root, over_one_plus, tempering
from torchlda.filters.linalg import cholesky, log_determinant, raised, solve


def square_root_update(X: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor]:
    """The mean's change `[B, m, 1]` and the anomalies `X (I + Yᵀ Y)^(-1/2)`, given `[Y, dᵀ]` as `[B, P, N + 1]`."""
    if evidence.shape[-2] >= X.shape[-1]:
        products = evidence.mT.bmm(evidence)[..., :-1]
        share, bound = tempering(products[:, :-1])
        gram, projection = (products if share is None else products * share).tensor_split([-1], -2)
        anomalies, weights = torch.cat([X, projection], -2).bmm(inverse_root(gram, bound)).tensor_split([-1], -2)
        return (anomalies * weights).sum(-1, keepdim=True), anomalies
    # With Z = (I + Y Yᵀ)^(-1/2), the same root is I - Yᵀ Z (I + Z)⁻¹ Z Y.
    Y, d = evidence.tensor_split([-1], -1)
    gram, cross = Y.bmm(Y.mT), X.bmm(Y.mT)
    share, bound = tempering(gram)
    gram, cross = (gram, cross) if share is None else (gram * share, cross * share)
    Z = inverse_root(gram, bound)
    cross, gap = torch.cat([cross, d.mT], -2).bmm(Z).tensor_split([-1], -2)
    return (cross * gap).sum(-1, keepdim=True), torch.baddbmm(X, over_one_plus(cross, Z, bound).bmm(Z), Y, alpha=-1)


class Gain:
    """The Kalman gain for the anomalies `Y`, as one Cholesky factor."""

    def __init__(self, Y: Tensor) -> None:
        self.Y, self.few = Y, Y.shape[-2] < Y.shape[-1]
        gram = Y @ Y.mT if self.few else Y.mT @ Y
        share = tempering(gram)[0]
        self.share = gram.new_ones(1, 1) if share is None else share
        self.upper = cholesky(raised(gram * self.share, gram.new_ones(())))

    def __call__(self, X: Tensor, residuals: Tensor) -> Tensor:
        """The changes `[..., m, r]` that `residuals` `[..., P, r]` call for."""
        if self.few:
            return solve(self.upper, self.Y @ X.mT).mT @ residuals * self.share
        return X @ solve(self.upper, self.Y.mT @ residuals * self.share)

    def evidence(self, gap: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """`gapᵀ S⁻¹ gap` and `log det S`, where `S` is the covariance of the `count` values in `gap` `[..., P]`."""
        gap, share = gap[..., None], self.share[..., 0, 0]
        if self.few:
            misfit = share * (gap * solve(self.upper, gap)).sum((-2, -1))
        else:
            weights = solve(self.upper, self.Y.mT @ gap * self.share)
            misfit = share * (gap - self.Y @ weights).square().sum((-2, -1)) + weights.square().sum((-2, -1))
        return misfit, log_determinant(self.upper) - count * share.log()
