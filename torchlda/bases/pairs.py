"""Sums over pairs of modes.

The product of two waves depends only on the sum and the difference of their wavenumbers. That turns two
sums over points × modes × modes into a lattice transform and a look-up, with no such array.
"""

import torch
from torch import Tensor

from torchlda.bases import lattice
from torchlda.bases.base import FieldBasis
from torchlda.bases.basis import Basis
from torchlda.bases.lattice import Reach
from torchlda.core.layout import to_complex, to_real
from torchlda.geo.grid import Grid


def _pairs(basis: Basis) -> tuple[Tensor, Tensor, Reach]:
    """Where `k_m - k_n` and `-k_m - k_n` are in a lattice of twice the reach, both `[M M]`."""
    reach = (2 * basis.reach[0], 2 * basis.reach[1])
    centre = lattice.flat_index(torch.zeros_like(basis.wavenumbers[0]), reach)
    offset = lattice.flat_index(basis.wavenumbers, reach) - centre
    return (centre + offset[:, None] - offset).flatten(), (centre - offset[:, None] - offset).flatten(), reach


def normal_equations(basis: Basis, points: Tensor, weight: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
    """`Σ weight AᵀA` and `Σ weight Aᵀ velocity` over points, where `A = basis.matrix(points)`.

    `points` and `velocity` are `[..., N, 2]` and `weight` is `[..., N]`. The results are `[..., 2M, 2M]`
    and `[..., 2M]`, and cost O(N M + M²) where the products themselves cost O(N M²).
    """
    difference, total, reach = _pairs(basis)
    tables, r = lattice.wave_tables(basis.angles(points), reach), basis.polarisation
    density = lattice.from_points(weight[..., None, :], tables, reach).flatten(-3)
    current = lattice.from_points(weight[..., None, :] * velocity.mT.contiguous(), tables, basis.reach).flatten(-2)

    def look_up(index: Tensor) -> Tensor:
        return density.gather(-1, index.expand(*density.shape[:-1], -1)).unflatten(-1, (basis.modes, 1, -1))

    both = torch.stack([r, 1j * r], 1)  # the velocities of a mode's real and imaginary part
    matrix = (look_up(difference) * (2 * both @ r.mH)).addcmul_(look_up(total), (2 * both @ r.mT).conj_physical())
    projection = (current[..., lattice.flat_index(basis.wavenumbers, basis.reach)] * (2 * r.mT)).sum(-2)
    return to_real(matrix.flatten(-3, -2)), to_real(projection.conj())


def velocity_covariance(basis: FieldBasis, covariance: Tensor, where: Tensor | Grid) -> Tensor:
    """The 2 × 2 covariance of `(u, v)` at each place, from that of the coefficients, `[..., 2M, 2M]`."""
    if not isinstance(where, Grid):
        matrix = basis.evaluate(where)
        return (matrix.flatten(-3, -2) @ covariance).unflatten(-2, (-1, 2)) @ matrix.mT
    if not isinstance(basis, Basis):
        return velocity_covariance(basis, covariance, where.points).unflatten(-3, (len(where.y), -1))
    difference, total, reach = _pairs(basis)
    real, imaginary = to_complex(covariance).unflatten(-2, (-1, 2)).unbind(-2)  # E[Re û_m û_n], E[Im û_m û_n]
    hermitian, symmetric = (real - 1j * imaginary).conj(), (real + 1j * imaginary).conj()
    angles = basis.grid_angles(where)

    def moment(a: Tensor, b: Tensor) -> Tensor:
        first = lattice.scatter((hermitian * (a[:, None] * b.conj())).flatten(-2), difference, reach)
        second = lattice.scatter((symmetric * (a[:, None] * b).conj()).flatten(-2), total, reach)
        return 2 * lattice.to_grid(first + second, angles)

    u, v = basis.polarisation.unbind(-1)
    uv = moment(u, v)
    return torch.stack([moment(u, u), uv, uv, moment(v, v)], -1).unflatten(-1, (2, 2))
