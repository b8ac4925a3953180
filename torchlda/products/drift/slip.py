"""How a drifting object departs from the current: by its slip, and by the wind.

Slip is an object's own velocity through the water. Vectors are complex numbers `u + iv`. A silence
is a gap in a map's times, where no drifter reported.
"""

import math

import numpy as np
import xarray as xr

from torchlda.stored.lookup import GAP

WIND_MEMORY = 1.5 * 86400  # seconds. Weather systems pass in a day or two.


class Timeline:
    """The `times` of a map, in seconds, which are an `interval` apart except across a silence."""

    def __init__(self, times: np.ndarray, interval: float) -> None:
        self.times = times
        self.interval = interval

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
    """The velocities through the water of objects that behave as the drifters did.

    Each has a slip that lasts, a slip that is new at every step, and a wind drift. Within the
    record, the last is the drifters' mean wind drift plus their scatter about it. Outside the
    record, the wind is forgotten.

    Args:
        statistics: The variables of a map that describe the drifters.
        timeline: The map's times.
        shape: How many members and starts there are.
        random: The source of randomness.
    """

    def __init__(
        self,
        statistics: xr.Dataset,
        timeline: Timeline,
        shape: tuple[int, int],
        random: np.random.Generator,
    ) -> None:
        self.timeline = timeline
        self.random = random
        self.slip_stds = np.array([statistics.slip_lasting_std, statistics.slip_noise_std])
        # Each object has three random processes of unit variance: the slow slip, the noise and the
        # unknown wind drift. A process with a memory of half a step spreads objects as fast as
        # noise that is new at every step.
        noise_memory = timeline.interval / 2
        self.rates = 1 / np.array([statistics.slip_memory, noise_memory, WIND_MEMORY])
        self.values = normal_pairs(random, (*shape, len(self.rates)))
        self.wind_std = 0.0
        self.scatter = 0.0
        self.wind_drift = np.zeros(len(timeline.times))
        if "windage" in statistics:
            self.wind_std = float(statistics.wind_drift_std)
            self.scatter = float(statistics.wind_drift_scatter)
            self.wind_drift = (statistics.x_wind_drift + 1j * statistics.y_wind_drift).values

    def __call__(self, time: float, east: np.ndarray) -> np.ndarray:
        """Return each object's `u + iv`, given the direction of `east` on the map's axes."""
        rows, weights, lag = self.timeline.around(time)
        remembered = math.exp(-abs(lag) / WIND_MEMORY)
        unknown_wind = max(self.wind_std * math.sqrt(1 - remembered**2), self.scatter)
        # Dividing by `east` turns a vector from the map's axes to east and north.
        known_wind = remembered * (weights @ self.wind_drift[rows]) / east
        return known_wind + self.values @ np.append(self.slip_stds, unknown_wind)

    def advance(self, dt: float) -> None:
        """Let `dt` pass, forward or back."""
        self.values = relaxed(self.values, np.exp(-self.rates * abs(dt)), self.random)
