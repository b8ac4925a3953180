"""The times of a map. A silence is a gap in them, where no drifter reported."""

import numpy as np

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
