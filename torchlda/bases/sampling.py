"""The velocity at fixed points as a linear map `H` of the modes, which needs no M × M array."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.bases import lattice
from torchlda.bases.basis import Basis
from torchlda.core.records import Record

# Up to this many modes, `H` is a plain matrix. With more, it is applied one axis at a time.
MOST_DENSE_MODES = 150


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
        amplitudes = 2 * basis.polarisation.mT  # a mode and its conjugate both count
        if basis.modes <= MOST_DENSE_MODES:
            phase = (angles @ basis.wavenumbers.to(angles).repeat(2, 1).mT)[..., None, :, :]
            of_cos = _weights_of_parts(amplitudes)
            of_sin = _weights_of_parts(1j * amplitudes)
            matrix = (phase.cos() * of_cos).addcmul(phase.sin(), of_sin)
            return _Dense((matrix * scale[..., None, :, None]).flatten(-3, -2))

        waves_x, waves_y = lattice.wave_tables(angles, basis.reach)
        waves_y = waves_y * scale[..., None, :]
        factors, places = lattice.separable_terms(basis.wavenumbers, basis.reach, amplitudes.dtype)
        weights = [of_component * factors.mT for of_component in amplitudes]
        table_size = waves_x.shape[-2] * waves_y.shape[-2]
        index = torch.cat([places.mT, places.mT + table_size]).flatten()
        terms = _Terms(
            of_real=torch.cat([each.real for each in weights]),
            of_imaginary=torch.cat([-each.imag for each in weights]),
            index=index,
        )
        return _Separable(waves_x, waves_y[..., None, :, :], terms)

    @staticmethod
    def footprint(basis: Basis) -> int:
        """Return about how many real numbers the operator stores for one point."""
        if basis.modes <= MOST_DENSE_MODES:
            return 4 * basis.modes  # two components, by the two parts of each mode
        return 4 * sum(basis.reach)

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
class _Terms:
    """The eight terms that each mode adds to the tables of `_Separable`, which no step changes.

    Attributes:
        of_real: The weight of each mode's real part in each of its terms, `[8, M]`.
        of_imaginary: That of its imaginary part, `[8, M]`.
        index: Where each term is in the two tables, flattened, `[8 M]`.
    """

    of_real: Tensor
    of_imaginary: Tensor
    index: Tensor


@dataclass(frozen=True)
class _Separable(Sampling):
    """The operator as a sum of products of a wave in x and a wave in y, done one axis at a time.

    Each component of the velocity has a table of the products' weights.

    Attributes:
        waves_x: The cosines and sines along x, one for each column of a table, `[..., columns, N]`.
        waves_y: Those along y, times the points' scale, `[..., 1, rows, N]`.
        terms: What the modes add to the tables.
    """

    waves_x: Tensor
    waves_y: Tensor
    terms: _Terms

    def apply(self, modes: Tensor) -> Tensor:
        rows = self.waves_y.shape[-2]
        columns = self.waves_x.shape[-2]
        batch = modes.shape[:-2]
        real, imaginary = modes.chunk(2, -1)
        terms = (real * self.terms.of_real).addcmul(imaginary, self.terms.of_imaginary).flatten(-2)
        tables = terms.new_zeros(*batch, 2 * rows * columns)
        tables = tables.scatter_add_(-1, self.terms.index.expand_as(terms), terms)
        summed_over_x = tables.view(*batch, -1, columns) @ self.waves_x
        velocity = (summed_over_x.view(*batch, 2, rows, -1) * self.waves_y).sum(-2)
        return velocity.view(*batch, 1, -1)

    def transpose(self, values: Tensor) -> Tensor:
        batch = values.shape[:-2]
        by_row = (values.view(*batch, 2, 1, -1) * self.waves_y).flatten(-3, -2)
        tables = (by_row @ self.waves_x.transpose(-2, -1)).view(*batch, -1)
        terms = tables.index_select(-1, self.terms.index).view(*batch, *self.terms.of_real.shape)
        real = (terms * self.terms.of_real).sum(-2, keepdim=True)
        imaginary = (terms * self.terms.of_imaginary).sum(-2, keepdim=True)
        return torch.cat([real, imaginary], -1)


def _weights_of_parts(factors: Tensor) -> Tensor:
    """Return the weights `[2, 1, 2M]` of the modes' parts in `Re (factors û)`, for `[2, M]`."""
    return torch.cat([factors.real, -factors.imag], -1)[:, None].contiguous()
