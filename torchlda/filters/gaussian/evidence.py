"""What observations say about the modes, and conditioning on it.

Dividing each displacement by its noise, `σx sqrt(dt)`, gives `y = H z + unit noise`, where `z` is the modes
in real form. That can be kept as its rows, or summed into information. Neither depends on the filter's
state, so both are built for many steps at once.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.bases.base import FieldBasis
from torchlda.core import linalg
from torchlda.core.errors import InputError
from torchlda.core.layout import diagonal, join, times, to_complex, to_real
from torchlda.core.records import Record
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.state import Gaussian
from torchlda.sensors.base import Reading
from torchlda.sensors.linear import LinearSensor


@dataclass(frozen=True)
class Rows(Record):
    """`H` `[..., N, 2M]` and `y` `[..., N]`, both zero where masked. The update costs O(N M² + N³).

    `count` is the number of values seen, and `log_scale` the log of the product of their noises.
    """

    matrix: Tensor
    data: Tensor
    count: Tensor
    log_scale: Tensor

    def summed(self) -> "Information":
        """The same evidence as information."""
        rows, data = self.matrix, self.data
        return Information(rows.mT @ rows, times(rows.mT, data), data.square().sum(-1), self.count, self.log_scale)

    def condition(self, state: Gaussian) -> tuple[Gaussian, Diagnostics]:
        """The Kalman update, `R ← R - (U⁻ᵀ H R)ᵀ (U⁻ᵀ H R)`."""
        cross = self.matrix @ state.covariance
        spread = cross @ self.matrix.mT
        # A row so sharp that rounding error would outweigh its noise is given that error as its noise.
        sharpness = times(self.matrix.square(), diagonal(state.covariance)).detach()
        margin = linalg.margin(state.covariance) + linalg.margin(spread)
        diagonal(spread).add_((margin * sharpness).clamp(min=1))
        root = linalg.cholesky(spread)
        gain = linalg.whiten(root, cross)
        residual = self.data - times(self.matrix, to_real(state.mean))
        innovation = linalg.whiten(root, residual[..., None])[..., 0]

        covariance = (gain.mT @ -gain).add_(state.covariance)
        # Where the subtraction cancels most of a variance, its rounding error could exceed what is left.
        removed = diagonal(state.covariance) - diagonal(covariance)
        diagonal(covariance).add_(margin * removed)
        analysis = Gaussian(state.mean + to_complex(times(gain.mT, innovation)), covariance)
        misfit, volume = innovation.square().sum(-1), linalg.log_determinant(root)
        diagnostics = Diagnostics.gaussian(misfit, volume, self.count, self.log_scale)
        return analysis, diagnostics


@dataclass(frozen=True)
class Information(Record):
    """`Hᵀ H` `[..., 2M, 2M]`, `Hᵀ y` `[..., 2M]` and `yᵀ y`. The update costs O(M³) for any number of rows."""

    matrix: Tensor
    vector: Tensor
    energy: Tensor
    count: Tensor
    log_scale: Tensor

    def condition(self, state: Gaussian) -> tuple[Gaussian, Diagnostics]:
        """The Kalman update, `R ← (R⁻¹ + Hᵀ H)⁻¹`."""
        # Evidence so sharp that its rounding error would outweigh the prior is given just enough more noise.
        sharpness = (diagonal(self.matrix) * diagonal(state.covariance)).detach().amax(-1)
        limit = 16 * linalg.margin(self.matrix)
        weight = (limit * sharpness).clamp(min=1).reciprocal()

        precision, before = linalg.invert(linalg.padded(state.covariance))
        precision = precision.addcmul(weight[..., None, None], self.matrix)
        (covariance, after), mean = linalg.invert(precision), to_real(state.mean)
        residual = self.vector - times(self.matrix, mean)
        shift = times(covariance, weight[..., None] * residual)

        # The next update inverts this covariance. As it nears singular, it is widened to stay within reach.
        conditioning = (diagonal(precision) * diagonal(covariance)).detach().amax(-1, keepdim=True)
        widening = limit * (8 * limit * conditioning).clamp(max=1) * diagonal(covariance).detach()
        covariance = linalg.raised(covariance, widening)

        misfit = weight * (self.energy - (mean * (self.vector + residual) + shift * residual).sum(-1))
        volume = before + after - self.count * weight.log()
        diagnostics = Diagnostics.gaussian(misfit, volume, self.count, self.log_scale)
        return Gaussian(state.mean + to_complex(shift), covariance), diagnostics


def sensor_rows(sensor: LinearSensor, basis: FieldBasis, reading: Reading) -> Rows:
    """Return the evidence of a `reading` about the flow's modes, and then the sensor's nuisance."""
    matrix = sensor.rows(basis, sensor.located(reading.places))
    values = reading.values.shape[-1]
    if matrix.shape[-2:] != (values, 2 * basis.modes):
        raise InputError(
            f"{type(sensor).__name__} gives rows {list(matrix.shape[-2:])}, but each time has "
            f"{values} values, and the flow has {2 * basis.modes}."
        )
    if (nuisance := sensor.nuisance()) is not None:
        if 2 * nuisance.modes != values:
            raise InputError(
                f"The sensor's nuisance has {nuisance.modes} modes, but {values} values need half as many."
            )
        matrix = join([matrix, torch.eye(values, dtype=matrix.dtype, device=matrix.device)])
    weight = reading.weight
    return Rows(matrix * weight[..., None], reading.values * weight, reading.count, reading.log_scale)
