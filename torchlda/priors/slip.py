"""How a drifter's measured velocity departs from the current.

A fix is a measured position, and a velocity is the difference of two fixes over their duration `Δ`.
For the velocities `i` and `j` of one drifter, each component's errors have the covariance

    Rᵢⱼ = variance exp(-|tᵢ - tⱼ| / memory) + (noise + eᵢ² + 2 fix / Δᵢ²) δᵢⱼ - fix nᵢⱼ / (Δᵢ Δⱼ).

Here `eᵢ` is the observation's own stated error. `δᵢⱼ` is 1 if `i = j`, and `nᵢⱼ` is 1 if the two
are successive and share a fix. Otherwise each is 0. Different drifters' errors are independent.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlda.core.chains import MarkovChains, correlations, decay, from_runs, in_runs
from torchlda.core.layout import diagonal
from torchlda.core.records import Record
from torchlda.data.points import PointObservations

# Two velocities share a fix if their times are within this share of their duration of meeting.
SAME_FIX = 1e-3
APART = 1e15  # a lag that stands for two different drifters. Infinity would spoil the gradient.


@dataclass(frozen=True)
class Slip(Record):
    """The errors of a drifter's velocities. Each is the same for both components.

    All are in metres and seconds, and may be given as plain numbers. Where observations have a
    `kind`, each may have a leading axis with an entry for every kind.

    Attributes:
        variance: The variance of the drifter's own velocity through the water.
        memory: The time in which that velocity's correlation falls by a factor e.
        noise: The variance of an error that is new in each velocity.
        fix: The variance of the error of one fix's position. It enters the velocities before and
            after the fix with opposite signs.
        windage: The drift `u + iv` that a unit of wind along `x` causes, as a real pair.

    Examples:
        >>> slip = Slip(variance=0.02**2, memory=6 * 3600, noise=0.01**2, fix=10.0**2)
        >>> round(float(slip.white_variance(3600).sqrt()), 4)
        0.0107
    """

    variance: Tensor
    memory: Tensor
    noise: Tensor
    fix: Tensor
    windage: Tensor = field(default_factory=lambda: torch.zeros(2, dtype=torch.float64))

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Tensor):
                object.__setattr__(self, name, torch.tensor(value, dtype=torch.float64))

    def scaled(self, factor: float) -> "Slip":
        """Return the slip with all its variances multiplied by `factor`."""
        return replace(
            self, variance=factor * self.variance, noise=factor * self.noise, fix=factor * self.fix
        )

    def of(self, observations: PointObservations) -> "Slip":
        """Return the slip of each observation's kind, with the leading axes of the observations."""
        kind = observations.kind
        if kind is None or not self.variance.ndim:
            return self
        return self.map(lambda values: values[kind])

    def white_variance(self, duration: Tensor | float) -> Tensor:
        """Return the variance that does not last, of a velocity between fixes `duration` apart."""
        return self.noise + 2 * self.fix / duration**2  # Each of its two fixes has an error.

    def own_variance(self, observations: PointObservations) -> Tensor:
        """Return the variance of the error in each observation's first value, from all causes."""
        slip = self.of(observations)
        duration = observations.duration.where(observations.duration > 0, torch.inf)
        return slip.variance + slip.white_variance(duration) + observations.error[:, 0] ** 2

    def without_wind(self, observations: PointObservations) -> Tensor:
        """Return the observations' values, `[N, Q]`, with the wind drift taken out."""
        if observations.wind is None:
            return observations.values
        others = observations.values.shape[-1] - 2  # the columns after u and v
        drift = observations.along_probes(self.of(observations).wind_drift(observations.wind))
        return observations.values - pad(drift, (0, others))

    def wind_drift(self, wind: Tensor) -> Tensor:
        """Return what `wind` `[..., 2]` adds to a drifter's velocity."""
        along, across = self.windage.unbind(-1)
        u, v = wind.unbind(-1)
        return torch.stack([along * u - across * v, along * v + across * u], -1)

    def covariance(self, observations: PointObservations) -> Tensor:
        """Return the covariance of one component's errors, `[..., N, N]`, in float32."""
        time = observations.probes.time
        half = observations.duration.float() / 2
        platform = observations.platform
        lag = (time[..., :, None] - time[..., None, :]).float().abs_()
        lag.masked_fill_(platform[..., :, None] != platform[..., None, :], APART)
        rate = _rates(observations.duration)
        meet = _meet(lag, half[..., :, None] + half[..., None, :])
        shared_fix = (rate[..., :, None] * rate[..., None, :]).mul_(meet)  # nᵢⱼ / (Δᵢ Δⱼ)
        slip = self.of(observations).to_float32()
        # Only the errors of one platform are correlated, so a row's slip is also its column's.
        variance, memory, fix = (x[..., None] for x in (slip.variance, slip.memory, slip.fix))
        covariance = variance * decay(lag / memory) - fix * shared_fix
        diagonal(covariance).add_(slip.noise + 2 * slip.fix * rate**2)
        return covariance

    def add_to(self, covariance: Tensor, observations: PointObservations) -> Tensor:
        """Add all the errors to the `covariance` `[..., Q N, Q N]` of the observed current."""
        count = len(observations)
        own = self.covariance(observations)
        # The first N rows are u, and the next N are v.
        covariance[..., :count, :count] += own
        covariance[..., count : 2 * count, count : 2 * count] += own
        diagonal(covariance).add_(observations.error.mT.flatten(-2) ** 2)
        return covariance


def _meet(lag: Tensor, span: Tensor) -> Tensor:
    """Return whether two velocities share a fix, given their lag and their mean duration."""
    return (lag - span).abs() < SAME_FIX * span


def _rates(duration: Tensor) -> Tensor:
    """Return the velocity that a unit error in a fix causes: zero if there are no fixes."""
    return (1 / duration).where(duration > 0, 0).float()


class ErrorProduct:
    """Multiplies by the covariance of the errors of many `observations`, and draws from it.

    Attributes:
        order: The indices that sort the observations by drifter, and then by time.
        unsorted: The indices that undo that.
        rate: `1 / Δ` for each sorted velocity.
        follows: Whether each sorted velocity starts at the fix where the one before it ends.
    """

    def __init__(self, slip: Slip, observations: PointObservations) -> None:
        self.error = observations.error.float()
        by_time = observations.probes.time.argsort()
        self.order = by_time[observations.platform[by_time].argsort(stable=True)]
        self.unsorted = self.order.argsort()

        tracks = observations[self.order]
        time = tracks.probes.time
        duration = tracks.duration
        self.slip = slip.of(tracks).to_float32()
        in_memories = time / slip.of(tracks).memory
        self.chains = MarkovChains(correlations(tracks.platform, in_memories, 1.0))
        self.rate = _rates(duration)
        span = (duration[1:] + duration[:-1]) / 2
        self.follows = pad(_meet(time.diff(), span) & (tracks.platform.diff() == 0), (1, 0))

    def __call__(self, weights: Tensor) -> Tensor:
        """Return the product with `weights`. Both are `[N, Q]`."""
        velocity_weights = weights[self.order, :2].mT.float()
        # The slow motion gives Σⱼ exp(-|tᵢ - tⱼ| / memory) wⱼ, summed along each drifter's track.
        slow = from_runs(self.chains.covariance_times(in_runs(velocity_weights)), len(self.order))
        product = self.slip.variance * slow + self.slip.noise * velocity_weights
        # The fixes give fix / Δᵢ × (2 wᵢ / Δᵢ - Σⱼ nᵢⱼ wⱼ / Δⱼ).
        per_duration = self.rate * velocity_weights
        previous = per_duration.roll(1, -1) * self.follows
        following = (per_duration * self.follows).roll(-1, -1)
        product += self.slip.fix * self.rate * (2 * per_duration - (previous + following))
        return self._with_other_components(product) + self.error**2 * weights

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Return `count` draws of all the errors, `[count, N, Q]`."""

        def normal(*shape: int) -> Tensor:
            noise = torch.randn(
                count, *shape, generator=generator, dtype=torch.float32, device=generator.device
            )
            return noise.to(self.error.device)

        shape = 2, len(self.order)
        slow = from_runs(self.chains.draw(in_runs(normal(*shape))), len(self.order))
        errors = self.slip.variance.sqrt() * slow
        errors += self.slip.noise.sqrt() * normal(*shape)
        last_fix = normal(*shape)
        # A velocity that follows another starts with the error with which that one ended.
        first_fix = last_fix.roll(1, -1).where(self.follows, normal(*shape))
        errors += self.slip.fix.sqrt() * self.rate * (last_fix - first_fix)
        return self._with_other_components(errors) + self.error * normal(*self.error.shape)

    def _with_other_components(self, velocities: Tensor) -> Tensor:
        """Return sorted `velocities` `[..., 2, N]` in the observations' own order and shape."""
        return pad(velocities.mT[..., self.unsorted, :], (0, self.error.shape[-1] - 2))
