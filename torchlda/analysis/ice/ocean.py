"""A map's prior as an ocean that floes can drift on. Units are km and days.

The ocean is a sum of *layers*, which are independent currents at the same depth: the short-lived
eddies, the long-lived ones, and each oscillation. All the layers have the same wavenumbers, so each
can hold any change that a local analysis makes to it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.bases.physical import PhysicalSpace
from torchlda.core.records import Record
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import OrnsteinUhlenbeck
from torchlda.priors.modes import HIGHEST_WAVENUMBER, remainder_of
from torchlda.priors.parts import Eddies, Oscillations, Parts

# A mode with this polarisation is the current `u + iv = √2 û exp(i k·x)`.
CIRCULAR = torch.tensor([1, -1j], dtype=torch.complex128) / math.sqrt(2)
FEWEST_WAVES = 3  # along each side of the domain
CUT_OFFS_TRIED = 64
TINY_VARIANCE = 1e-12  # a mode that no part reaches gets this share of each, to have a memory


@dataclass(frozen=True)
class Layer(Record):
    """The K modes of one layer. `polarisation` is `[K, 2]`, and the others are `[K]`."""

    polarisation: Tensor
    variance: Tensor
    damping: Tensor
    frequency: Tensor


class LayeredOcean(LinearFlow):
    """A linear flow of several `layers`, each with a mode at every one of the `wavenumbers`.

    Attributes:
        total_basis: The K modes in which `total` gives the sum of the layers.
    """

    def __init__(self, wavenumbers: Tensor, layers: list[Layer], size: Tensor) -> None:
        modes = Layer.combine(torch.cat, layers)
        basis = Basis(wavenumbers.repeat(len(layers), 1), modes.polarisation, size.tolist())
        # An Ornstein-Uhlenbeck process has the variance noise² / (2 damping).
        noise = (2 * modes.damping * modes.variance).sqrt()
        process = OrnsteinUhlenbeck(basis.modes, modes.damping, noise, modes.frequency)
        super().__init__(basis, process.to(basis.size))
        self.physical = LayeredSpace(basis, len(layers))
        self.total_basis = Basis(wavenumbers, CIRCULAR.expand(len(wavenumbers), 2), size.tolist())

    def total(self, state: Tensor) -> Tensor:
        """Return the sum of the layers in `state` `[..., M]`, as coefficients `[..., K]`."""
        polarisation = self.basis.polarisation
        circular = CIRCULAR.to(polarisation)
        by_layer = (-1, self.total_basis.modes)
        direct = (state * (polarisation @ circular.conj())).unflatten(-1, by_layer).sum(-2)
        mirrored = (state * (polarisation @ circular)).unflatten(-1, by_layer).sum(-2)
        # A mode's conjugate is at the opposite wavenumber, which is as far from the list's end.
        return direct + mirrored.flip(-1).conj()


class LayeredSpace(PhysicalSpace):
    """The modes of a `LayeredOcean` as one velocity field for each of its layers.

    The modes at `k` and `-k` of a layer are orthogonal, so they can share a field.
    """

    def __init__(self, basis: Basis, layers: int) -> None:
        super().__init__(basis)
        points = math.prod(self.counts)
        layer = torch.arange(layers).repeat_interleave(basis.modes // layers)
        self.layers = layers
        self.index = layer * points + self.index % points


def cut_off(parts: list[Parts], size: Tensor, tolerance: float, most_modes: float) -> float:
    """Return the lowest wavenumber beyond which the parts have under a `tolerance` of variance.

    It is lowered if a layer on a domain of this `size` would have more than `most_modes`.
    """
    lowest = math.tau * FEWEST_WAVES / float(size.max())
    # A disc of radius k holds k² A / 4π wavevectors of a domain of area A.
    affordable = math.sqrt(4 * math.pi * most_modes / float(size.prod()))
    tried = torch.linspace(lowest, max(lowest, affordable), CUT_OFFS_TRIED, dtype=torch.float64)
    beyond = torch.zeros_like(tried)
    for part in parts:
        if part.length.isfinite():
            beyond += part.energy_above(tried)[:, 0]
    first_enough = int((beyond > tolerance).sum())
    return float(tried[min(first_enough, CUT_OFFS_TRIED - 1)])


def layered_ocean(
    parts: list[Parts], size: Tensor, highest: float, step: float
) -> tuple[LayeredOcean, list[Parts]]:
    """Return an ocean with the statistics of `parts`, and the parts that stand for what it omits.

    Args:
        parts: The parts of a kernel, each on its own.
        size: The width and the height of the periodic domain.
        highest: The highest wavenumber to keep, in radians per km.
        step: The time over which each mode has exactly the correlation of the parts in it.
    """
    wavenumbers = _disc(size, highest)
    wavevectors = wavenumbers * math.tau / size
    layers = []
    left_out = []
    for group in group_into_layers(parts):
        variances = [_variances(part, wavevectors, size, highest) for part in group]
        layers.append(_layer(group, torch.stack(variances), wavevectors, step))
        for part, variance in zip(group, variances, strict=True):
            left_out.append(remainder_of(part, variance, wavevectors.norm(dim=-1)))
    return LayeredOcean(wavenumbers, layers, size), left_out


def group_into_layers(parts: list[Parts]) -> list[list[Parts]]:
    """Return the short-lived parts, the long-lived ones, and then each part that turns."""
    turning = [[part] for part in parts if _frequency(part)]
    others = [part for part in parts if not _frequency(part)]
    if not others:
        return turning
    memories = [float(part.memory) for part in others]
    middle = math.sqrt(min(memories) * max(memories))
    short_lived = [part for part in others if part.memory <= middle]
    long_lived = [part for part in others if part.memory > middle]
    return [group for group in (short_lived, long_lived, *turning) if group]


def _frequency(part: Parts) -> float:
    """Return the angular frequency at which a part turns, which for eddies is zero."""
    return float(part.frequency) if isinstance(part, Oscillations) else 0.0


def _disc(size: Tensor, highest: float) -> Tensor:
    """Return the wavenumbers `[K, 2]` up to `highest`. Reversing their order negates them."""
    reach = (highest * size / math.tau).clamp(min=1)
    rectangle = torch.cartesian_prod(*(torch.arange(-int(most), int(most) + 1) for most in reach))
    return rectangle[(rectangle / reach).norm(dim=-1) <= 1]


def _variances(part: Parts, wavevectors: Tensor, size: Tensor, highest: float) -> Tensor:
    """Return the variance that a part gives to each mode of its layer, `[K]`."""
    middle = len(wavevectors) // 2  # this is the uniform mode
    variance = torch.zeros(len(wavevectors), dtype=torch.float64)
    if part.length.isfinite():
        # Each wavevector stands for an area (2π)² / A of the plane of wavevectors.
        variance = part.density(wavevectors)[:, 0] * math.tau**2 / size.prod()
    if isinstance(part, Eddies):
        variance[:middle] *= 2 * part.divergent
        variance[middle:] *= 2 * (1 - part.divergent)

    # The sum is too coarse for a part that is nearly as large as the domain. An excess is scaled
    # away, and a shortfall is made up by a uniform flow.
    variance *= (part.variance / variance.sum()).clamp(max=1)
    if part.length * highest > HIGHEST_WAVENUMBER:
        variance[middle] += (part.variance[0] - variance.sum()).clamp(min=0)
    return variance


def _layer(parts: list[Parts], variances: Tensor, wavevectors: Tensor, step: float) -> Layer:
    """Return the layer of C `parts`, which give its modes these `variances` `[C, K]`."""
    count = len(wavevectors)
    frequency = _frequency(parts[0])
    polarisation = CIRCULAR.repeat(count, 1)
    if not frequency:
        # The first half of the modes flow along their wavevectors, and so have all the divergence.
        # The second half flow across them.
        middle = count // 2
        along = torch.nn.functional.normalize(wavevectors, dim=-1)
        across = torch.stack([-along[:, 1], along[:, 0]], -1)
        polarisation[:middle] = 1j * along[:middle]
        polarisation[middle + 1 :] = 1j * across[middle + 1 :]

    shares = variances + TINY_VARIANCE * torch.stack([part.variance for part in parts])
    shares = shares / shares.sum(0)
    log_correlations = -step / torch.stack([part.integral_time for part in parts])
    damping = -(shares.log() + log_correlations).logsumexp(0) / step
    slowest = -log_correlations.max() / step  # rounding must not take a damping below this
    frequencies = torch.full_like(damping, frequency)
    return Layer(polarisation, variances.sum(0), damping.clamp(min=slowest), frequencies)
