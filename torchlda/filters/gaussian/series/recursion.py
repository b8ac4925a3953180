"""The bare Kalman recursion, for n real values whose transitions are diagonal.

Every tensor has one axis for the batch, B. A vector is a row. An ordinary mean is one row, and
`segments` uses K rows, which the same equations serve.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor
from torch.nn.functional import pad

from torchlda.core.layout import diagonal
from torchlda.core.linalg import factor_and_whiten
from torchlda.core.records import Record
from torchlda.core.stacks import joined


@dataclass(frozen=True)
class RealBelief(Record):
    """A mean `μ`, `[B, K, n]`, and a covariance `R`, `[B, n, n]`."""

    mean: Tensor
    covariance: Tensor


@dataclass(frozen=True)
class Fit(Record):
    """What a window's innovation gives to the likelihood.

    Attributes:
        misfit: The squared innovation, in units of its covariance `S`, `[B, K, K]`.
        log_pivots: The logs of a Cholesky factor's diagonal, whose sum is half of `log det S`.
    """

    misfit: Tensor
    log_pivots: Tensor


class RealEvidence(Record, ABC):
    """Evidence `y = H z + unit noise` about the n values `z`."""

    @abstractmethod
    def update(self, forecast: RealBelief) -> tuple[RealBelief, Fit]:
        """Return the belief given this evidence, and how well the `forecast` fitted it."""

    @abstractmethod
    def information(self) -> "RealInformation":
        """Return the same evidence as information."""

    @abstractmethod
    def precision_gained(self) -> Tensor:
        """Return the diagonal of `Hᵀ H`, `[B, n]`."""

    @abstractmethod
    def below_zeros(self, count: int) -> Self:
        """Return the evidence for a mean that has `count` more rows first, whose data are zero."""


@dataclass(frozen=True)
class RealRows(RealEvidence):
    """The observation matrix `H`, `[B, N, n]`, and the values `y`, `[B, K, N]`."""

    matrix: Tensor
    data: Tensor

    def update(self, forecast: RealBelief) -> tuple[RealBelief, Fit]:
        """Take the update of `ObservationRows.condition`."""
        H = self.matrix
        R = forecast.covariance
        H_transposed = H.mT

        cross_covariance = H.bmm(R)
        S = cross_covariance.bmm(H_transposed)
        diagonal(S).add_(1)
        innovation = self.data.baddbmm(forecast.mean, H_transposed, alpha=-1)
        U, W, whitened = factor_and_whiten(S, cross_covariance, innovation.mT)

        whitened_innovation = whitened.mT
        mean = forecast.mean.baddbmm(whitened_innovation, W)
        covariance = R.baddbmm(W.mT, W, alpha=-1)
        misfit = whitened_innovation.bmm(whitened)
        return RealBelief(mean, covariance), Fit(misfit, log_pivots=diagonal(U).log())

    def information(self) -> "RealInformation":
        H = self.matrix
        return RealInformation(H.mT @ H, self.data @ H, self.data @ self.data.mT)

    def precision_gained(self) -> Tensor:
        return self.matrix.square().sum(-2)

    def below_zeros(self, count: int) -> Self:
        return replace(self, data=rows_below_zeros(self.data, count))


@dataclass(frozen=True)
class RealInformation(RealEvidence):
    """The sums `J = Hᵀ H`, `[B, n, n]`, and `h = Hᵀ y`, `[B, K, n]`, and `yᵀ y`, `[B, 1, 1]`."""

    matrix: Tensor
    vector: Tensor
    sum_of_squares: Tensor

    def update(self, forecast: RealBelief) -> tuple[RealBelief, Fit]:
        """Take the update of `Information.condition`, without inverting the covariance.

        With its factor `R = Uᵀ U`, the new covariance `(R⁻¹ + J)⁻¹` is `Uᵀ (I + U J Uᵀ)⁻¹ U`.
        """
        J = self.matrix
        (U,) = factor_and_whiten(forecast.covariance)
        relative_precision = U.bmm(J).bmm(U.mT)
        diagonal(relative_precision).add_(1)
        V, root = factor_and_whiten(relative_precision, U)
        covariance = root.mT.bmm(root)

        projected_innovation = self.vector.baddbmm(forecast.mean, J, alpha=-1)  # Hᵀ (y - H μ)
        mean = forecast.mean.baddbmm(projected_innovation, covariance)
        misfit = self.sum_of_squares.baddbmm(forecast.mean, self.vector.mT, alpha=-1)
        misfit = misfit.baddbmm(projected_innovation, mean.mT, alpha=-1)
        return RealBelief(mean, covariance), Fit(misfit, log_pivots=diagonal(V).log())

    def information(self) -> "RealInformation":
        return self

    def precision_gained(self) -> Tensor:
        return diagonal(self.matrix)

    def below_zeros(self, count: int) -> Self:
        sum_of_squares = pad(self.sum_of_squares, [count, 0, count, 0])
        vector = rows_below_zeros(self.vector, count)
        return replace(self, vector=vector, sum_of_squares=sum_of_squares)


@dataclass(frozen=True)
class RealWindow(Record):
    """A transition `z ← F z + offset + noise of covariance Q`, and the evidence that follows it.

    Attributes:
        factor: The diagonal of `F`, `[B, 1, n]`.
        offset: What the forcing adds, `[B, K, n]`.
        variance: The diagonal of `Q`, `[B, n]`.
        evidence: What is then observed.
    """

    factor: Tensor
    offset: Tensor
    variance: Tensor
    evidence: RealEvidence


def kalman_step(
    belief: RealBelief, window: RealWindow, gain_factor: float = 1.0
) -> tuple[RealBelief, Fit]:
    """Predict and then update. The mean's increment is multiplied by `gain_factor`."""
    mean = window.offset.addcmul(window.factor, belief.mean)
    covariance = (belief.covariance * window.factor).mul_(window.factor.mT)
    diagonal(covariance).add_(window.variance)

    analysis, fit = window.evidence.update(RealBelief(mean, covariance))
    if gain_factor != 1:
        analysis = RealBelief(mean.lerp(analysis.mean, gain_factor), analysis.covariance)
    return analysis, fit


def filter_in_turn(
    belief: RealBelief, windows: Iterable[RealWindow], gain_factor: float = 1.0
) -> tuple[RealBelief, Fit]:
    """Return the belief after each of T `windows`, and the fit of each, `[T, B, ...]`."""
    beliefs = []
    fits = []
    for window in windows:
        belief, fit = kalman_step(belief, window, gain_factor)
        beliefs.append(belief)
        fits.append(fit)
    return joined([beliefs]), joined([fits])


def rows_below_zeros(rows: Tensor, count: int) -> Tensor:
    """Return `rows` with `count` rows of zeros above them."""
    return pad(rows, [0, 0, count, 0])
