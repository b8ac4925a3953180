"""The velocity at very many points, by bilinear interpolation from a grid."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import grid_sample

from torchlda.bases import lattice
from torchlda.bases.basis import Basis
from torchlda.core.layout import register
from torchlda.geo.grid import Grid

POINTS_PER_WAVE = 4  # the grid has at least this many points in the shortest wave
POINTS_MULTIPLE = 16  # the number of points along a side is a positive multiple of this


class Interpolator(nn.Module):
    """Gives the velocity of a basis as `u + iv`, at a cost per point that is the same for any M.

    `field` puts the modes on a grid, `places` prepares the points, and `at` interpolates.

    Bilinear interpolation weakens each mode by `sinc²`, which is made up for beforehand. What
    remains is ripple at the grid's scale: about 1 % of a wave that has 16 points, and 15 % of the
    shortest waves, which have four.
    """

    seen: Tensor  # the indices of the modes that have a velocity
    index: Tensor  # where those modes, and then their conjugates, are in the lattice
    steps: Tensor  # the numbers of the grid's lines along a side
    weights: Tensor  # the `u + iv` of those modes and conjugates, strengthened, as real pairs

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        self.reach = basis.reach
        needed = POINTS_PER_WAVE * max(basis.reach)
        count = POINTS_MULTIPLE * max(1, math.ceil(needed / POINTS_MULTIPLE))

        seen = basis.gain.nonzero()[:, 0]
        k = torch.cat([basis.wavenumbers[seen], -basis.wavenumbers[seen]])
        r = torch.cat([basis.polarisation[seen], basis.polarisation[seen].conj()])
        weakening = torch.sinc(k / count).prod(-1) ** 2
        self.register_buffer("seen", seen, persistent=False)
        self.register_buffer("index", lattice.flat_index(k, self.reach), persistent=False)
        self.register_buffer("steps", torch.arange(count + 1, device=k.device), persistent=False)
        register(self, "weights", (r[:, 0] + 1j * r[:, 1]) / weakening)

    def field(self, coefficients: Tensor) -> Tensor:
        """Return the grid of `u + iv` that `at` needs, from `coefficients` `[..., M]`.

        Its first row and column are repeated at the end, so that no cell lies across an edge.
        """
        modes = coefficients.index_select(-1, self.seen)
        amplitudes = torch.cat([modes, modes.conj()], -1) * torch.view_as_complex(self.weights)
        spectrum = lattice.scatter(amplitudes, self.index, self.reach)
        angles = self.steps.to(self.weights) * (math.tau / (len(self.steps) - 1))
        return lattice.to_complex_grid(spectrum, Grid(angles, angles))

    @staticmethod
    def places(points: Tensor, size: Tensor) -> Tensor:
        """Return `points` `x + iy`, `[..., A, B]`, in a domain of `size`, as `at` needs them.

        That is wrapped into the domain, and scaled to run from -1 to 1 across it.
        """
        turns = torch.view_as_real(points).flatten(-2) * size.reciprocal().repeat(points.shape[-1])
        scaled = 2 * (turns - turns.floor()) - 1
        return scaled.view(-1, *points.shape[-2:], 2)

    @staticmethod
    def at(field: Tensor, places: Tensor) -> Tensor:
        """Return the velocity `u + iv` of a `field` at `places`, `[..., A, B]`."""
        planes = torch.view_as_real(field.reshape(-1, *field.shape[-2:])).movedim(-1, 1)
        u, v = grid_sample(planes, places, padding_mode="border", align_corners=True).unbind(1)
        return torch.complex(u, v).view(*field.shape[:-2], *places.shape[1:3])
