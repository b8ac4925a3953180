"""Fourier modes that fit currents on a grid with land."""

import math

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.bases.families import IncompressibleBasis, UniformBasis
from torchlda.core.errors import InputError
from torchlda.core.layout import to_complex, twice
from torchlda.flows.gridded import GriddedFlow

MISFIT = 0.03  # the share of the currents' variance that the modes are not expected to hold
ROUNDS, POINTS_AT_ONCE, MOST_MODES = 3, 2048, 4000


def basis_for(flow: GriddedFlow, kmax: float) -> Basis:
    """Incompressible modes of up to `kmax` waves along the domain's longer side, and a uniform one."""
    size = flow.size
    finest = max(size) / (2 * flow.spacing)
    if not (1 <= kmax < finest and kmax**2 * math.pi / 2 * min(size) / max(size) <= MOST_MODES):
        raise InputError(f"These currents need a kmax from 1 to under {finest:g}, and {MOST_MODES} modes at most.")
    square = IncompressibleBasis(math.ceil(kmax), size)
    return square.take((_waves(square) <= kmax + 1e-4).nonzero()[:, 0]) + UniformBasis(size)


def fit_modes(flow: GriddedFlow, times: Tensor, kmax: float) -> tuple[Basis, Tensor]:
    """The `basis_for` the flow, and its coefficients `[T, M]` that fit the water at `times`.

    Land leaves some combinations of modes free, so this is ridge regression, with each mode's prior variance
    estimated in turn from those of its wavelength.
    """
    basis = basis_for(flow, kmax).double()
    size, shells = basis.size, twice(_waves(basis).round().long())
    gram, right, energy = size.new_zeros(()), size.new_zeros(()), size.new_zeros(())
    for points in (wet := flow.wet_points).split(POINTS_AT_ONCE):
        rows = basis.matrix(points.cpu().double()).flatten(0, 1)
        values = flow.velocity(times.to(points)[:, None], points).flatten(1).cpu().double()
        gram, right, energy = gram + rows.mT @ rows, right + rows.mT @ values.mT, energy + values.square().sum()
    variance = energy / (2 * len(wet) * len(times)) + torch.finfo(size.dtype).tiny ** 0.5
    prior = (variance / basis.modes).expand(len(gram))
    for _ in range(ROUNDS):
        fitted = torch.linalg.solve(gram + torch.diag(MISFIT * variance / prior), right)
        power = torch.bincount(shells, fitted.square().mean(-1)) / torch.bincount(shells).clamp(min=1)
        prior = power[shells].clamp(min=1e-9 * variance)
    basis.frame = flow.frame and flow.frame.moved(time=float(times[0]))
    return basis.to(flow.domain), to_complex(fitted.mT.to(flow.domain))


def _waves(basis: Basis) -> Tensor:
    return basis.wavevectors.norm(dim=-1) * basis.size.max() / math.tau
