"""Sums of plane waves over an integer lattice, done one axis at a time.

`exp(i k·x)` is the product of a factor in x and a factor in y, so these sums are matrix products
with two small tables. The *reach* `(Qx, Qy)` of a lattice is its largest `|kx|` and `|ky|`. The
lattice is a tensor `[..., 2 Qy + 1, 2 Qx + 1]` with wavenumber zero in the middle. Places are given
as angles, `2π x / size`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import exp_i
from torchlda.core.limits import require_memory
from torchlda.geo.grid import Grid

Reach = tuple[int, int]

BYTES_PER_POINT = 32  # of a lattice: its two wavenumbers, and half a mode's polarisation and gain
RADIUS_TOLERANCE = 1e-9  # rounding must not drop a wavenumber that lies exactly on a circle


def half_plane(kmax: int | Reach) -> Tensor:
    """Return one of each pair `±k` with `|kx|, |ky| ≤ kmax`, without zero, as integers `[M, 2]`.

    >>> half_plane(1).tolist()
    [[0, 1], [1, -1], [1, 0], [1, 1]]
    """
    reach = (kmax, kmax) if isinstance(kmax, int | float) else tuple(kmax)
    if len(reach) != 2 or not all(isinstance(k, int) and k >= 0 for k in reach) or max(reach) == 0:
        raise InputError(f"kmax must be a positive whole number, or one for each axis, not {kmax}.")
    points = math.prod(2 * k + 1 for k in reach)
    require_memory(BYTES_PER_POINT * points, f"A basis with kmax {kmax}", "Lower `kmax`.")
    everything = torch.cartesian_prod(*(torch.arange(-k, k + 1) for k in reach))
    # The list is symmetric about zero, which is in its middle.
    return everything[len(everything) // 2 + 1 :]


def within_radius(wavenumbers: Tensor, kmax: float) -> Tensor:
    """Return the indices of the `wavenumbers` `[M, 2]` that have `|k| ≤ kmax`."""
    index = (wavenumbers.double().norm(dim=-1) <= kmax + RADIUS_TOLERANCE).nonzero()[:, 0]
    if not len(index):
        raise InputError(f"No mode is left at kmax {kmax}.")
    return index


def flat_index(wavenumbers: Tensor, reach: Reach) -> Tensor:
    """Return where `wavenumbers` `[..., 2]` are in a flattened lattice."""
    row = wavenumbers[..., 1] + reach[1]
    column = wavenumbers[..., 0] + reach[0]
    return row * (2 * reach[0] + 1) + column


def scatter(values: Tensor, index: Tensor, reach: Reach) -> Tensor:
    """Return the lattice that holds the sum of `values` `[..., N]` at each flat `index` `[N]`."""
    rows = 2 * reach[1] + 1
    columns = 2 * reach[0] + 1
    lattice = values.new_zeros(*values.shape[:-1], rows * columns)
    return lattice.scatter_add(-1, index.expand_as(values), values).unflatten(-1, (rows, columns))


def to_grid(lattice: Tensor, angles: Grid) -> Tensor:
    """Return the real part of `to_complex_grid`."""
    return to_complex_grid(lattice, angles).real


def to_complex_grid(lattice: Tensor, angles: Grid) -> Tensor:
    """Return `Σ lattice(k) exp(i k·x)` at every point of a grid, `[..., ny, nx]`."""

    def waves(angle: Tensor, count: int) -> Tensor:
        k = torch.arange(-(count // 2), count // 2 + 1, device=angle.device)
        return exp_i(angle[:, None] * k)

    rows, columns = lattice.shape[-2:]
    return waves(angles.y, rows) @ lattice @ waves(angles.x, columns).mT


def as_sines(reach: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `k` and `shift` for which `sin(k x + shift)` is `cos 0, sin 0, cos x, sin x, ...`.

    Both are `[2 reach + 2]`, with the dtype and device of `like`.
    """
    row = torch.arange(2 * reach + 2, device=like.device, dtype=like.dtype)
    return row // 2, (1 - row % 2) * (math.pi / 2)


def separable_terms(wavenumbers: Tensor, reach: Reach, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Write each `exp(i k·x)` as four terms, each a factor times a real wave in y and one in x.

    Return the factors, of the complex `dtype`, and the terms' places in a flattened table that
    has the waves of `as_sines`, `[2 Qy + 2, 2 Qx + 2]`. Both are `[M, 4]`.
    """
    # Along each axis, `exp(i k x) = cos(|k| x) + i sign(k) sin(|k| x)`. So a mode has a factor, and
    # a place in the table, for the cosine and for the sine of each axis: `[M, 2]` for each axis.
    signs = wavenumbers.sign().float()  # the compiler gives `1j` times integers the wrong type
    factors = torch.stack([torch.ones_like(wavenumbers), 1j * signs], -1)
    factor_x, factor_y = factors.to(dtype).unbind(1)
    places = 2 * wavenumbers.abs()[..., None] + torch.arange(2, device=wavenumbers.device)
    column, row = places.unbind(1)

    products = factor_y[:, :, None] * factor_x[:, None]
    columns = 2 * reach[0] + 2
    return products.flatten(1), (row[:, :, None] * columns + column[:, None]).flatten(1)


def wave_tables(angles: Tensor, reach: Reach) -> list[Tensor]:
    """Return the waves of `as_sines` at `angles` `[..., N, 2]`, as `[..., 2Q + 2, N]` per axis."""
    tables = []
    for angle, axis_reach in zip(angles.mT.contiguous().split(1, -2), reach, strict=True):
        k, shift = as_sines(axis_reach, angles)
        tables.append((k[:, None] * angle).add_(shift[:, None]).sin_())
    return tables


def from_points(values: Tensor, tables: Sequence[Tensor], reach: Reach) -> Tensor:
    """Return the lattice of `Σ values(x) exp(i k·x)`, summed over the points of `wave_tables`.

    The `values` are real, `[..., C, N]`, and the `tables` may reach further than `reach`. The sum
    runs over real cosines and sines for `k ≥ 0`, which is a quarter of the complex work.
    """
    waves_x = tables[0][..., : 2 * reach[0] + 2, :]
    waves_y = tables[1][..., : 2 * reach[1] + 2, :]
    weighted = (values[..., None, :] * waves_y[..., None, :, :]).flatten(-3, -2)
    sums = (weighted @ waves_x.mT).unflatten(-2, (values.shape[-2], -1))
    return _as_exponentials(_as_exponentials(sums, -1), -2)


def _as_exponentials(sums: Tensor, axis: int) -> Tensor:
    """Turn sums with `cos kx` and `sin kx` along `axis` into sums with `exp(i k x)`, `|k| ≤ Q`."""
    cos, sin = sums.unflatten(axis, (-1, 2)).unbind(axis)
    negative = (cos - 1j * sin).narrow(axis, 1, cos.shape[axis] - 1).flip(axis)
    return torch.cat([negative, cos + 1j * sin], axis)
