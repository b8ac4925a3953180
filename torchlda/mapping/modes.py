"""From fitted scales to the Fourier modes that can be afforded.

Each part of the current repeats with a period of the mapped box plus a margin over which its correlation dies, so
nothing leaks from one edge to the other. Small parts share the tightest cell that suits them all, and each large
one has its own. Every cell divides one domain, so all modes have whole wavenumbers in a single basis.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.bases.lattice import half_plane
from torchlda.core.records import Record
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import OrnsteinUhlenbeck
from torchlda.inference.scales import LASTING, Scales

MARGIN = 3.5  # in lengths of the part; the correlation of velocity is then under 0.025
CELLS_ACROSS = 6  # the domain is at least this many of the smallest cells wide
UNIFORM = 2.0  # a part this many times longer than the box is the same all over it
ENOUGH = 0.999  # of the variance
RUNG = 1.5  # what is left out has lengths that are powers of this, so that parts can share the work of kriging
ROTATIONAL, DIVERGENT, TURNING = range(3)


@dataclass(frozen=True)
class Modes(Record):
    """M modes on a domain of `size`, each of a `form`. `variance` `[M, C]` is what each holds of each part."""

    size: Tensor
    wavenumbers: Tensor
    form: Tensor
    variance: Tensor

    def __len__(self) -> int:
        return len(self.form)

    @property
    def wavelength(self) -> Tensor:
        """Of each mode."""
        return 1 / (self.wavenumbers / self.size).norm(dim=-1)

    def take(self, index: Tensor) -> "Modes":
        """Some of the modes."""
        return Modes(self.size, self.wavenumbers[index], self.form[index], self.variance[index])

    def remainder(self, scales: Scales) -> Scales:
        """What the modes leave of `scales`, each part with the length that matches its mean square wavenumber."""
        missing, steep = scales.variance - self.variance.sum(0), 2 + 2 * scales.eddies
        steepness = (
            steep * scales.variance * sum(scales.metric[::2]) / 2 / scales.length**2
            - (math.tau / self.wavelength) ** 2 @ self.variance
        )
        length = (steep * missing / steepness).clamp(min=0).sqrt().clamp(scales.length / 4, scales.length)
        kept = (missing > (1 - ENOUGH) * scales.variance.sum()) & scales.length.isfinite()
        length = RUNG ** (length.minimum(self.wavelength.min() / 2).log() / math.log(RUNG)).round()
        return replace(scales, length=length, variance=missing).take(kept)

    def flow(self, scales: Scales) -> LinearFlow:
        """The modes without their `frequency`. One that several parts share decays at their mean rate."""
        k = self.wavenumbers / self.size
        x, y = (k / k.norm(dim=-1, keepdim=True)).nan_to_num().unbind(-1)
        # A turning mode is `u + iv = û exp(i k·x)`, scaled like the others so that each component has its variance.
        turning = torch.tensor([1, -1j]).expand(len(k), 2) / math.sqrt(2)
        forms = torch.stack([1j * torch.stack([-y, x], -1), 1j * torch.stack([x, y], -1), turning])
        basis = Basis(self.wavenumbers, forms[self.form, torch.arange(len(k))], self.size.tolist()).double()
        variance = self.variance.sum(-1)
        damping = self.variance @ (1 / scales.memory) / variance
        return LinearFlow(basis, OrnsteinUhlenbeck(len(k), damping, (2 * damping * variance).sqrt()))

    def frequency(self, scales: Scales) -> Tensor:
        """At which each mode turns."""
        return self.variance @ scales.frequency / self.variance.sum(-1)


def choose_modes(scales: Scales, extent: Tensor, count: int, shortest: float = 0.0) -> Modes:
    """At most `count` modes, none shorter than `shortest`, that hold the most of `scales` in a box of `extent`."""
    length = scales.length.where(scales.length < UNIFORM * extent.max(), math.inf)
    rungs = length[length.isfinite() & (scales.kind <= LASTING)].unique()

    worth = scales.memory.sqrt()  # kriging recovers what is brief, but only the filter remembers what lasts

    def best(shared: float) -> Modes:
        modes = _candidates(replace(scales, length=length), extent, shared, count)
        modes = modes.take(modes.wavelength >= shortest)
        variance, order = (modes.variance @ worth).sort(descending=True, stable=True)
        needed = int((variance.cumsum(0) < ENOUGH * variance.sum()).sum()) + 1
        return modes.take(order[: min(count, needed)])

    def merit(modes: Modes) -> float:  # of two choices that hold the same, the one with fewer modes
        return float(modes.variance.sum(0) @ worth / (scales.variance @ worth)) - 0.005 * len(modes) / count

    return max(map(best, rungs.tolist() or [float(extent.max())]), key=merit)


def _candidates(scales: Scales, extent: Tensor, shared: float, count: int) -> Modes:
    """Well over `count` modes of each cell, where the parts no longer than `shared` have one cell."""
    reach, groups = scales.length.clamp(min=shared), dict[tuple[int, float, float], list[int]]()
    for part, key in enumerate(zip(scales.kind.tolist(), scales.frequency.tolist(), reach.tolist(), strict=True)):
        groups.setdefault(key, []).append(part)
    tightest, widest = extent + MARGIN * shared, extent + MARGIN * reach.nan_to_num(posinf=0).max()
    size, found = tightest * (widest / tightest).ceil().clamp(min=CELLS_ACROSS), []
    for (kind, _, longest), parts in groups.items():
        own = torch.zeros_like(scales.variance).index_fill(0, torch.tensor(parts), 1)
        if math.isinf(longest):
            found.append((torch.zeros(1, 2).long(), torch.tensor([TURNING]), (scales.variance * own)[None]))
            continue
        repeats = (size / (extent + MARGIN * longest) + 1e-9).floor()
        cell = size / repeats
        highest = min(6 / float(scales.length[parts].min()), math.sqrt(16 * math.pi * count / float(cell.prod())))
        x, y = (highest * cell / math.tau).ceil().long().tolist()
        wavenumbers = half_plane((x, y)) * repeats.long()
        shares = {ROTATIONAL: 2 * (1 - scales.divergent[parts]), DIVERGENT: 2 * scales.divergent[parts]}
        if kind > LASTING:
            wavenumbers, shares = torch.cat([0 * wavenumbers[:1], wavenumbers, -wavenumbers]), {TURNING: own[parts]}
        density = scales.take(own > 0).density(wavenumbers * math.tau / size) * math.tau**2 / cell.prod()
        for form, share in shares.items():
            variance = own.new_zeros(len(density), len(own)).index_copy(1, torch.tensor(parts), density * share)
            found.append((wavenumbers, torch.full((len(variance),), form), variance))
    return Modes(size, *map(torch.cat, zip(*found, strict=True)))
