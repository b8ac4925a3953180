"""The velocity at fixed points as a linear map `H` of the modes, which needs no M × M array."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.core.layout import to_complex, to_real
from torchlda.core.records import Record

# Up to this many modes, `H` is a plain matrix. With more, it is applied one axis at a time.
MOST_DENSE_MODES = 150


class Sampling(Record, ABC):
    """The observation operator `H`, from modes to velocities at points, and its transpose.

    Modes are complex `[..., 1, M]`. Values are real `[..., 1, 2N]`: all the `u`, then all the `v`.
    Each of the operator's own tensors has two axes after those of the batch.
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
        x, y = basis.angles(points)[..., None, :, :].unbind(-1)
        cos_x, sin_x = _cos_and_sin(kx[:, None] * x)
        cos_y, minus_sin_y = _cos_and_sin(-ky[:, None] * y)
        waves_x = torch.stack([cos_x, sin_x, -sin_x, cos_x], -2).unflatten(-2, (2, 2))
        waves_y = torch.stack([cos_y, minus_sin_y], -2) * scale[..., None, None, :]
        weights = 2 * basis.polarisation.mT.contiguous()
        # Every tensor of a record must have the axis of time, to be divided along it.
        steps = len(waves_x)
        return _Separable(
            waves_x.flatten(-4, -3).flatten(-2),
            waves_y.flatten(-3)[..., None, :],
            weights.expand(steps, -1, -1),
            index.expand(steps, 1, -1),
        )

    @staticmethod
    def footprint(basis: Basis) -> int:
        """Return about how many real numbers the operator stores for one point."""
        if basis.modes <= MOST_DENSE_MODES:
            return 4 * basis.modes  # two components, by the two parts of each mode
        return 12 * sum(basis.reach)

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
        return to_real(modes) @ self.matrix.transpose(-2, -1)

    def transpose(self, values: Tensor) -> Tensor:
        return to_complex(values @ self.matrix)


@dataclass(frozen=True)
class _Separable(Sampling):
    """The operator as a sum over a lattice of wavenumbers, done one axis at a time.

    The sums are in real arithmetic, which is faster. The columns of both tables of waves hold N
    real parts, and then N imaginary parts.

    Attributes:
        waves_x: `exp(i kx x)` and `i exp(i kx x)` for each column of the lattice, which multiply
            the real and the imaginary part of an amplitude, `[..., 2 columns, 2N]`.
        waves_y: `exp(-i ky y)` for each row, times the points' scale, `[..., 1, rows 2N]`.
        weights: Twice each mode's eigenvector, `[2, M]`.
        index: Where each mode is in the flattened lattice, `[1, M]`.
    """

    waves_x: Tensor
    waves_y: Tensor
    weights: Tensor
    index: Tensor

    def apply(self, modes: Tensor) -> Tensor:
        rows, columns, points = self._sizes
        amplitudes = modes * self.weights
        batch = amplitudes.shape[:-2]
        lattice = amplitudes.new_zeros(*batch, 2, rows * columns)
        lattice = lattice.scatter_add_(-1, self.index.expand_as(amplitudes), amplitudes)
        summed_over_x = torch.view_as_real(lattice).view(*batch, 2 * rows, -1) @ self.waves_x
        batch = summed_over_x.shape[:-2]
        terms = summed_over_x.view(*batch, 2, -1) * self.waves_y
        return terms.view(*batch, 2, -1, points).sum(-2).view(*batch, 1, -1)

    def transpose(self, values: Tensor) -> Tensor:
        rows, _, points = self._sizes
        waves_y = self.waves_y.unflatten(-1, (-1, points))
        terms = values.view(*values.shape[:-2], 2, 1, points) * waves_y
        batch = terms.shape[:-3]
        lattice = terms.view(*batch, 2 * rows, -1) @ self.waves_x.transpose(-2, -1)
        lattice = to_complex(lattice.view(*batch, 2, -1))
        at_modes = lattice.gather(-1, self.index.expand(*batch, 2, -1))
        return (at_modes * self.weights.conj()).sum(-2, keepdim=True)

    @property
    def _sizes(self) -> tuple[int, int, int]:
        """The numbers of the lattice's rows and columns, and of the points."""
        twice_columns, twice_points = self.waves_x.shape[-2:]
        return self.waves_y.shape[-1] // twice_points, twice_columns // 2, twice_points // 2


def _cos_and_sin(angles: Tensor) -> tuple[Tensor, Tensor]:
    return angles.cos(), angles.sin()
