"""What observations say about the modes, and the Kalman filter's update.

Dividing each displacement by its noise, `σx sqrt(dt)`, gives `y = H z + unit noise`, where `z` is
the modes in real form. This evidence can be kept as the rows of `H`, or summed into information.
Neither depends on the filter's state, so both are built for many steps at once.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core import linalg
from torchlda.core.errors import InputError
from torchlda.core.layout import (
    broadcast_cat,
    broadcast_shapes,
    diagonal,
    matvec,
    require,
    to_complex,
    to_real,
)
from torchlda.core.records import Record
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.state import Gaussian
from torchlda.flows.process import Transition
from torchlda.flows.spectral import SpectralFlow
from torchlda.sensors.base import Reading
from torchlda.sensors.linear import LinearSensor

# The information form inverts two matrices in turn, so it allows for this many times the rounding
# error of forming one.
INVERSION_MARGINS = 16
# A covariance is widened in full once its conditioning is within this factor of the most that the
# precision can resolve, and in proportion before that.
SINGULARITY_HEADROOM = 8
# A user's `forward` is compared with its rows on modes of these sizes. Zero shows an offset, and
# the others show a curve or a limit.
TRIAL_SIZES = (0.0, 1.0, -1000.0)


@dataclass(frozen=True)
class ObservationRows(Record):
    """Evidence as N observed values, each with its row of `H`. The update costs O(N M² + N³).

    Attributes:
        matrix: The observation matrix `H`, `[..., N, 2M]`, which is zero in masked rows.
        data: The values `y`, `[..., N]`, which are zero where masked.
        count: How many values were seen, `[...]`.
        log_scale: The log of the product of their noises, `[...]`.
    """

    matrix: Tensor
    data: Tensor
    count: Tensor
    log_scale: Tensor

    def summed(self) -> "Information":
        """Return the same evidence as information."""
        return Information(
            matrix=self.matrix.mT @ self.matrix,
            vector=matvec(self.matrix.mT, self.data),
            sum_of_squares=self.data.square().sum(-1),
            count=self.count,
            log_scale=self.log_scale,
        )

    def condition(self, state: Gaussian) -> tuple[Gaussian, Diagnostics]:
        """Return the belief given this evidence, and the diagnostics, by the Kalman update.

        The textbook's equations are

            S = H R Hᵀ + I          the covariance of the innovation
            K = R Hᵀ S⁻¹            the gain
            μ ← μ + K (y - H μ)
            R ← R - K H R

        With the Cholesky factor `S = Uᵀ U` and `W = U⁻ᵀ H R`, the gain is `K = Wᵀ U⁻ᵀ`, and
        `K H R = Wᵀ W`. So no inverse is formed.
        """
        H = self.matrix
        R = state.covariance

        cross_covariance = H @ R
        S = linalg.symmetric_product(cross_covariance, H.mT)
        # The noise is 1, but a row so sharp that rounding error would outweigh that is given the
        # rounding error as its noise.
        margin = linalg.relative_jitter(R) + linalg.relative_jitter(S)
        sharpness = matvec(H.square(), diagonal(R)).detach()
        diagonal(S).add_((margin * sharpness).clamp(min=1))

        U = linalg.cholesky(S)
        W = linalg.whiten(U, cross_covariance)
        innovation = self.data - matvec(H, to_real(state.mean))
        whitened_innovation = linalg.whiten(U, innovation[..., None])[..., 0]

        covariance = linalg.symmetric_product(W.mT, -W).add_(R)  # R - Wᵀ W, in place
        # Where the subtraction cancels most of a variance, its rounding error could exceed what is
        # left, so that error is added back.
        removed_variance = diagonal(R) - diagonal(covariance)
        diagonal(covariance).add_(margin * removed_variance)
        mean = state.mean + to_complex(matvec(W.mT, whitened_innovation))

        misfit = whitened_innovation.square().sum(-1)
        log_det_S = linalg.log_determinant(U)
        diagnostics = Diagnostics.gaussian(misfit, log_det_S, self.count, self.log_scale)
        return Gaussian(mean, covariance), diagnostics


@dataclass(frozen=True)
class Information(Record):
    """Evidence that is summed over its rows. The update costs O(M³), however many rows there were.

    Attributes:
        matrix: The information matrix `Hᵀ H`, `[..., 2M, 2M]`.
        vector: The information vector `Hᵀ y`, `[..., 2M]`.
        sum_of_squares: The number `yᵀ y`, `[...]`, which only the diagnostics need.
        count: How many values were seen, `[...]`.
        log_scale: The log of the product of their noises, `[...]`.
    """

    matrix: Tensor
    vector: Tensor
    sum_of_squares: Tensor
    count: Tensor
    log_scale: Tensor

    def condition(self, state: Gaussian) -> tuple[Gaussian, Diagnostics]:
        """Return the belief given this evidence, and the diagnostics, by the Kalman update.

        In information form, the textbook's equations are

            R ← (R⁻¹ + Hᵀ H)⁻¹
            μ ← μ + R Hᵀ (y - H μ)      with the new R
        """
        rounding = INVERSION_MARGINS * linalg.relative_jitter(self.matrix)
        weight = self._weight(state.covariance, rounding)

        prior_precision, log_det_prior = linalg.invert(linalg.with_jitter(state.covariance))
        precision = prior_precision.addcmul(weight[..., None, None], self.matrix)
        covariance, log_det_precision = linalg.invert(precision)

        prior_mean = to_real(state.mean)
        projected_innovation = self.vector - matvec(self.matrix, prior_mean)  # Hᵀ (y - H μ)
        increment = matvec(covariance, weight[..., None] * projected_innovation)
        covariance = _kept_invertible(covariance, precision, rounding)

        # By Woodbury's identity, the misfit is |y - H μ|² less the part that the increment
        # explains. By the determinant lemma, det S is det R times the new precision's determinant.
        explained_by_prior = prior_mean * (self.vector + projected_innovation)
        explained_by_increment = increment * projected_innovation
        explained = (explained_by_prior + explained_by_increment).sum(-1)
        misfit = weight * (self.sum_of_squares - explained)
        log_det_S = log_det_prior + log_det_precision - self.count * weight.log()
        diagnostics = Diagnostics.gaussian(misfit, log_det_S, self.count, self.log_scale)
        return Gaussian(state.mean + to_complex(increment), covariance), diagnostics

    def _weight(self, prior_covariance: Tensor, rounding: float) -> Tensor:
        """Return the factor on this evidence, `[...]`, which is ordinarily 1.

        Evidence so sharp that its rounding error would outweigh the prior is given just enough more
        noise to prevent that.
        """
        sharpness = (diagonal(self.matrix) * diagonal(prior_covariance)).detach().amax(-1)
        return (rounding * sharpness).clamp(min=1).reciprocal()


Evidence = ObservationRows | Information  # either form has the method `condition`


@dataclass(frozen=True)
class Window(Record):
    """All that the filter needs for one window: a forecast, the evidence and another forecast.

    Attributes:
        lead: The transition from the window's start to the time of the evidence, or None if no
            time passes.
        evidence: What was observed in the window.
        trail: The transition from there to the window's end, or None if no time passes.
    """

    lead: Transition | None
    evidence: Evidence
    trail: Transition | None


def _kept_invertible(covariance: Tensor, precision: Tensor, rounding: float) -> Tensor:
    """Return a covariance that is widened as it nears singular, for the next update to invert."""
    # This is 1 for independent values, and grows as some of them determine another.
    conditioning = (diagonal(precision) * diagonal(covariance)).detach().amax(-1, keepdim=True)
    nearness = (SINGULARITY_HEADROOM * rounding * conditioning).clamp(max=1)
    return linalg.add_to_diagonal(covariance, rounding * nearness * diagonal(covariance).detach())


def sensor_rows(sensor: LinearSensor, flow: SpectralFlow, reading: Reading) -> ObservationRows:
    """Return the evidence of a `reading` about the flow's modes, and then the sensor's nuisance."""
    basis = flow.basis
    matrix = sensor.rows_at(basis, reading.places)
    value_count = reading.values.shape[-1]
    if matrix.shape[-2:] != (value_count, 2 * basis.modes):
        raise InputError(
            f"{type(sensor).__name__} gives rows {list(matrix.shape[-2:])}, but each time has "
            f"{value_count} values, and the flow has {2 * basis.modes}."
        )
    if not sensor.follows_rows():
        _require_forward_to_match(sensor, flow, matrix, reading)
    if sensor.nuisance() is not None:
        matrix = broadcast_cat([matrix, sensor.nuisance_rows(value_count).to(matrix)])

    return ObservationRows(
        matrix=reading.whitened_rows(matrix),
        data=reading.whitened(reading.values),
        count=reading.count,
        log_scale=reading.log_scale,
    )


@torch.no_grad()
def _require_forward_to_match(
    sensor: LinearSensor, flow: SpectralFlow, matrix: Tensor, reading: Reading
) -> None:
    """Refuse a sensor whose own `forward` is not its rows `matrix` times the modes."""
    generator = torch.Generator().manual_seed(0)
    direction = torch.randn(matrix.shape[-1], generator=generator).to(matrix)
    leading = broadcast_shapes(reading.weight.shape[:-1], matrix.shape[:-2])
    tolerance = torch.finfo(matrix.dtype).eps ** 0.5
    for size in TRIAL_SIZES:
        modes = (size * direction).expand(*leading, -1)
        values = sensor(flow, to_complex(modes), reading.places)
        expected = matvec(matrix, modes)
        message = (
            f"The `forward` of {type(sensor).__name__}, with its parts and hooks, does not give "
            "its `rows` times the modes, and a closed-form filter uses only the rows. "
            "Make the change in `rows`, or use an ensemble filter."
        )
        if values.shape != expected.shape:
            raise InputError(message)
        scale = matvec(matrix.abs(), modes.abs()).amax(-1, keepdim=True)
        require((values - expected).abs() <= tolerance * scale, message)
