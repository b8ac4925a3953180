"""A velocity of Fourier modes as a sum of products of a real wave in x and a real wave in y.

Each component of the velocity has a table of the products' weights, with a row for each wave in y
and a column for each wave in x. The waves are those of `lattice.as_sines`.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchlda.bases import lattice
from torchlda.bases.lattice import Reach
from torchlda.core.records import Record


@dataclass(frozen=True)
class TableTerms:
    """The linear map from M modes to the two tables, in which each mode makes eight terms.

    Attributes:
        of_real: The weight of each mode's real part in each of its terms, `[8, M]`.
        of_imaginary: That of its imaginary part, `[8, M]`.
        index: Where each term is in the two tables, flattened, `[8 M]`.
        rows: The rows of one table.
        columns: Its columns.
    """

    of_real: Tensor
    of_imaginary: Tensor
    index: Tensor
    rows: int
    columns: int

    @classmethod
    def of(cls, wavenumbers: Tensor, polarisation: Tensor, reach: Reach) -> Self:
        """Return the map for modes with these `wavenumbers` and eigenvectors, both `[M, 2]`."""
        amplitudes = 2 * polarisation.mT  # a mode and its conjugate both count
        factors, places = lattice.separable_terms(wavenumbers, reach, amplitudes.dtype)
        weights = [of_component * factors.mT for of_component in amplitudes]
        rows = 2 * reach[1] + 2
        columns = 2 * reach[0] + 2
        return cls(
            of_real=torch.cat([each.real for each in weights]),
            of_imaginary=torch.cat([-each.imag for each in weights]),
            index=torch.cat([places.mT, places.mT + rows * columns]).flatten(),
            rows=rows,
            columns=columns,
        )

    def tables(self, real: Tensor, imaginary: Tensor) -> Tensor:
        """Return the table of `u` above that of `v`, `[..., 2 rows, columns]`.

        The two parts of the modes are each `[..., 1, M]`.
        """
        terms = (real * self.of_real).addcmul(imaginary, self.of_imaginary).flatten(-2)
        batch = terms.shape[:-1]
        tables = terms.new_zeros(*batch, 2 * self.rows * self.columns)
        tables = tables.scatter_add_(-1, self.index.expand_as(terms), terms)
        return tables.view(*batch, 2 * self.rows, self.columns)

    def transpose(self, tables: Tensor) -> tuple[Tensor, Tensor]:
        """Return the transpose of the map `tables`, applied to `[..., 2 rows, columns]`."""
        terms = tables.flatten(-2).index_select(-1, self.index)
        terms = terms.view(*tables.shape[:-2], *self.of_real.shape)
        real = (terms * self.of_real).sum(-2, keepdim=True)
        imaginary = (terms * self.of_imaginary).sum(-2, keepdim=True)
        return real, imaginary


@dataclass(frozen=True)
class RealWaves:
    """The waves of the tables' columns and then of their rows, as `sin(x · wavevector + shift)`.

    Attributes:
        wavevectors: Their wavevectors, `[2, columns + rows]`.
        shifts: Their shifts, `[columns + rows]`.
        counts: The numbers of columns and of rows.
    """

    wavevectors: Tensor
    shifts: Tensor
    counts: tuple[int, int]

    @classmethod
    def of(cls, reach: Reach, size: Tensor) -> Self:
        """Return the waves up to `reach`, on a domain whose sides are `size`."""
        kx, shift_x = lattice.as_sines(reach[0], size)
        ky, shift_y = lattice.as_sines(reach[1], size)
        wavevectors = torch.block_diag(kx, ky) * (math.tau / size[:, None])
        return cls(wavevectors, torch.cat([shift_x, shift_y]), (len(kx), len(ky)))

    def at(self, points: Tensor) -> tuple[Tensor, ...]:
        """Return the waves in x and in y at `points` `[..., N, 2]`, each `[..., N, count]`."""
        waves = (points @ self.wavevectors).add_(self.shifts).sin_()
        return waves.split_with_sizes(self.counts, -1)


@dataclass(frozen=True)
class SeparableVelocity(Record):
    """A velocity field that is called with points. It is all real, so the compiler can fuse it.

    Attributes:
        weights: The transpose of `TableTerms.tables`, `[..., columns, 2 rows]`.
        waves: The waves that they weigh.
    """

    weights: Tensor
    waves: RealWaves

    def __call__(self, points: Tensor) -> Tensor:
        """Return the velocity at `points` `[..., N, 2]`."""
        waves_x, waves_y = self.waves.at(points)
        summed_over_x = (waves_x @ self.weights).unflatten(-1, (2, -1))
        return (summed_over_x * waves_y.unsqueeze(-2)).sum(-1)
