"""A Gaussian belief about complex modes, and its forecast."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.layout import diagonal, to_complex, to_real, twice
from torchlda.core.linalg import margin, symmetrised
from torchlda.core.records import Record
from torchlda.flows.process import Moments, Transition


@dataclass(frozen=True)
class Gaussian(Record):
    """The state of the conditional-Gaussian filter.

    Attributes:
        mean: `μ`, complex `[..., M]`.
        covariance: `R` in real form, `[..., 2M, 2M]`, over `(Re û₁, Im û₁, Re û₂, ...)`.
    """

    mean: Tensor
    covariance: Tensor

    @staticmethod
    def independent(moments: Moments) -> "Gaussian":
        """Independent modes, each with its variance shared equally by its two parts."""
        return Gaussian(moments.mean, torch.diag_embed(twice(moments.variance / 2)))

    @property
    def variance(self) -> Tensor:
        """`E|û - μ|²` for each mode, `[..., M]`."""
        return diagonal(self.covariance).unflatten(-1, (-1, 2)).sum(-1)


def covariance_of(belief: Gaussian | Moments, modes: int) -> Tensor:
    """The covariance of the first `modes` modes in real form; of independent ones, its diagonal as `[..., 2M, 1]`."""
    if isinstance(belief, Gaussian):
        return belief.covariance[..., : 2 * modes, : 2 * modes]
    return twice(belief.variance[..., :modes] / 2)[..., None]


def multiply(rows: Tensor, factor: Tensor) -> Tensor:
    """`rows Fᵀ`, where `F` is the real form of multiplying each mode by `factor` `[..., M]`."""
    if factor.is_complex():
        return to_real(to_complex(rows) * factor[..., None, :])
    return rows * twice(factor)[..., None, :]


def sandwich(matrix: Tensor, factor: Tensor) -> Tensor:
    """`F matrix Fᵀ`, exactly symmetric."""
    if factor.is_complex():
        return symmetrised(multiply(multiply(matrix, factor).mT, factor))
    scale = twice(factor)
    square = scale.unsqueeze(-1) * scale.unsqueeze(-2)
    return square.mul_(matrix) if square.shape == matrix.shape else square * matrix


def predict(state: Gaussian, transition: Transition) -> Gaussian:
    """The belief after `transition`."""
    covariance = sandwich(state.covariance, transition.factor)
    variance = diagonal(covariance)
    variance.add_(twice(transition.variance).mul_(0.5).maximum(margin(covariance) * variance.detach()))
    return Gaussian(transition.offset.addcmul(transition.factor, state.mean), covariance)
