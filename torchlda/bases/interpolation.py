"""The velocity at very many points, by bilinear interpolation from a grid."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import grid_sample

from torchlda.bases import lattice
from torchlda.bases.basis import Basis
from torchlda.core.layout import register
from torchlda.geo.grid import Grid

POINTS_A_WAVE, FEWEST_POINTS = 4, 16


class Interpolator(nn.Module):
    """Gives the velocity of `basis` as `u + iv`, at a cost for each point that does not grow with the modes.

    Bilinear interpolation weakens each mode by `sinc²`, which is made up for beforehand. What remains is ripple at
    the grid's scale: about 1 % of a wave with 16 points, and 15 % of the shortest, which have four.
    """

    seen: Tensor
    index: Tensor
    steps: Tensor
    weights: Tensor

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        self.reach, count = basis.reach, max(FEWEST_POINTS, -(-POINTS_A_WAVE * max(basis.reach) // 16) * 16)
        seen = basis.gain.nonzero()[:, 0]
        k, r = basis.wavenumbers[seen], basis.polarisation[seen]
        k, r = torch.cat([k, -k]), torch.cat([r, r.conj()])
        self.register_buffer("seen", seen, persistent=False)
        self.register_buffer("index", lattice.flat_index(k, self.reach), persistent=False)
        self.register_buffer("steps", torch.arange(count + 1, device=k.device), persistent=False)
        register(self, "weights", (r[:, 0] + 1j * r[:, 1]) / torch.sinc(k / count).prod(-1) ** 2)

    def field(self, coefficients: Tensor) -> Tensor:
        """What `at` needs of `coefficients` `[..., M]`: a grid with its first row and column repeated at the end."""
        modes = coefficients.index_select(-1, self.seen)
        amplitudes = torch.cat([modes, modes.conj()], -1) * torch.view_as_complex(self.weights)
        angles = self.steps.to(self.weights) * (math.tau / (len(self.steps) - 1))
        return lattice.to_complex_grid(lattice.scatter(amplitudes, self.index, self.reach), Grid(angles, angles))

    @staticmethod
    def places(points: Tensor, size: Tensor) -> Tensor:
        """What `at` needs of complex `points` `[..., A, B]` in a domain of `size`."""
        turns = torch.view_as_real(points).flatten(-2) * size.reciprocal().repeat(points.shape[-1])
        return (2 * (turns - turns.floor()) - 1).view(-1, *points.shape[-2:], 2)

    @staticmethod
    def at(field: Tensor, places: Tensor) -> Tensor:
        """The velocity, complex `[..., A, B]`."""
        planes = torch.view_as_real(field.reshape(-1, *field.shape[-2:])).movedim(-1, 1)
        u, v = grid_sample(planes, places, padding_mode="border", align_corners=True).unbind(1)
        return torch.complex(u, v).view(*field.shape[:-2], *places.shape[1:3])
