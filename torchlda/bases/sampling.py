"""The velocity at fixed points as a linear map `H` of the modes, which needs no M × M array."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.core.layout import exp_i, to_complex, to_real
from torchlda.core.records import Record

# Up to this many modes, `H` is a plain matrix. With more, it is applied one axis at a time.
MOST_DENSE_MODES = 150


class Sampling(Record, ABC):
    """The observation operator `H`, from modes to velocities at points, and its transpose.

    Modes are complex `[..., 1, M]`. Values are real `[..., 1, 2N]`: all the `u`, then all the `v`.
    """

    @staticmethod
    def at(basis: Basis, points: Tensor, scale: Tensor) -> "Sampling":
        """Return the operators for a series of `points` `[T, ..., N, 2]`.

        Each point's velocity is multiplied by its `scale`, `[T, ..., N]`.
        """
        if basis.modes <= MOST_DENSE_MODES:
            matrix = basis.matrix(points) * scale[..., None, None]
            return _Dense(matrix.transpose(-3, -2).flatten(-3, -2))

        lowest_x, lowest_y = basis.lowest
        kx = torch.arange(lowest_x, basis.reach[0] + 1, device=scale.device)
        ky = torch.arange(lowest_y, basis.reach[1] + 1, device=scale.device)
        index = (basis.wavenumbers[:, 1] - lowest_y) * len(kx) + basis.wavenumbers[:, 0] - lowest_x
        angles = basis.angles(points)[..., None, :, :]
        waves_x = exp_i(kx[:, None] * angles[..., 0])
        waves_y = exp_i(ky[:, None] * angles[..., 1]) * scale[..., None, :]
        weights = 2 * basis.polarisation.mT.contiguous()
        # Every tensor of a record must have the axis of time, to be divided along it.
        steps = len(waves_x)
        return _Separable(
            waves_x,
            waves_y[..., None, :, :],
            weights.expand(steps, -1, -1),
            index.expand(steps, -1),
        )

    @staticmethod
    def footprint(basis: Basis) -> int:
        """Return about how many real numbers the operator stores for one point."""
        if basis.modes <= MOST_DENSE_MODES:
            return 4 * basis.modes  # two components, by the two parts of each mode
        return 8 * sum(basis.reach)

    @abstractmethod
    def apply(self, modes: Tensor) -> Tensor:
        """Return `H modes`."""

    @abstractmethod
    def transpose(self, values: Tensor) -> Tensor:
        """Return `Hᵀ values`."""


@dataclass(frozen=True)
class _Dense(Sampling):
    """The operator as a real matrix `[..., 2N, 2M]`."""

    matrix: Tensor

    def apply(self, modes: Tensor) -> Tensor:
        return to_real(modes) @ self.matrix.mT

    def transpose(self, values: Tensor) -> Tensor:
        return to_complex(values @ self.matrix)


@dataclass(frozen=True)
class _Separable(Sampling):
    """The operator as a sum over a lattice of wavenumbers, done one axis at a time.

    Attributes:
        waves_x: `exp(i kx x)` for each column of the lattice, `[..., columns, N]`.
        waves_y: `exp(i ky y)` for each row, times the points' scale, `[..., 1, rows, N]`.
        weights: Twice each mode's eigenvector, `[2, M]`.
        index: Where each mode is in the flattened lattice, `[M]`.
    """

    waves_x: Tensor
    waves_y: Tensor
    weights: Tensor
    index: Tensor

    def apply(self, modes: Tensor) -> Tensor:
        rows = self.waves_y.shape[-2]
        columns = self.waves_x.shape[-2]
        amplitudes = modes * self.weights
        lattice = amplitudes.new_zeros(*amplitudes.shape[:-1], rows * columns)
        lattice = lattice.scatter_add_(-1, self.index.expand_as(amplitudes), amplitudes)
        summed_over_x = lattice.view(*lattice.shape[:-2], 2 * rows, columns) @ self.waves_x
        velocity = (summed_over_x.unflatten(-2, (2, rows)) * self.waves_y).sum(-2).real
        return velocity.flatten(-2)[..., None, :]

    def transpose(self, values: Tensor) -> Tensor:
        by_row = (values.view(*values.shape[:-2], 2, 1, -1) * self.waves_y).flatten(-3, -2)
        lattice = (by_row @ self.waves_x.mT).view(*by_row.shape[:-2], 2, -1)
        at_modes = lattice.gather(-1, self.index.expand(*lattice.shape[:-1], -1))
        return (at_modes * self.weights).sum(-2, keepdim=True).conj_physical()
