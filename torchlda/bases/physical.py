"""Between Fourier modes and velocities on a regular grid, without loss."""

from collections import Counter

import torch
from torch import Tensor, nn

from torchlda.bases.basis import Basis

FEWEST_POINTS = 16


class PhysicalSpace(nn.Module):
    """The modes of a basis as velocity fields, on the coarsest grid that holds them.

    Modes that share a wavenumber, such as an eddy and a wave, could not be told apart in the sum of their
    velocities. Each goes to a layer of its own, so a point has `2 * layers` values.
    """

    index: Tensor

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        self.counts = (max(2 * basis.reach[0] + 2, FEWEST_POINTS), max(2 * basis.reach[1] + 2, FEWEST_POINTS))
        (nx, ny), met, index = self.counts, Counter[tuple[int, int]](), []
        for kx, ky in basis.wavenumbers.tolist():
            pair = max((kx, ky), (-kx, -ky))
            index.append((met[pair] * ny + ky % ny) * nx + kx % nx)
            met[pair] += 1
        self.layers = max(met.values())
        self.register_buffer("index", basis.wavenumbers.new_tensor(index), persistent=False)

    def fields(self, basis: Basis, coefficients: Tensor) -> Tensor:
        """Complex `[..., M]` as values `[..., points, 2 * layers]`, at the points of `basis.grid(self.counts)`."""
        amplitudes, (nx, ny) = coefficients[..., None, :] * (2 * basis.polarisation.mT), self.counts
        lattice = amplitudes.new_zeros(*amplitudes.shape[:-1], self.layers * ny * nx)
        lattice = lattice.index_copy(-1, self.index, amplitudes).unflatten(-1, (self.layers, ny, nx))
        return torch.fft.ifft2(lattice, norm="forward").real.flatten(-2).flatten(-3, -2).mT

    def coefficients(self, basis: Basis, fields: Tensor) -> Tensor:
        """The modes whose `fields` are nearest to these."""
        grids = fields.mT.unflatten(-1, self.counts[::-1]).unflatten(-3, (2, self.layers))
        amplitudes = torch.fft.fft2(grids, norm="forward").flatten(-3).index_select(-1, self.index)
        gain = basis.gain
        return (amplitudes * (basis.polarisation.mH / gain.where(gain > 0, 1))).sum(-2)
