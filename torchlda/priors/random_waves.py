"""Draws from the multiscale kernel, as sums of waves in space and time.

A stationary Gaussian field is a sum of waves with independent normal amplitudes, whose variances
follow its spectrum. Here each part gets a few hundred waves at random wavevectors and frequencies.
A draw can then be evaluated anywhere, and over many draws the covariance is exactly the kernel's.

A probe is a place, a time and the quantities that are wanted there. The two slopes are the
divergence and the vorticity, which are held as `divergence + i vorticity`.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchlda.core.devices import fixed_index
from torchlda.data.points import Probes
from torchlda.priors.parts import Eddies, Oscillations, Parts
from torchlda.priors.terms import disc_gain

WAVES_PER_PART = 192
# This many draws share their waves and differ in their amplitudes. One matrix product serves all.
DRAWS_PER_GROUP = 32
# What observations leave uncertain is mostly the short and fast waves, in the spectrum's tails.
# So waves are drawn from a spectrum that is this many times wider, and are weighted back.
WAVENUMBER_WIDENING = 1.5
FREQUENCY_WIDENING = 2.0
# A wave turns at most this many radians in its part's memory. Faster ones hold under 1e-6 of its
# variance.
FASTEST = 1e6
LEAST_DIVISOR = 1e-30  # keeps a weight finite at the very ends of the spectrum
PROBES_AT_ONCE = 256


class WaveGroup:
    """`count` draws that share their waves. They are drawn where the `parts` and the generator are.

    Attributes:
        rates: Each wave's `kx`, `ky` and frequency, in turns, `[3, F]`.
        length: The length of each wave's part, `[F]`.
        turns: Whether each wave's part is a tide or an inertial oscillation, `[F]`.
        amplitudes: What multiplies each cosine and then each sine in `u + iv`, `[count, 2F]`.
    """

    def __init__(
        self, parts: list[Parts], count: int, generator: torch.Generator, device: torch.device
    ) -> None:
        rates, amplitudes = zip(*(_waves(part, count, generator) for part in parts), strict=True)
        self.rates = torch.cat(rates, -1).to(device) / math.tau
        lengths = [part.length.float().expand(WAVES_PER_PART) for part in parts]
        self.length = torch.cat(lengths).to(device)
        turns = [isinstance(part, Oscillations) and bool(part.frequency) for part in parts]
        self.turns = torch.tensor(turns, device=device).repeat_interleave(WAVES_PER_PART)
        by_draw = torch.cat(amplitudes, -1).flatten(1).to(device, torch.complex64)
        self.amplitudes = by_draw.mT.contiguous().mT  # so that the velocity's table is a view

    def __call__(self, probes: Probes) -> Tensor:
        """Return `u`, `v`, and any slopes and strains that are asked for: `[count, N, Q]`."""
        # Whole turns are removed in float64, so that far places and late times stay precise.
        phase = (probes.events @ self.rates).frac_().float().mul_(math.tau)
        waves = torch.stack([phase.cos(), phase.sin()], 1)
        if probes.radius is not None:
            waves *= disc_gain(probes.radius.float()[:, None, None], self.length)
        if probes.balanced is not None:
            waves *= ~(probes.balanced[:, None, None] & self.turns)
        sums = waves.flatten(1) @ self._table(probes.has_slopes + probes.has_strain)
        return sums.view(len(probes), len(self.amplitudes), -1).transpose(0, 1)

    def _table(self, derivatives: int) -> Tensor:
        """Return a row for each cosine and sine, with a column for each draw and component.

        The components are those of the velocity, and then of so many of the slope and the strain.
        """
        if not derivatives:
            return torch.view_as_real(self.amplitudes.mT).flatten(1)
        amplitudes = [self.amplitudes]
        # The slope is (∂/∂x - i ∂/∂y)(u + iv), and the strain is (∂/∂x + i ∂/∂y)(u + iv).
        for sign in (-1, 1)[:derivatives]:
            kx, ky, _ = self.rates
            derivative = (math.tau * (kx + sign * 1j * ky)).to(self.amplitudes)
            # A derivative swaps cosines with sines.
            of_cos, of_sin = self.amplitudes.chunk(2, -1)
            amplitudes.append(torch.cat([derivative * of_sin, -derivative * of_cos], -1))
        return torch.view_as_real(torch.stack(amplitudes, -1)).transpose(0, 1).flatten(1)


def _waves(part: Parts, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return a part's wavevectors and frequencies `[3, F]`, and amplitudes `[count, 2, F]`.

    The two amplitudes of a wave multiply its cosine and its sine. This is importance sampling. A
    wave's weight is the spectrum's density divided by the density that it was drawn from, and its
    share of the part's variance is `weight / F`.
    """
    options = {"generator": generator, "device": generator.device, "dtype": torch.float64}
    # A Sobol set with a random shift covers the spectrum more evenly than independent points do.
    even = torch.quasirandom.SobolEngine(3).draw(WAVES_PER_PART, dtype=torch.float64)
    shift = torch.rand(3, **options)  # type: ignore[call-overload]
    for_size, for_heading, for_frequency = ((even.to(shift) + shift) % 1).mT
    wavevector, weight = _wavevectors(for_size, for_heading)
    frequency, weight = _frequencies(for_frequency, weight)
    frequency = frequency / part.memory
    if part.onset is not None:  # The onset filters the spectrum, and keeps its integral.
        weight = weight * (1 + part.onset / part.memory) / (1 + (frequency * part.onset) ** 2)

    noise = torch.randn(count, 2, 2, WAVES_PER_PART, **options)  # type: ignore[call-overload]
    noise = noise * (weight / WAVES_PER_PART).sqrt()
    if isinstance(part, Eddies):
        # The wavevectors of elongated eddies have the covariance M, which is their metric.
        wavevector = torch.linalg.cholesky(part.metric.double()) @ wavevector
        # For the velocity potential φ and the stream function ψ, u + iv = (∂/∂x + i ∂/∂y)(φ + iψ).
        # So a wave is multiplied by kx + i ky. Its shift of phase does not alter its distribution.
        phi, psi = (noise * part.potential_variances.sqrt()).unbind(-2)
        amplitudes = torch.complex(*wavevector) * torch.complex(phi, psi)
    else:
        assert isinstance(part, Oscillations)
        # u + iv = A exp(i phase) = A cos(phase) + iA sin(phase), which needs half of the noise.
        real, imaginary = noise[:, 0].unbind(1)
        amplitude = torch.complex(real, imaginary) * part.variance.sqrt()
        amplitudes = torch.stack([amplitude, 1j * amplitude], 1)
        frequency = frequency + part.frequency
    return torch.cat([wavevector / part.length, frequency[None]]), amplitudes


def _wavevectors(for_size: Tensor, for_heading: Tensor) -> tuple[Tensor, Tensor]:
    """Turn uniform numbers into wavevectors `[2, F]`, times the part's length, and their weights.

    In that unit, the spectrum is a standard normal pair. Box and Muller's method draws a pair `k`
    that is `W` times wider, so its weight is `W² exp(-|k|² (1 - 1 / W²) / 2)`.
    """
    size = WAVENUMBER_WIDENING * (-2 * torch.log1p(-for_size)).sqrt()
    weight = WAVENUMBER_WIDENING**2 * torch.exp(-(size**2) / 2 * (1 - WAVENUMBER_WIDENING**-2))
    heading = math.tau * for_heading
    return size * torch.stack([heading.cos(), heading.sin()]), weight


def _frequencies(uniform: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Turn uniform numbers into frequencies, times the part's memory, and update the `weight`.

    In that unit, the spectrum is Cauchy's, so `a = asinh(frequency)` has the density
    `1 / (π cosh a)`. It is drawn as `a = W logit(U)`, which has the density `U (1 - U) / W`.
    """
    limit = math.asinh(FASTEST)
    asinh = (FREQUENCY_WIDENING * uniform.logit()).clamp(-limit, limit)
    drawn_density = uniform * (1 - uniform) / FREQUENCY_WIDENING
    drawn_over_true = (math.pi * asinh.cosh() * drawn_density).clamp(min=LEAST_DIVISOR)
    return asinh.sinh(), (weight / drawn_over_true).where(asinh.abs() < limit, 0)


class RandomWaves:
    """`count` draws from the sum of `parts`. They are `RandomFields`."""

    def __init__(self, parts: Iterable[Parts], count: int, generator: torch.Generator) -> None:
        listed = list(parts)
        device = listed[0].length.device
        listed = [part.to(generator.device) for part in listed]
        sizes = [min(DRAWS_PER_GROUP, count - first) for first in range(0, count, DRAWS_PER_GROUP)]
        self.groups = [WaveGroup(listed, size, generator, device) for size in sizes]

    def __call__(self, probes: Probes, member: Tensor | None = None) -> Tensor:
        """Return every draw at every probe, or at each probe the draw that `member` names."""
        columns = fixed_index(probes.columns, probes.time.device)

        def evaluate(group: WaveGroup, some: Probes) -> Tensor:
            pieces = [group(piece) for piece in some.pieces(PROBES_AT_ONCE)]
            return torch.cat(pieces, 1)[..., columns]

        if member is None:
            return torch.cat([evaluate(group, probes) for group in self.groups])
        values = probes.time.new_zeros(len(probes), len(probes.columns), dtype=torch.float32)
        group_of = member // DRAWS_PER_GROUP
        for number in group_of.unique().tolist():
            rows = (group_of == number).nonzero()[:, 0]
            every_draw = evaluate(self.groups[number], probes[rows])
            each_probe = torch.arange(len(rows), device=rows.device)
            values[rows] = every_draw[member[rows] % DRAWS_PER_GROUP, each_probe]
        return values
