"""The velocity at fixed points as a linear map `H` of the modes, and its transpose, with no M × M array."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.core.layout import cis, to_complex, to_real
from torchlda.core.records import Record

MOST_DENSE_MODES = 150


class Sampling(Record, ABC):
    """Modes are complex `[..., 1, M]`, and values real `[..., 1, 2N]`: all the `u`, then all the `v`."""

    @staticmethod
    def at(basis: Basis, points: Tensor, scale: Tensor) -> "Sampling":
        """The velocity at a series of `points` `[T, ..., N, 2]`, times `scale` `[T, ..., N]`."""
        if basis.modes <= MOST_DENSE_MODES:
            return _Dense((basis.matrix(points) * scale[..., None, None]).transpose(-3, -2).flatten(-3, -2))
        angles, (left, bottom) = basis.angles(points)[..., None, :, :], basis.lowest
        kx, ky = (
            torch.arange(low, top + 1, device=scale.device) for low, top in zip(basis.lowest, basis.reach, strict=True)
        )
        index = (basis.wavenumbers[:, 1] - bottom) * len(kx) + basis.wavenumbers[:, 0] - left
        x, y = cis(kx[:, None] * angles[..., 0]), cis(ky[:, None] * angles[..., 1]) * scale[..., None, :]
        weights = 2 * basis.polarisation.mT.contiguous()
        return _Separable(x, y[..., None, :, :], weights.expand(len(x), -1, -1), index.expand(len(x), -1))

    @staticmethod
    def footprint(basis: Basis) -> int:
        """How many numbers one point takes."""
        return 4 * basis.modes if basis.modes <= MOST_DENSE_MODES else 8 * sum(basis.reach)

    @abstractmethod
    def apply(self, modes: Tensor) -> Tensor:
        """`H modes`."""

    @abstractmethod
    def transpose(self, values: Tensor) -> Tensor:
        """`Hᵀ values`."""


@dataclass(frozen=True)
class _Dense(Sampling):
    matrix: Tensor

    def apply(self, modes: Tensor) -> Tensor:
        return to_real(modes) @ self.matrix.mT

    def transpose(self, values: Tensor) -> Tensor:
        return to_complex(values @ self.matrix)


@dataclass(frozen=True)
class _Separable(Sampling):
    """Through a lattice of wavenumbers, with `exp(i kx x)` `[..., Qx, N]` and `exp(i ky y)` `[..., 1, Qy, N]`."""

    x: Tensor
    y: Tensor
    weights: Tensor
    index: Tensor

    def apply(self, modes: Tensor) -> Tensor:
        amplitudes, rows, columns = modes * self.weights, self.y.shape[-2], self.x.shape[-2]
        lattice = amplitudes.new_zeros(*amplitudes.shape[:-1], rows * columns)
        lattice = lattice.scatter_add_(-1, self.index.expand_as(amplitudes), amplitudes)
        along_x = lattice.view(*lattice.shape[:-2], 2 * rows, columns) @ self.x
        return (along_x.unflatten(-2, (2, rows)) * self.y).sum(-2).real.flatten(-2)[..., None, :]

    def transpose(self, values: Tensor) -> Tensor:
        along_y = (values.view(*values.shape[:-2], 2, 1, -1) * self.y).flatten(-3, -2)
        lattice = (along_y @ self.x.mT).view(*along_y.shape[:-2], 2, -1)
        found = lattice.gather(-1, self.index.expand(*lattice.shape[:-1], -1))
        return (found * self.weights).sum(-2, keepdim=True).conj_physical()
