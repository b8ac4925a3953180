"""The two kinds of part of a multiscale current: eddies and oscillations.

This is the one place where the kernel is written. Every part has the same envelope. For two points
that are a vector `d` and a time `τ` apart,

    envelope = exp(-dᵀ M d / 2ℓ²) (m exp(-|τ| / m) - b exp(-|τ| / b)) / (m - b),

where `ℓ` is the part's length, `m` its memory and `b` its onset. The matrix `M` has determinant 1,
and makes eddies elongated. With no onset, the second factor is just `exp(-|τ| / m)`.

A probe is a place, a time and the quantities that are wanted there. The slopes of a current are its
divergence and its vorticity. In the formulas, `E` is the envelope and `σ²` a part's variance.

The fast call `a.addcmul_(b, c)` makes `a + b c`, and with `value=-1` it makes `a - b c`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

from torchlda.core.chains import CUTOFF_BITS, decay
from torchlda.core.records import Record
from torchlda.priors.strain import Blocks, EnvelopeDerivatives, eddy_strain, oscillation_strain

SLOPES = {"divergence", "vorticity"}
# An onset is at most this share of the memory. Nearer to it, the correlation hardly changes, and is
# a small difference of two large terms.
LONGEST_ONSET = 0.7
SHORTEST_ONSET = 1e-6  # of the memory. It keeps the rate of an onset of zero finite.


@dataclass(frozen=True)
class Pairs:
    """Every pair of a probe from a first set with one from a second. Tensors are `[..., A, B]`.

    Attributes:
        dx: The first probe's `x` minus the second's. `dy` and `lag` are the same for `y` and time.
        times: The times of the two sets, `[..., A, 1]` and `[..., 1, B]`.
        radii: The radii of the discs over which the probes average the current, as ice floes do.
            They have the shapes of `times`, and are None for a set of points.
        slopes: Whether each set is asked for its divergence or vorticity.
        strain: The blocks that are wanted and that involve the strain.
        balanced: Which probes are blind to oscillations. They have the form of `radii`.
    """

    dx: Tensor
    dy: Tensor
    lag: Tensor
    times: tuple[Tensor, Tensor]
    radii: tuple[Tensor | None, Tensor | None]
    slopes: tuple[bool, bool]
    strain: tuple[tuple[str, str], ...] = ()
    balanced: tuple[Tensor | None, Tensor | None] = (None, None)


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

    def as_markov(self) -> list[Self]:
        """Return one part as terms that have no onset. A second term has a negative variance."""
        plain = replace(self, onset=None)
        if self.onset is None or not self.onset:
            return [plain]
        per_time = self.variance / (self.memory - self.onset)
        return [
            replace(plain, variance=per_time * self.memory),
            replace(plain, variance=-per_time * self.onset, memory=self.onset),
        ]

    @abstractmethod
    def covariance(self, pairs: Pairs) -> Blocks:
        """Return the sum of the parts' covariances. A block that is left out is zero."""

    @abstractmethod
    def density(self, wavevectors: Tensor) -> Tensor:
        """Return each part's variance per unit area of the wavevector plane, `[M, C]`."""

    @abstractmethod
    def energy_above(self, wavenumber: Tensor) -> Tensor:
        """Return each part's kinetic energy beyond each wavenumber, `[M, C]`, were it round."""

    def envelopes(self, squared_distance: Tensor, pairs: Pairs) -> Tensor:
        """Return each part's envelope, `[C, ..., A, B]`, given the squared distances `dᵀ M d`."""
        # log₂ E = -log₂(e) (dᵀ M d / 2ℓ² + |τ| / memory). One small matrix product makes all the
        # exponents, and base 2 is the fastest.
        rates = -math.log2(math.e) * torch.stack([0.5 / self.length**2, 1 / self.memory], -1)
        exponent = rates @ torch.stack([squared_distance, pairs.lag.abs()]).flatten(1)
        exponent = torch.threshold_(exponent, -CUTOFF_BITS, -CUTOFF_BITS)  # max(exponent, -cutoff)
        envelope = exponent.exp2().view(-1, *squared_distance.shape)
        if self.onset is not None:
            envelope = envelope * self._smoothing(self.onset, pairs.lag)
        for radius in pairs.radii:
            if radius is not None:
                length = self.length.view(-1, *[1] * squared_distance.ndim)
                envelope = envelope * disc_gain(radius, length)
        return envelope

    def _smoothing(self, onset: Tensor, lag: Tensor) -> Tensor:
        """Return `(m - b exp(|τ| / m - |τ| / b)) / (m - b)`, the onset's factor on the envelope."""
        shape = -1, *[1] * lag.ndim
        rate = 1 / onset.clamp(min=SHORTEST_ONSET * self.memory) - 1 / self.memory
        excess = (onset / (self.memory - onset)).view(shape)
        return torch.addcmul(1 + excess, excess, decay(rate.view(shape) * lag.abs()), value=-1)


def disc_gain(radius: Tensor, length: Tensor | float) -> Tensor:
    """Return the share of a part's amplitude that is left in its mean over a disc.

    It is exact for the variance of round eddies under a Gaussian weight with the disc's second
    moment, and is used for every part.
    """
    return 1 / (1 + radius**2 / (2 * length**2))


def _over_even_powers(values: Tensor, length: Tensor, count: int) -> list[Tensor]:
    """Return `values`, then `values / ℓ²`, then `values / ℓ⁴`, and so on: `count` in all."""
    return list(accumulate([length * length] * (count - 1), torch.div, initial=values))


def _weighted_sums(weights: Tensor, envelope: Tensor) -> tuple[Tensor, ...]:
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

    def covariance(self, pairs: Pairs) -> Blocks:
        """Return the sum of the parts' covariances.

        A potential has the covariance `w ℓ² E`, where `w` is in `potential_variances`. With
        `p = M d`, the envelope's gradient is `-p E / ℓ²`. So every covariance is made of
        polynomials in `p`, which all parts share, and of these sums over the parts:

            Sₙ = Σ w E / ℓ²ⁿ.

        `phi_sums[n]` is `Sₙ` for `φ`, and `psi_sums[n]` is `Sₙ` for `ψ`. The derivatives of one
        potential along the axes `i` and `j` have the covariance

            Gᵢⱼ = Mᵢⱼ S₀ - pᵢ pⱼ S₁.
        """
        metric = self.metric
        mxx, mxy, _, myy = metric.flatten()
        px = torch.addcmul(mxx * pairs.dx, mxy, pairs.dy)
        py = torch.addcmul(myy * pairs.dy, mxy, pairs.dx)
        squared_distance = torch.addcmul(px * pairs.dx, py, pairs.dy)  # dᵀ M d = p · d
        envelope = self.envelopes(squared_distance, pairs)
        # The velocity needs S₀ and S₁, and each set that is asked for slopes needs one more.
        weights = _over_even_powers(self.potential_variances, self.length, 2 + sum(pairs.slopes))
        sums = _weighted_sums(torch.cat(weights), envelope)
        phi_sums = sums[0::2]
        psi_sums = sums[1::2]

        phi_s0, phi_s1 = phi_sums[:2]
        psi_s0, psi_s1 = psi_sums[:2]
        pxx = px * px
        pyy = py * py
        blocks = {
            # Gxx of φ, plus Gyy of ψ
            ("u", "u"): (mxx * phi_s0).addcmul_(myy, psi_s0) - (pxx * phi_s1).addcmul_(pyy, psi_s1),
            # Gyy of φ, plus Gxx of ψ
            ("v", "v"): (myy * phi_s0).addcmul_(mxx, psi_s0) - (pyy * phi_s1).addcmul_(pxx, psi_s1),
            # Gxy of φ, minus Gxy of ψ
            ("u", "v"): (mxy * (phi_s0 - psi_s0)).addcmul_(px * py, psi_s1 - phi_s1),
        }
        blocks["v", "u"] = blocks["u", "v"]
        if any(pairs.slopes):
            blocks |= _eddy_slope_blocks(pairs, metric, px, py, pxx + pyy, phi_sums, psi_sums)
        if pairs.strain:
            of_phi = EnvelopeDerivatives(metric, px, py, phi_sums)
            of_psi = EnvelopeDerivatives(metric, px, py, psi_sums)
            blocks |= eddy_strain(pairs.strain, of_phi, of_psi)
        return blocks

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


def _eddy_slope_blocks(
    pairs: Pairs,
    metric: Tensor,
    px: Tensor,
    py: Tensor,
    p_squared: Tensor,
    phi_sums: tuple[Tensor, ...],
    psi_sums: tuple[Tensor, ...],
) -> Blocks:
    """Return the covariances of eddies that involve the divergence `∇²φ` or the vorticity `∇²ψ`.

    `Eddies.covariance` defines `p` and the sums `Sₙ`. With `q = 2 M p`, one potential `f` has

        cov(∇²f, ∇f)  = p (|p|² S₂ - tr M S₁) - q S₁,
        cov(∇²f, ∇²f) = (2 tr M² + (tr M)²) S₁ - 2 (p · q + tr M |p|²) S₂ + |p|⁴ S₃.
    """
    mxx, mxy, _, myy = metric.flatten()
    trace = mxx + myy
    qx = torch.addcmul(2 * mxx * px, 2 * mxy, py)
    qy = torch.addcmul(2 * myy * py, 2 * mxy, px)

    def laplacian_with_gradient(sums: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        s1, s2 = sums[1:3]
        factor_of_p = (p_squared * s2).addcmul_(-trace, s1)
        with_x = (px * factor_of_p).addcmul_(qx, s1, value=-1)
        with_y = (py * factor_of_p).addcmul_(qy, s1, value=-1)
        return with_x, with_y

    blocks: Blocks = {}
    blocks["divergence", "u"], blocks["divergence", "v"] = laplacian_with_gradient(phi_sums)
    with_x, with_y = laplacian_with_gradient(psi_sums)
    blocks["vorticity", "u"] = -with_y
    blocks["vorticity", "v"] = with_x
    _, second_has_slopes = pairs.slopes
    if second_has_slopes:
        # Swapping the two probes reverses d, and these covariances are odd in d.
        blocks |= {(axis, slope): -blocks[slope, axis] for slope in SLOPES for axis in "uv"}
    if all(pairs.slopes):
        constant = 2 * metric.square().sum() + trace**2
        quadratic = 2 * (px * qx + py * qy + trace * p_squared)
        for slope, (_, s1, s2, s3) in ("divergence", phi_sums), ("vorticity", psi_sums):
            blocks[slope, slope] = constant * s1 - quadratic * s2 + p_squared**2 * s3
    return blocks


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
        """Return the sum of the parts' covariances.

        Write the velocity as `w = u + iv`. Its slope `s = divergence + i vorticity` is then
        `(∂/∂x - i ∂/∂y) w`. Every covariance is made of these sums over the parts:

            Zₙ = Σ σ² E exp(i frequency τ) / ℓ²ⁿ.

        `real_sums[n]` and `imaginary_sums[n]` hold `Zₙ`. With the first probe's value on the left,

            mean(w w*) / 2 = Z₀,                  mean(w s*) / 2 = (dx + i dy) Z₁,
            mean(s w*) / 2 = -(dx - i dy) Z₁,     mean(s s*) / 2 = 2 Z₁ - |d|² Z₂.
        """
        dx = pairs.dx
        dy = pairs.dy
        squared_distance = torch.addcmul(dx * dx, dy, dy)
        envelope = self.envelopes(squared_distance, pairs)
        # The frequencies get axes for the pairs, and for a batch if they are the same throughout
        # it.
        frequency = self.frequency[..., *[None] * (envelope.ndim - self.frequency.ndim)]
        for balanced in pairs.balanced:
            if balanced is not None:
                envelope = envelope * ~(balanced & (frequency != 0))
        # The phase of a pair is a difference, so only each probe's own needs a sine and a cosine:
        # cos(a - b) = cos a cos b + sin a sin b, and sin(a - b) = sin a cos b - cos a sin b.
        a, b = (frequency * time for time in pairs.times)
        cosine = (a.cos() * b.cos()).addcmul_(a.sin(), b.sin())
        sine = (a.sin() * b.cos()).addcmul_(a.cos(), -b.sin())
        # The velocity needs Z₀, and each set that is asked for slopes needs one more.
        weights = torch.stack(_over_even_powers(self.variance, self.length, 1 + sum(pairs.slopes)))
        real_sums = _weighted_sums(weights, envelope * cosine)
        imaginary_sums = _weighted_sums(weights, envelope * sine)

        velocity = ("u", "v")
        slope = ("divergence", "vorticity")
        first_has_slopes, second_has_slopes = pairs.slopes
        blocks = _circular(velocity, velocity, real_sums[0], imaginary_sums[0])
        if first_has_slopes:  # -(dx - i dy) Z₁
            real = -(dx * real_sums[1]).addcmul_(dy, imaginary_sums[1])
            imaginary = dy * real_sums[1] - dx * imaginary_sums[1]
            blocks |= _circular(slope, velocity, real, imaginary)
        if second_has_slopes:  # (dx + i dy) Z₁
            real = dx * real_sums[1] - dy * imaginary_sums[1]
            imaginary = dx * imaginary_sums[1] + dy * real_sums[1]
            blocks |= _circular(velocity, slope, real, imaginary)
        if first_has_slopes and second_has_slopes:  # 2 Z₁ - |d|² Z₂
            real = 2 * real_sums[1] - squared_distance * real_sums[2]
            imaginary = 2 * imaginary_sums[1] - squared_distance * imaginary_sums[2]
            blocks |= _circular(slope, slope, real, imaginary)
        if pairs.strain:
            identity = torch.eye(2, dtype=dx.dtype, device=dx.device)
            of_real = EnvelopeDerivatives(identity, dx, dy, real_sums)
            of_imaginary = EnvelopeDerivatives(identity, dx, dy, imaginary_sums)
            blocks |= oscillation_strain(pairs.strain, of_real, of_imaginary)
        return blocks

    def density(self, wavevectors: Tensor) -> Tensor:
        """Return `σ² ℓ² / 2π × exp(-|k|² ℓ² / 2)` at each wavevector `k`."""
        scaled_square = wavevectors.square().sum(-1, keepdim=True) * self.length**2
        return self.variance * self.length**2 / math.tau * torch.exp(-scaled_square / 2)

    def energy_above(self, wavenumber: Tensor) -> Tensor:
        """Return `σ² exp(-k²ℓ² / 2)`, the integral of `density` beyond `k`."""
        return self.variance * torch.exp(-((wavenumber[:, None] * self.length) ** 2) / 2)


def _circular(a: tuple[str, str], b: tuple[str, str], real: Tensor, imaginary: Tensor) -> Blocks:
    """Return the blocks of two complex values, given the two parts of `mean(a b*) / 2`.

    `a` and `b` each name a real and an imaginary part. The values are circular, which means that
    they favour no direction, so that `mean(a b) = 0`.
    """
    a_real, a_imaginary = a
    b_real, b_imaginary = b
    return {
        (a_real, b_real): real,
        (a_imaginary, b_imaginary): real,
        (a_imaginary, b_real): imaginary,
        (a_real, b_imaginary): -imaginary,
    }
