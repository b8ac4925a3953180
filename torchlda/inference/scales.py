"""The statistics of an unknown current, as a sum of parts.

In a part made of eddies, the streamfunction and the velocity potential have the covariance
`exp(-r² / 2ℓ²) exp(-|t| / memory)`, where `r` may count for less in one direction, such as along a coast. In one
that oscillates, `u + iv` has that covariance, times `exp(i frequency t)`.
In Fourier space either is a `LinearFlow`, so the same model can be fitted on a few points at a time, where the
likelihood is cheap and holds no periodicity, and then filtered whole.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.core.records import Record

PASSING, LASTING, INERTIAL, TIDAL = range(4)  # the kinds of part: two of eddies, and two that oscillate


def decay(exponent: Tensor) -> Tensor:
    """`exp(-exponent)`, but never so small that its products leave float32's range, which slows a CPU down."""
    return exponent.clamp(max=20).neg().exp()


@dataclass(frozen=True)
class Slip(Record):
    """How a drifter's measured velocity departs from the current. Variances are of one component.

    Attributes:
        variance: Of its own velocity through the water, which decorrelates in `memory`.
        noise: The variance of the independent error of one velocity.
        fix: The variance that the error of one fix adds to each of the two velocities that share it.
        windage: The drift `u + iv` that a unit of wind gives, as a real pair.
    """

    variance: Tensor
    memory: Tensor
    noise: Tensor
    fix: Tensor
    windage: Tensor

    @property
    def white(self) -> Tensor:
        """The variance of one velocity's error."""
        return self.noise + 2 * self.fix

    def covariance(self, time: Tensor, drifter: Tensor, dt: float) -> Tensor:
        """Of one component, between N velocities that are whole steps of `dt` apart: `[..., N, N]`."""
        lag, own = (time[..., :, None] - time[..., None, :]).abs(), drifter[..., :, None] == drifter[..., None, :]
        steps = (lag / dt).round()
        return own * (self.variance * decay(lag / self.memory) + self.white * (steps == 0) - self.fix * (steps == 1))


@dataclass(frozen=True)
class Scales(Record):
    """C parts of a current. Every field ends in `[C]`.

    Attributes:
        kind: `PASSING` or `LASTING` eddies, or an `INERTIAL` or `TIDAL` oscillation.
        length: `ℓ`. It is infinite for a flow that is the same everywhere.
        variance: Of one component of the velocity.
        memory: The decorrelation time.
        divergent: The share of the eddies' variance that is divergent.
        frequency: At which an oscillation turns, anticlockwise. For a batch of places, it may be `[..., C]`.
        elongation: Of the eddies along x rather than y, and along `x = y` rather than across it: `[2, C]`.
    """

    kind: Tensor
    length: Tensor
    variance: Tensor
    memory: Tensor
    divergent: Tensor
    frequency: Tensor
    elongation: Tensor

    @property
    def eddies(self) -> Tensor:
        """Which parts are eddies of some finite size."""
        return (self.kind <= LASTING) & self.length.isfinite()

    @property
    def metric(self) -> tuple[Tensor, Tensor, Tensor]:
        """`xx`, `xy` and `yy` of `M`, for the squared distance `dᵀ M d / ℓ²`. It has determinant 1."""
        along, oblique = self.elongation
        root = (1 + along**2 + oblique**2).sqrt()
        return root - along, -oblique, root + along

    def take(self, index: Tensor) -> "Scales":
        """Some of the parts."""
        return self.map(lambda values: values[..., index])

    def turning(self, coriolis: Tensor) -> "Scales":
        """With the inertial oscillation that goes with the Coriolis parameters `[...]`."""
        return replace(
            self, frequency=(-coriolis[..., None]).to(self.length).where(self.kind == INERTIAL, self.frequency)
        )

    def covariance(self, position: Tensor, time: Tensor) -> Tensor:
        """Of the current at N points, `[..., 2N, 2N]`: all the `u`, then all the `v`."""
        dx, dy, lag = (x[..., :, None] - x[..., None, :] for x in (*position.unbind(-1), time))
        terms = torch.stack([dx * dx, dx * dy, dy * dy, lag.abs(), torch.ones_like(dx)], -1)
        eddies, waves = self.take(self.kind <= LASTING), self.take(self.kind > LASTING)
        sums = (eddies._envelope(terms) @ eddies._polynomials().flatten(0, 1).mT).unflatten(-1, (3, -1))
        uu, uv, vv = torch.linalg.vecdot(sums, terms[..., None, :]).unbind(-1)
        phase, size = lag[..., None] * waves.frequency[..., None, None, :], waves._envelope(terms)
        swing, spin = (size * phase.cos()) @ waves.variance, (size * phase.sin()) @ waves.variance
        return torch.cat([torch.cat([uu + swing, uv - spin], -1), torch.cat([uv + spin, vv + swing], -1)], -2)

    def _envelope(self, terms: Tensor) -> Tensor:
        (a, b, c), inverse = self.metric, self.length.reciprocal() ** 2
        return decay(terms[..., :4] @ torch.stack([a * inverse / 2, b * inverse, c * inverse / 2, 1 / self.memory]))

    def _polynomials(self) -> Tensor:
        """What multiplies the envelope in `uu`, `uv` and `vv`, by each of the terms: `[3, 5, C]`.

        The gradient of a field with that envelope has the covariance `M - M d dᵀ M / ℓ²`, times the envelope.
        """
        (a, b, c), inverse = self.metric, self.length.reciprocal() ** 2
        xx, xy, yy = (
            torch.stack([-p * r * inverse, -(p * s + q * r) * inverse, -q * s * inverse, 0 * a, level])
            for (p, q), (r, s), level in [((a, b), (a, b), a), ((a, b), (b, c), b), ((b, c), (b, c), c)]
        )
        both = self.divergent * torch.stack([xx, xy, yy]) + (1 - self.divergent) * torch.stack([yy, -xy, xx])
        return both * (2 * self.variance / (a + c))

    def component_covariance(self, here: Tensor, there: Tensor, steps: Tensor, dt: float) -> Tensor:
        """Of one component of the current, as if eddies were round, between places whole `steps` apart: `[N, N']`."""
        half_square = torch.cdist(here, there, compute_mode="donot_use_mm_for_euclid_dist").square_().mul_(0.5)
        steps, total, shapes = steps.abs(), torch.zeros_like(half_square), dict[tuple[float, bool], Tensor]()
        lag = dt * torch.arange(int(steps.max()) + 1).to(self.memory)[:, None]
        by_lag = self.variance * decay(lag / self.memory) * (lag * self.frequency).cos()
        for shape, weights in zip(zip(self.length.tolist(), self.eddies.tolist(), strict=True), by_lag.mT, strict=True):
            shapes[shape] = shapes.get(shape, 0) + weights
        for (length, eddy), weights in shapes.items():
            s = half_square / length**2
            total.addcmul_(decay(s).mul_(1 - s) if eddy else decay(s), weights.take(steps))
        return total

    def density(self, wavevectors: Tensor) -> Tensor:
        """Each finite part's variance per unit area of the wavevector plane, `[M, C]`."""
        (x, y), (a, b, c) = (wavevectors[..., None] * self.length).unbind(-2), self.metric
        shape = torch.exp(-(c * x**2 - 2 * b * x * y + a * y**2) / 2) * ((x**2 + y**2) / (a + c)).where(self.eddies, 1)
        return self.variance * self.length**2 / math.tau * shape

    def energy_above(self, wavenumber: Tensor) -> Tensor:
        """The finite parts' kinetic energy beyond each `wavenumber`: the integral of `density`, for round eddies."""
        s = (wavenumber[..., None] * self.length) ** 2 / 2
        return ((1 + s * self.eddies) * torch.exp(-s)).nan_to_num(0) @ self.variance
