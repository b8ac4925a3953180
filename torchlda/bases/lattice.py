"""Sums of plane waves over an integer lattice, done one axis at a time.

`exp(i k·x)` is a product of one factor in x and one in y, so these sums are matrix products with two small
tables. A lattice of reach `(Qx, Qy)` is a tensor `[..., 2 Qy + 1, 2 Qx + 1]` with wavenumber zero in the
middle. Places are given as angles: `2π x / size`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import cis
from torchlda.geo.grid import Grid

Reach = tuple[int, int]


def half_plane(kmax: int | Reach) -> Tensor:
    """One of each pair `±k` with `|kx|, |ky| ≤ kmax`, without zero: integers `[M, 2]`.

    >>> half_plane(1).tolist()
    [[0, 1], [1, -1], [1, 0], [1, 1]]
    """
    reach = (kmax, kmax) if isinstance(kmax, int | float) else tuple(kmax)
    if len(reach) != 2 or not all(isinstance(k, int) and k >= 0 for k in reach) or max(reach) == 0:
        raise InputError(f"kmax must be a positive whole number, or one for each axis, not {kmax}.")
    everything = torch.cartesian_prod(*(torch.arange(-k, k + 1) for k in reach))
    return everything[len(everything) // 2 + 1 :]


def within_radius(wavenumbers: Tensor, kmax: float) -> Tensor:
    """The indices of the `wavenumbers` `[M, 2]` with `|k| ≤ kmax`."""
    index = (wavenumbers.double().norm(dim=-1) <= kmax + 1e-9).nonzero()[:, 0]
    if not len(index):
        raise InputError(f"No mode is left at kmax {kmax}.")
    return index


def flat_index(wavenumbers: Tensor, reach: Reach) -> Tensor:
    """Where `wavenumbers` `[..., 2]` are in a flattened lattice."""
    return (wavenumbers[..., 1] + reach[1]) * (2 * reach[0] + 1) + wavenumbers[..., 0] + reach[0]


def scatter(values: Tensor, index: Tensor, reach: Reach) -> Tensor:
    """The lattice that holds the sum of `values` `[..., N]` at each flat `index` `[N]`."""
    rows, columns = 2 * reach[1] + 1, 2 * reach[0] + 1
    lattice = values.new_zeros(*values.shape[:-1], rows * columns)
    return lattice.scatter_add(-1, index.expand_as(values), values).unflatten(-1, (rows, columns))


def to_grid(lattice: Tensor, angles: Grid) -> Tensor:
    """The real part of `to_complex_grid`."""
    return to_complex_grid(lattice, angles).real


def to_complex_grid(lattice: Tensor, angles: Grid) -> Tensor:
    """`Σ lattice(k) exp(i k·x)` at every point of a grid: `[..., ny, nx]`."""

    def waves(angle: Tensor, count: int) -> Tensor:
        return cis(angle[:, None] * torch.arange(-(count // 2), count // 2 + 1, device=angle.device))

    return waves(angles.y, lattice.shape[-2]) @ lattice @ waves(angles.x, lattice.shape[-1]).mT


def as_sines(reach: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The `k` and `shift` for which `sin(k x + shift)` is `cos 0, sin 0, cos x, sin x, ...`: `[2 reach + 2]`."""
    row = torch.arange(2 * reach + 2, device=like.device, dtype=like.dtype)
    return row // 2, (1 - row % 2) * (math.pi / 2)


def separated(amplitudes: Tensor, wavenumbers: Tensor, reach: Reach) -> Tensor:
    """`Re Σ amplitudes exp(i k·x)` as weights of products of `as_sines` in y and x, `[..., 2Qy + 2, 2Qx + 2]`."""
    rows, columns = 2 * reach[1] + 2, 2 * reach[0] + 2
    x, y = torch.stack([torch.ones_like(wavenumbers), 1j * wavenumbers.sign()], -1).to(amplitudes.dtype).unbind(1)
    column, row = (2 * wavenumbers.abs()[..., None] + torch.arange(2, device=wavenumbers.device)).unbind(1)
    weights = (amplitudes[..., None] * (y[:, :, None] * x[:, None]).flatten(1)).real.flatten(-2)
    index = (row[:, :, None] * columns + column[:, None]).flatten().expand_as(weights)
    return (
        weights.new_zeros(*weights.shape[:-1], rows * columns)
        .scatter_add_(-1, index, weights)
        .unflatten(-1, (rows, -1))
    )


def wave_tables(angles: Tensor, reach: Reach) -> list[Tensor]:
    """`as_sines` for each axis, at `angles` `[..., N, 2]`: `[..., 2Q + 2, N]`."""
    axes = zip((as_sines(most, angles) for most in reach), angles.mT.contiguous().split(1, -2), strict=True)
    return [(k[:, None] * x).add_(shift[:, None]).sin_() for (k, shift), x in axes]


def from_points(values: Tensor, tables: Sequence[Tensor], reach: Reach) -> Tensor:
    """The lattice of `Σ values(x) exp(i k·x)`, for real `values` `[..., C, N]` at the points of `wave_tables`.

    The sum runs over real cosines and sines for `k ≥ 0`, a quarter of the complex work.
    """

    def both_signs(sums: Tensor, axis: int) -> Tensor:
        cos, sin = sums.unflatten(axis, (-1, 2)).unbind(axis)
        negative = (cos - 1j * sin).narrow(axis, 1, cos.shape[axis] - 1).flip(axis)
        return torch.cat([negative, cos + 1j * sin], axis)

    across, up = (table[..., : 2 * most + 2, :] for table, most in zip(tables, reach, strict=True))
    weighted = (values[..., None, :] * up[..., None, :, :]).flatten(-3, -2)
    sums = (weighted @ across.mT).unflatten(-2, (values.shape[-2], -1))
    return both_signs(both_signs(sums, -1), -2)
