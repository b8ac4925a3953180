"""The two kinds of part of a multiscale current: eddies and oscillations.

This is the one place where the kernel is written. Every part has the same envelope. For two points
that are a vector `d` and a time `τ` apart,

    envelope = exp(-dᵀ M d / 2ℓ²) (m exp(-|τ| / m) - b exp(-|τ| / b)) / (m - b),

where `ℓ` is the part's length, `m` its memory and `b` its onset. The matrix `M` has determinant 1,
and makes eddies elongated. With no onset, the second factor is just `exp(-|τ| / m)`.

In the formulas, `E` is the envelope and `σ²` a part's variance. Each part says how `E` makes the
covariances of the velocity. Those of the vorticity and of the other derivatives follow by the rule
in `derivatives.py`, and `terms.py` evaluates them all.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchlda.core.records import Record
from torchlda.priors.derivatives import Source
from torchlda.priors.terms import Terms

# An onset is at most this share of the memory. Nearer to it, the correlation hardly changes, and is
# a small difference of two large terms.
LONGEST_ONSET = 0.7
SHORTEST_ONSET = 1e-6  # of the memory. It keeps the rate of an onset of zero finite.

# These are the covariances of `(u, v)` with `(u, v)`. `(-1, "xy")` stands for `-∂²E/∂x∂y`.
OF_POTENTIAL: Source = ((((-1, "xx"),), ((-1, "xy"),)), (((-1, "xy"),), ((-1, "yy"),)))
OF_STREAM_FUNCTION: Source = ((((-1, "yy"),), ((1, "xy"),)), (((1, "xy"),), ((-1, "xx"),)))
IN_PHASE: Source = ((((1, ""),), ()), ((), ((1, ""),)))
IN_QUADRATURE: Source = (((), ((-1, ""),)), (((1, ""),), ()))


@dataclass(frozen=True)
class Parts(Record, ABC):
    """C independent parts of a current. Each field is `[C]`.

    Attributes:
        length: `ℓ`, the distance over which the part is correlated.
        variance: The variance of one component of the part's velocity.
        memory: The time in which its correlation falls by a factor e, if it has no onset.
        onset: How long the forcing of the part lasts, which is less than its memory. It makes the
            part change smoothly, so that a trend goes on for a while. None stands for zeros.
    """

    length: Tensor
    variance: Tensor
    memory: Tensor
    onset: Tensor | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.length)

    def __iter__(self) -> Iterator[Self]:
        """Yield each part on its own."""
        return (self.take(slice(part, part + 1)) for part in range(len(self)))

    def take(self, index: Tensor | slice) -> Self:
        """Return some of the parts."""
        return self.map(lambda values: values[index])

    def rescaled(self, length: float = 1.0, time: float = 1.0, speed: float = 1.0) -> Self:
        """Return the parts with every length, time and speed multiplied by these."""
        return replace(
            self,
            length=self.length * length,
            variance=self.variance * speed**2,
            memory=self.memory * time,
            onset=None if self.onset is None else self.onset * time,
        )

    @property
    def integral_time(self) -> Tensor:
        """The integral of the envelope over the lag. A model with no onset takes it as memory."""
        return self.memory if self.onset is None else self.memory + self.onset

    def markov_shares(self) -> list[tuple[float, float]]:
        """Return one part's correlation in time as a sum of exponentials: each memory and share.

        With an onset there are two, and the second share is negative.
        """
        memory = float(self.memory)
        onset = 0.0 if self.onset is None else float(self.onset)
        if not onset:
            return [(memory, 1.0)]
        return [(memory, memory / (memory - onset)), (onset, -onset / (memory - onset))]

    def terms(self) -> list[Terms]:
        """Return the parts as terms that have no onset. An onset adds terms of negative weight."""
        plain = self._terms_without_onset()
        if self.onset is None:
            return [plain]
        onset = self.onset.clamp(min=SHORTEST_ONSET * self.memory)
        excess = plain.weights * (onset / (self.memory - onset))[:, None]
        return [
            replace(plain, weights=plain.weights + excess),
            replace(plain, weights=-excess, memory=onset),
        ]

    @abstractmethod
    def _terms_without_onset(self) -> Terms:
        """Return the terms that the parts would be if they had no onset."""

    @abstractmethod
    def density(self, wavevectors: Tensor) -> Tensor:
        """Return each part's variance per unit area of the wavevector plane, `[M, C]`."""

    @abstractmethod
    def energy_above(self, wavenumber: Tensor) -> Tensor:
        """Return each part's kinetic energy beyond each wavenumber, `[M, C]`, were it round."""


@dataclass(frozen=True)
class Eddies(Parts):
    """Parts whose stream function `ψ` and velocity potential `φ` have the envelope as correlation.

    The two are independent, and the velocity is `(u, v) = (∂φ/∂x - ∂ψ/∂y, ∂φ/∂y + ∂ψ/∂x)`.

    Attributes:
        divergent: The share of each part's variance that comes from `φ`.
        elongation: Two numbers that all the parts share. The first stretches eddies along `x`
            and not `y`, and the second along the line `x = y` and not across it.
        lasting: Whether these are the long-lived eddies of their sizes. It is only a label.
    """

    divergent: Tensor
    elongation: Tensor
    lasting: bool = False

    def take(self, index: Tensor | slice) -> Self:
        per_part = replace(self, elongation=self.length).map(lambda values: values[index])
        return replace(per_part, elongation=self.elongation)

    @property
    def metric(self) -> Tensor:
        """The matrix `M`, `[2, 2]`."""
        along, oblique = self.elongation
        # The determinant is root² - along² - oblique², which this root makes 1.
        root = (1 + self.elongation @ self.elongation).sqrt()
        return torch.stack([root - along, -oblique, -oblique, root + along]).view(2, 2)

    @property
    def potential_variances(self) -> Tensor:
        """The variances of `φ` and of `ψ`, each divided by `ℓ²`, as `[2, C]`."""
        # A potential of variance w ℓ² gives the two components a mean variance of w tr(M) / 2.
        # So the two w sum to σ² divided by tr(M) / 2, which is √(1 + |elongation|²).
        total = self.variance * (1 + self.elongation @ self.elongation).rsqrt()
        return torch.stack([self.divergent, 1 - self.divergent]) * total

    def _terms_without_onset(self) -> Terms:
        """A potential has the covariance `w ℓ² E`, where `w` is in `potential_variances`."""
        squared_length = self.length**2
        return Terms(
            sources=(OF_POTENTIAL, OF_STREAM_FUNCTION),
            weights=(self.potential_variances * squared_length).mT,
            curvature=self.metric / squared_length[:, None, None],
            memory=self.memory,
            length=self.length,
        )

    def density(self, wavevectors: Tensor) -> Tensor:
        """Return `σ² ℓ⁴ / 2π × |k|² / tr M × exp(-ℓ² kᵀ M⁻¹ k / 2)` at each wavevector `k`."""
        quadratic_form = ((wavevectors @ self.metric.inverse()) * wavevectors).sum(-1, keepdim=True)
        gradient_factor = wavevectors.square().sum(-1, keepdim=True) / self.metric.trace()
        shape = gradient_factor * torch.exp(-quadratic_form * self.length**2 / 2)
        return self.variance * self.length**4 / math.tau * shape

    def energy_above(self, wavenumber: Tensor) -> Tensor:
        """Return `σ² (1 + k²ℓ² / 2) exp(-k²ℓ² / 2)`, the integral of `density` beyond `k`."""
        exponent = (wavenumber[:, None] * self.length) ** 2 / 2
        return self.variance * (1 + exponent) * torch.exp(-exponent)


@dataclass(frozen=True)
class Oscillations(Parts):
    """Parts in which `u + iv` has the correlation `envelope × exp(i frequency τ)`.

    Tides and inertial oscillations are such parts. So is a flow that is the same everywhere: its
    length is infinite and its frequency zero.

    Attributes:
        frequency: The angular frequency at which each turns, anticlockwise. For a batch of blocks
            of probes it may be `[C, batch]`.
        inertial: Which of them turn at minus the local Coriolis parameter.
    """

    frequency: Tensor
    inertial: Tensor

    def rescaled(self, length: float = 1.0, time: float = 1.0, speed: float = 1.0) -> Self:
        return replace(super().rescaled(length, time, speed), frequency=self.frequency / time)

    def at_coriolis(self, coriolis: float | Tensor) -> Self:
        """Return the parts with the inertial frequency of one place, or of a batch of places."""
        turning = -torch.as_tensor(coriolis).to(self.length)
        shape = (-1, *[1] * turning.ndim)
        return replace(
            self, frequency=turning.where(self.inertial.view(shape), self.frequency.view(shape))
        )

    def _terms_without_onset(self) -> Terms:
        """`u` and `v` each have the covariance `σ² E cos(frequency τ)`. Theirs has the sine."""
        identity = torch.eye(2, dtype=self.length.dtype, device=self.length.device)
        return Terms(
            sources=(IN_PHASE, IN_QUADRATURE),
            weights=self.variance[:, None].expand(-1, 2),
            curvature=identity / self.length[:, None, None] ** 2,
            memory=self.memory,
            length=self.length,
            frequency=self.frequency,
        )

    def density(self, wavevectors: Tensor) -> Tensor:
        """Return `σ² ℓ² / 2π × exp(-|k|² ℓ² / 2)` at each wavevector `k`."""
        scaled_square = wavevectors.square().sum(-1, keepdim=True) * self.length**2
        return self.variance * self.length**2 / math.tau * torch.exp(-scaled_square / 2)

    def energy_above(self, wavenumber: Tensor) -> Tensor:
        """Return `σ² exp(-k²ℓ² / 2)`, the integral of `density` beyond `k`."""
        return self.variance * torch.exp(-((wavenumber[:, None] * self.length) ** 2) / 2)
