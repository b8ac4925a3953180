"""An object's slip, which is its own random velocity through the water.

Vectors are complex numbers `u + iv`. A silence is a gap in a map's times, where no drifter
reported.
"""

import numpy as np
import xarray as xr

from torchlda.stored.lookup import GAP


class Timeline:
    """The `times` of a map, in seconds, which are an `interval` apart except across a silence."""

    def __init__(self, times: np.ndarray, interval: float) -> None:
        self.times = times
        self.interval = interval

    def until(self, last_fix: float) -> "Timeline":
        """Return the timeline without a forecast. It ends at the first time after the last fix."""
        count = int(np.searchsorted(self.times, last_fix, "right")) + 1
        return Timeline(self.times[: max(count, 2)], self.interval)

    def around(self, time: float) -> tuple[slice, np.ndarray, float]:
        """Return the two mapped times to use, their weights, and the lag since the nearest.

        The lag is zero unless `time` is before or after the map, or in a silence.
        """
        after = int(np.searchsorted(self.times, time).clip(1, len(self.times) - 1))
        early, late = self.times[after - 1 : after + 1]
        share = (time - early) / (late - early)
        lag = 0.0
        if not 0 <= share <= 1 or late - early > GAP * self.interval:
            nearest = early if share < 0.5 else late
            share = (nearest - early) / (late - early)
            lag = time - nearest
        return slice(after - 1, after + 1), np.array([1 - share, share]), lag


def normal_pairs(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Return complex normal noise with unit variance in each component."""
    return random.standard_normal((*shape, 2)).view(complex)[..., 0]


def relaxed(values: np.ndarray, factor: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return `values` of unit variance after a step in which they keep the correlation `factor`."""
    return factor * values + np.sqrt(1 - np.abs(factor) ** 2) * normal_pairs(random, values.shape)


class ObjectSlip:
    """The slips of objects that behave as the drifters did.

    Each has a slip that lasts, and a slip that is new at every step of the map.

    Args:
        statistics: The variables of a map that describe the drifters.
        timeline: The map's times.
        shape: How many members and starts there are.
        random: The source of randomness.
        lasting: The lasting slip in each step of the paths, if it has been drawn already.
    """

    def __init__(
        self,
        statistics: xr.Dataset,
        timeline: Timeline,
        shape: tuple[int, int],
        random: np.random.Generator,
        lasting: np.ndarray | None = None,
    ) -> None:
        self.random = random
        self.lasting = lasting
        self.step = 0
        self.stds = np.array([statistics.slip_lasting_std, statistics.slip_noise_std])
        # Each object has two random processes of unit variance. One with a memory of half a step
        # spreads objects as fast as noise that is new at every step.
        self.rates = 1 / np.array([statistics.slip_memory, timeline.interval / 2])
        self.values = normal_pairs(random, (*shape, len(self.rates)))

    def __call__(self) -> np.ndarray:
        """Return each object's `u + iv`."""
        lasting, noise = np.moveaxis(self.stds * self.values, -1, 0)
        return noise + (lasting if self.lasting is None else self.lasting[self.step])

    def advance(self, dt: float) -> None:
        """Let the step `dt` pass, forward or back."""
        self.step += 1
        self.values = relaxed(self.values, np.exp(-self.rates * abs(dt)), self.random)
