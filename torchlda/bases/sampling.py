"""The velocity at fixed points as a linear map `H` of the modes, which needs no M × M array."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.bases import lattice
from torchlda.bases.basis import Basis
from torchlda.bases.separable import TableTerms
from torchlda.core.records import Record

# Up to this product of the points and the modes, `H` is a plain matrix. Beyond it, filling the
# matrix costs more than the further operations that apply `H` one axis at a time.
MOST_DENSE_PAIRS = 1200


class Sampling(Record, ABC):
    """The observation operator `H`, from modes to velocities at points, and its transpose.

    Both act on real rows. Modes are `[..., 1, 2M]`: all the real parts, then all the imaginary
    parts. Values are `[..., 1, 2N]`: all the `u`, then all the `v`.
    """

    @staticmethod
    def at(basis: Basis, points: Tensor, scale: Tensor) -> "Sampling":
        """Return the operators for a series of `points` `[T, ..., N, 2]`.

        Each point's velocity is multiplied by its `scale`, `[T, ..., N]`.
        """
        angles = basis.angles(points)
        if _suits_a_matrix(basis, points.shape[-2]):
            amplitudes = 2 * basis.polarisation.mT  # a mode and its conjugate both count
            phase = (angles @ basis.wavenumbers.to(angles).repeat(2, 1).mT)[..., None, :, :]
            of_cos = _weights_of_parts(amplitudes)
            of_sin = _weights_of_parts(1j * amplitudes)
            matrix = (phase.cos() * of_cos).addcmul(phase.sin(), of_sin)
            return _Dense((matrix * scale[..., None, :, None]).flatten(-3, -2))

        waves_x, waves_y = lattice.wave_tables(angles, basis.reach)
        waves_y = waves_y * scale[..., None, :]
        terms = TableTerms.of(basis.wavenumbers, basis.polarisation, basis.reach)
        return _Separable(waves_x, waves_y[..., None, :, :], terms)

    @staticmethod
    def footprint(basis: Basis, count: int) -> int:
        """Return about how many real numbers the operator stores for `count` points."""
        if _suits_a_matrix(basis, count):
            return count * 4 * basis.modes  # two components, by the two parts of each mode
        return count * 4 * sum(basis.reach)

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
        return modes @ self.matrix.transpose(-2, -1)

    def transpose(self, values: Tensor) -> Tensor:
        return values @ self.matrix


@dataclass(frozen=True)
class _Separable(Sampling):
    """The operator as a sum of products of a wave in x and a wave in y, done one axis at a time.

    Attributes:
        waves_x: The cosines and sines along x, one for each column of a table, `[..., columns, N]`.
        waves_y: Those along y, times the points' scale, `[..., 1, rows, N]`.
        terms: What the modes add to the tables.
    """

    waves_x: Tensor
    waves_y: Tensor
    terms: TableTerms

    def apply(self, modes: Tensor) -> Tensor:
        batch = modes.shape[:-2]
        summed_over_x = self.terms.tables(*modes.chunk(2, -1)) @ self.waves_x
        velocity = (summed_over_x.view(*batch, 2, self.terms.rows, -1) * self.waves_y).sum(-2)
        return velocity.view(*batch, 1, -1)

    def transpose(self, values: Tensor) -> Tensor:
        batch = values.shape[:-2]
        by_row = (values.view(*batch, 2, 1, -1) * self.waves_y).flatten(-3, -2)
        tables = by_row @ self.waves_x.transpose(-2, -1)
        return torch.cat(self.terms.transpose(tables), -1)


def _suits_a_matrix(basis: Basis, count: int) -> bool:
    """Return whether `H` is cheaper as a matrix, for `count` points."""
    has_fewer_modes_than_waves = basis.modes <= sum(basis.reach)
    return has_fewer_modes_than_waves or count * basis.modes <= MOST_DENSE_PAIRS


def _weights_of_parts(factors: Tensor) -> Tensor:
    """Return the weights `[2, 1, 2M]` of the modes' parts in `Re (factors û)`, for `[2, M]`."""
    return torch.cat([factors.real, -factors.imag], -1)[:, None].contiguous()
