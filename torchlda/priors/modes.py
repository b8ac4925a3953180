"""The Fourier modes that hold the most of a multiscale kernel, as a flow for the papers' filter.

Each part of the kernel becomes modes on its own cell, which is a rectangle that repeats. The cell
is wider than the area by the distance over which the part's correlation dies, so that nothing leaks
from one edge to the other. The cells all divide one domain, so every mode has whole wavenumbers in
a single basis. A mode's polarisation is the complex unit vector along which its velocity lies.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.bases.lattice import half_plane
from torchlda.core.errors import InputError
from torchlda.core.records import Record
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import OrnsteinUhlenbeck
from torchlda.priors.parts import Eddies, Oscillations, Parts

MARGIN = 4.0  # lengths of a part. Its velocity's correlation is then under 0.01.
CELLS_ACROSS = 4  # the domain is this many of the widest cells wide, so that the others fit closely
HIGHEST_WAVENUMBER = 5.0  # over a part's length. Beyond it lies under 0.01 % of its variance.
LEAST_LEFT = 1e-4  # the share of a part that is always counted as left out, to cover rounding
MOST_SHRINKING = 4  # what is left of a part is at most this many times smaller than the part


@dataclass(frozen=True)
class Modes(Record):
    """M candidate modes. Each belongs to a `part`, and holds some `variance` of it."""

    wavenumbers: Tensor
    polarisation: Tensor
    variance: Tensor
    part: Tensor


def reduce_to_modes(
    parts: list[Parts], extent: Tensor, count: int, shortest: float
) -> tuple[LinearFlow, list[Parts]]:
    """Return a flow of the `count` strongest modes, and the parts that stand for the rest.

    Args:
        parts: The parts of a kernel, each on its own.
        extent: The width and height of the area.
        count: The most modes to keep.
        shortest: The shortest wavelength to keep.
    """
    lengths = torch.cat([part.length for part in parts])
    size = CELLS_ACROSS * (extent + MARGIN * lengths.nan_to_num(posinf=0).max())
    candidates = [
        _candidates(part, number, extent, size, count) for number, part in enumerate(parts)
    ]
    modes = Modes.combine(torch.cat, candidates)
    wavenumber = (modes.wavenumbers * math.tau / size).norm(dim=-1)
    is_long_enough = wavenumber * shortest <= math.tau
    strength = modes.variance.where(is_long_enough, 0)
    if not strength.any():
        raise InputError(
            "The prior has no mode that is as long as this `resolution`. Choose a finer one."
        )
    kept = strength.topk(min(count, int(strength.count_nonzero()))).indices
    modes = modes.map(lambda values: values[kept])

    damping = 1 / torch.cat([part.integral_time for part in parts])[modes.part]
    turning = [
        part.frequency if isinstance(part, Oscillations) else 0 * part.memory for part in parts
    ]
    # An Ornstein-Uhlenbeck process has the variance noise² / (2 damping).
    noise = (2 * damping * modes.variance).sqrt()
    process = OrnsteinUhlenbeck(len(kept), damping, noise, torch.cat(turning)[modes.part])
    flow = LinearFlow(Basis(modes.wavenumbers, modes.polarisation, size.tolist()).double(), process)

    left_out = []
    for number, part in enumerate(parts):
        own = modes.part == number
        left_out.append(remainder_of(part, modes.variance[own], wavenumber[kept][own]))
    return flow, left_out


def _candidates(part: Parts, number: int, extent: Tensor, size: Tensor, count: int) -> Modes:
    """Return the modes of one part on its own cell: all that matter, or well over `count`.

    `number` is the part's index, `extent` the size of the area, and `size` that of the domain.
    """
    wavenumbers, variance = _spectrum_on_cell(part, extent, size, count)
    if isinstance(part, Eddies):
        # Each wavevector has a divergent mode, which flows along it, and one that flows across it.
        along = torch.nn.functional.normalize(wavenumbers / size, dim=-1)
        along_x, along_y = along.unbind(-1)
        across = torch.stack([-along_y, along_x], -1)
        polarisation = 1j * torch.cat([along, across])  # A derivative brings the factor i.
        wavenumbers = wavenumbers.repeat(2, 1)
        # Each mode also stands for its conjugate, at the opposite wavevector.
        variance = 2 * torch.cat([part.divergent * variance, (1 - part.divergent) * variance])
    else:
        # These modes are `u + iv = √2 û exp(i k·x)`, so each component has the mode's variance.
        turning = torch.tensor([1, -1j], dtype=torch.complex128) / math.sqrt(2)
        polarisation = turning.expand(len(wavenumbers), 2)
    return Modes(wavenumbers, polarisation, variance, torch.full((len(variance),), number))


def _spectrum_on_cell(
    part: Parts, extent: Tensor, size: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Return the wavenumbers `[M, 2]` of a part's cell, as waves per domain, and their variances.

    On a cell of area `A`, each wavevector stands for an area `(2π)² / A` of the wavevector plane.
    Its variance is the part's spectral density times that.
    """
    if part.length.isinf():  # A uniform flow has one mode.
        return torch.zeros(1, 2, dtype=torch.long), part.variance
    repeats = (size / (extent + MARGIN * part.length)).floor()
    cell = size / repeats
    # A disc of radius k holds k² A / 4π wavevectors. With this radius, that is four times `count`.
    affordable = math.sqrt(16 * math.pi * count / float(cell.prod()))
    highest = min(HIGHEST_WAVENUMBER / float(part.length), affordable)
    most_along_x, most_along_y = (highest * cell / math.tau).ceil().long().tolist()
    wavenumbers = half_plane((most_along_x, most_along_y)) * repeats.long()
    if isinstance(part, Oscillations):
        # `u + iv` is complex, so opposite wavevectors are independent. Zero has variance too.
        zero = torch.zeros_like(wavenumbers[:1])
        wavenumbers = torch.cat([zero, wavenumbers, -wavenumbers])
    density = part.density(wavenumbers * math.tau / size)[:, 0]
    return wavenumbers, density * math.tau**2 / cell.prod()


def remainder_of(part: Parts, variance: Tensor, wavenumber: Tensor) -> Parts:
    """Return a part with the variance and the mean squared wavenumber that some modes leave."""
    missing = (part.variance - variance.sum()).maximum(LEAST_LEFT * part.variance)
    if part.length.isinf():
        return replace(part, variance=missing)
    # The mean squared wavenumber of a part is this divided by its squared length.
    shape = 2 * part.metric.trace() if isinstance(part, Eddies) else 2.0
    # The modes take their share of Σ variance × wavenumber², and the new length matches the rest.
    missing_moment = shape * part.variance / part.length**2 - variance @ wavenumber**2
    length = (shape * missing / missing_moment.clamp(min=0)).sqrt()
    length = length.clamp(part.length / MOST_SHRINKING, part.length)
    return replace(part, variance=missing, length=length)
