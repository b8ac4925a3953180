"""From fitted scales to the Fourier modes that can be afforded.

Each scale repeats with a period of the mapped box plus a margin over which its correlation dies, so nothing
leaks from one edge to the other. Small scales share the tightest cell that suits them all, and each large
one has its own. Every cell divides one domain, so all modes have whole wavenumbers in a single basis.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import OrnsteinUhlenbeck
from torchlda.inference.scales import Scales
from torchlda.spectral.families import DivergentBasis, IncompressibleBasis
from torchlda.spectral.lattice import half_plane
from torchlda.tensors.records import Record

MARGIN = 3.5  # in lengths of the scale; the correlation of velocity is then under 0.025
CELLS_ACROSS = 6  # the domain is at least this many of the smallest cells wide
ENOUGH = 0.999  # of the variance


@dataclass(frozen=True)
class Modes(Record):
    """M modes on a domain of `size`. `variance` `[M, J]` is what each takes from each scale."""

    size: Tensor
    wavenumbers: Tensor
    divergent: Tensor
    variance: Tensor

    @property
    def wavelength(self) -> Tensor:
        """Of each mode."""
        return 1 / (self.wavenumbers / self.size).norm(dim=-1)

    def take(self, index: Tensor) -> "Modes":
        """Some of the modes."""
        return Modes(self.size, self.wavenumbers[index], self.divergent[index], self.variance[index])

    def remainder(self, scales: Scales) -> Scales:
        """What the modes leave of `scales`, each with the length that matches its mean square wavenumber."""
        missing = scales.variance[:-1] - self.variance.sum(0)
        steepness = 4 * scales.variance[:-1] / scales.length**2 - (math.tau / self.wavelength) ** 2 @ self.variance
        length = (4 * missing / steepness).clamp(min=0).sqrt().clamp(scales.length / 4, scales.length)
        kept = missing > (1 - ENOUGH) * scales.variance.sum()
        return replace(
            scales,
            length=length.minimum(self.wavelength.min() / 2)[kept],
            variance=torch.cat([missing[kept], missing.new_zeros(1)]),
            memory=torch.cat([scales.memory[:-1][kept], scales.memory[-1:]]),
            divergent=scales.divergent[kept],
        )

    def flow(self, scales: Scales) -> LinearFlow:
        """The modes and the uniform flow. A mode that several scales share decays at their mean rate."""
        flows = []
        for family, part in (
            (IncompressibleBasis, self.take(~self.divergent)),
            (DivergentBasis, self.take(self.divergent)),
        ):
            if len(part.variance):
                variance = part.variance.sum(-1)
                damping = part.variance @ scales.memory[:-1] ** -1 / variance
                process = OrnsteinUhlenbeck(len(variance), damping, (2 * damping * variance).sqrt())
                flows.append(LinearFlow(family(part.wavenumbers, self.size.tolist()).double(), process))
        damping = 1 / scales.memory[-1]
        return sum(flows[1:], flows[0]).with_background(damping, (2 * damping * scales.variance[-1]).sqrt())


def choose_modes(scales: Scales, extent: Tensor, count: int, shortest: float = 0.0) -> Modes:
    """At most `count` modes, none shorter than `shortest`, that hold the most variance in a box of `extent`."""

    def best(shared: int) -> Modes:
        modes = _candidates(scales, extent, shared, count)
        modes = modes.take(modes.wavelength >= min(shortest, float(modes.wavelength.max())))
        variance, order = modes.variance.sum(-1).sort(descending=True, stable=True)
        needed = int((variance.cumsum(0) < ENOUGH * variance.sum()).sum()) + 1
        return modes.take(order[: min(count, needed)])

    def merit(modes: Modes) -> float:  # of two choices that hold the same, the one with fewer modes
        return float(modes.variance.sum() / scales.variance.sum()) - 0.005 * len(modes.variance) / count

    return max(map(best, range(1, len(scales.length) + 1)), key=merit)


def _candidates(scales: Scales, extent: Tensor, shared: int, count: int) -> Modes:
    """Well over `count` modes of each cell, where the `shared` smallest scales have one cell."""
    groups = [torch.arange(shared), *torch.arange(shared, len(scales.length))[:, None]]
    periods = [extent + MARGIN * scales.length[group[-1]] for group in groups]
    size = periods[0] * (periods[-1] / periods[0]).ceil().clamp(min=CELLS_ACROSS)
    parts = []
    for group, period in zip(groups, periods, strict=True):
        repeats = (size / period + 1e-9).floor()
        cell = size / repeats
        highest = min(5 / float(scales.length[group[0]]), math.sqrt(16 * math.pi * count / float(cell.prod())))
        x, y = (highest * cell / math.tau).ceil().long().tolist()
        wavenumbers = half_plane((x, y)) * repeats.long()
        variance = torch.zeros(len(wavenumbers), len(scales.length), dtype=size.dtype)
        variance[:, group] = scales.density(wavenumbers * math.tau / size)[:, group] * 2 * math.tau**2 / cell.prod()
        for divergent, share in (False, 1 - scales.divergent), (True, scales.divergent):
            parts.append((wavenumbers, torch.full((len(variance),), divergent), variance * share))
    return Modes(size, *map(torch.cat, zip(*parts, strict=True)))
