"""The two kinds of part of a multiscale current: eddies and oscillations.

This is the one place where the kernel is written. Every part has the same envelope. For two points
that are a vector `d` and a time `τ` apart,

    envelope = exp(-dᵀ M d / 2ℓ²) exp(-|τ| / memory),

where `ℓ` is the part's length. The matrix `M` has determinant 1, and makes eddies elongated.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

from torchlda.core.chains import CUTOFF_BITS
from torchlda.core.records import Record

# Covariances of one component at the first probes with one at the second, such as `("u", "v")`.
Blocks = dict[tuple[str, str], Tensor]
SLOPES = {"divergence", "vorticity"}


@dataclass(frozen=True)
class Pairs:
    """Every pair of a probe from a first set with one from a second. Tensors are `[..., A, B]`.

    Attributes:
        dx: The first probe's `x` minus the second's. `dy` and `lag` are the same for `y` and time.
        times: The times of the two sets, `[..., A, 1]` and `[..., 1, B]`.
        radii: Their radii, in the same shapes, or None for points.
        slopes: Whether each set is asked for its divergence or vorticity.
    """

    dx: Tensor
    dy: Tensor
    lag: Tensor
    times: tuple[Tensor, Tensor]
    radii: tuple[Tensor | None, Tensor | None]
    slopes: tuple[bool, bool]


@dataclass(frozen=True)
class Parts(Record, ABC):
    """C independent parts of a current. Each field is `[C]`.

    Attributes:
        length: `ℓ`, the distance over which the part is correlated.
        variance: The variance of one component of the part's velocity.
        memory: The time in which its correlation falls by a factor e.
    """

    length: Tensor
    variance: Tensor
    memory: Tensor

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
        )

    @abstractmethod
    def covariance(self, pairs: Pairs) -> Blocks:
        """Return the sum of the parts' covariances. A block that is left out is zero."""

    @abstractmethod
    def density(self, wavevectors: Tensor) -> Tensor:
        """Return each part's variance per unit area of the wavevector plane, `[M, C]`."""

    @abstractmethod
    def energy_above(self, wavenumber: Tensor) -> Tensor:
        """Return each part's kinetic energy beyond each wavenumber, `[M, C]`, were it round."""

    def envelopes(self, square: Tensor, pairs: Pairs) -> Tensor:
        """Return each part's envelope, `[C, ..., A, B]`, given the squared distances `dᵀ M d`."""
        # One small matrix product makes all the exponents, and base 2 is the fastest.
        rates = -math.log2(math.e) * torch.stack([0.5 / self.length**2, 1 / self.memory], -1)
        exponent = rates @ torch.stack([square, pairs.lag.abs()]).flatten(1)
        envelope = (
            torch.threshold_(exponent, -CUTOFF_BITS, -CUTOFF_BITS).exp2().view(-1, *square.shape)
        )
        for radius in pairs.radii:
            if radius is not None:
                envelope = envelope * disc_gain(radius, self.length.view(-1, *[1] * square.ndim))
        return envelope


def disc_gain(radius: Tensor, length: Tensor | float) -> Tensor:
    """Return the share of a part's amplitude that is left in its mean over a disc.

    It is exact for the variance of round eddies under a Gaussian weight with the disc's second
    moment, and is used for every part.
    """
    return 1 / (1 + radius**2 / (2 * length**2))


def _over_even_powers(values: Tensor, length: Tensor, count: int) -> list[Tensor]:
    """Return `values`, then `values / ℓ²`, then `values / ℓ⁴`, and so on: `count` in all."""
    return list(accumulate([length * length] * (count - 1), torch.div, initial=values))


def _sums(weights: Tensor, envelope: Tensor) -> tuple[Tensor, ...]:
    """Return one sum over the parts of `envelope` for each row of `weights` `[R, C]`."""
    return (weights @ envelope.flatten(1)).view(-1, *envelope.shape[1:]).unbind()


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
        per_part = ("length", "variance", "memory", "divergent")
        return replace(self, **{name: getattr(self, name)[index] for name in per_part})

    @property
    def metric(self) -> Tensor:
        """The matrix `M`, `[2, 2]`."""
        along, oblique = self.elongation
        root = (1 + self.elongation @ self.elongation).sqrt()
        return torch.stack([root - along, -oblique, -oblique, root + along]).view(2, 2)

    @property
    def potential_variances(self) -> Tensor:
        """The variances of `φ` and of `ψ`, each over `ℓ²`, as `[2, C]`."""
        total = (
            self.variance * (1 + self.elongation @ self.elongation).rsqrt()
        )  # over half of M's trace
        return torch.stack([self.divergent, 1 - self.divergent]) * total

    def covariance(self, pairs: Pairs) -> Blocks:
        # Each derivative of the envelope is a polynomial in p = M d, times the envelope over a
        # power of ℓ². So the parts are summed first, with a sum for each power and each potential.
        metric = self.metric
        xx, xy, _, yy = metric.flatten()
        px = torch.addcmul(xx * pairs.dx, xy, pairs.dy)
        py = torch.addcmul(yy * pairs.dy, xy, pairs.dx)
        envelope = self.envelopes(torch.addcmul(px * pairs.dx, py, pairs.dy), pairs)
        weights = _over_even_powers(self.potential_variances, self.length, 2 + sum(pairs.slopes))
        sums = _sums(torch.cat(weights), envelope)
        phi = sums[0::2]
        psi = sums[1::2]

        pxx = px * px
        pyy = py * py
        blocks = {
            ("u", "u"): (xx * phi[0]).addcmul_(yy, psi[0]) - (pxx * phi[1]).addcmul_(pyy, psi[1]),
            ("v", "v"): (yy * phi[0]).addcmul_(xx, psi[0]) - (pyy * phi[1]).addcmul_(pxx, psi[1]),
            ("u", "v"): (xy * (phi[0] - psi[0])).addcmul_(px * py, psi[1] - phi[1]),
        }
        blocks["v", "u"] = blocks["u", "v"]
        if not any(pairs.slopes):
            return blocks

        # The divergence is ∇²φ and the vorticity ∇²ψ.
        trace = xx + yy
        square = pxx + pyy
        qx = torch.addcmul(2 * xx * px, 2 * xy, py)  # q = 2 M p
        qy = torch.addcmul(2 * yy * py, 2 * xy, px)

        def with_gradient(potential: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            """Return the covariance of a potential's Laplacian with its gradient."""
            along = (square * potential[2]).addcmul_(-trace, potential[1])
            pairings = (px, qx), (py, qy)
            return tuple((p * along).addcmul_(q, potential[1], value=-1) for p, q in pairings)

        blocks["divergence", "u"], blocks["divergence", "v"] = with_gradient(phi)
        with_x, with_y = with_gradient(psi)
        blocks["vorticity", "u"] = -with_y
        blocks["vorticity", "v"] = with_x
        if pairs.slopes[1]:
            blocks |= {(b, a): -blocks[a, b] for a in SLOPES for b in "uv"}
        if all(pairs.slopes):
            constant = 2 * metric.square().sum() + trace**2
            quadratic = 2 * (px * qx + py * qy + trace * square)
            for name, (_, first, second, third) in ("divergence", phi), ("vorticity", psi):
                blocks[name, name] = constant * first - quadratic * second + square**2 * third
        return blocks

    def density(self, wavevectors: Tensor) -> Tensor:
        inverse_square = ((wavevectors @ self.metric.inverse()) * wavevectors).sum(-1, keepdim=True)
        steepness = wavevectors.square().sum(-1, keepdim=True) / self.metric.trace()
        shape = steepness * torch.exp(-inverse_square * self.length**2 / 2)
        return self.variance * self.length**4 / math.tau * shape

    def energy_above(self, wavenumber: Tensor) -> Tensor:
        half_square = (wavenumber[:, None] * self.length) ** 2 / 2
        return self.variance * (1 + half_square) * torch.exp(-half_square)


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

    def covariance(self, pairs: Pairs) -> Blocks:
        square = torch.addcmul(pairs.dx * pairs.dx, pairs.dy, pairs.dy)
        envelope = self.envelopes(square, pairs)
        # The phase of a pair is a difference, so only each probe's own needs a sine and a cosine.
        first, second = (self.frequency[..., None, None] * time for time in pairs.times)
        in_phase = (first.cos() * second.cos()).addcmul_(first.sin(), second.sin())
        in_quadrature = (first.sin() * second.cos()).addcmul_(first.cos(), -second.sin())
        weights = torch.stack(_over_even_powers(self.variance, self.length, 1 + sum(pairs.slopes)))
        cos = _sums(weights, envelope * in_phase)
        sin = _sums(weights, envelope * in_quadrature)

        # Divergence plus i times vorticity is (∂/∂x - i ∂/∂y)(u + iv), so it too is circular.
        velocity = ("u", "v")
        slope = ("divergence", "vorticity")
        blocks = _circular(velocity, velocity, cos[0], sin[0])
        dx = pairs.dx
        dy = pairs.dy
        if pairs.slopes[0]:
            real = -(dx * cos[1]).addcmul_(dy, sin[1])
            imaginary = dy * cos[1] - dx * sin[1]
            blocks |= _circular(slope, velocity, real, imaginary)
        if pairs.slopes[1]:
            blocks |= _circular(
                velocity, slope, dx * cos[1] - dy * sin[1], dx * sin[1] + dy * cos[1]
            )
        if all(pairs.slopes):
            blocks |= _circular(slope, slope, *(2 * x[1] - square * x[2] for x in (cos, sin)))
        return blocks

    def density(self, wavevectors: Tensor) -> Tensor:
        square = wavevectors.square().sum(-1, keepdim=True) * self.length**2
        return self.variance * self.length**2 / math.tau * torch.exp(-square / 2)

    def energy_above(self, wavenumber: Tensor) -> Tensor:
        return self.variance * torch.exp(-((wavenumber[:, None] * self.length) ** 2) / 2)


def _circular(a: tuple[str, str], b: tuple[str, str], real: Tensor, imaginary: Tensor) -> Blocks:
    """Return the blocks of two circular complex values, given half of `E[a b*]`."""
    return {
        (a[0], b[0]): real,
        (a[1], b[1]): real,
        (a[1], b[0]): imaginary,
        (a[0], b[1]): -imaginary,
    }
