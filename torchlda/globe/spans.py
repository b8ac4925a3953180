"""Cutting a tile's record into spans of time, which fade into each other as the tiles do."""

import math
from dataclasses import dataclass

import numpy as np

from torchlda.globe.tiles import rise

MOST_TIMES = 400  # in the core of a span, so that a year of days is not cut for its length alone
FEWEST_TIMES = 4
# A span fades over this share of its core on each side of a cut, within these limits in steps.
FADE_SHARE = 0.25
FADE_STEPS = (1, 16)


@dataclass(frozen=True)
class TimeSpan:
    """A run of a map's times, by their indices.

    Attributes:
        start: The first time of its core.
        stop: The first time after its core.
        fade_in: Over how many steps on each side of the `start` it fades. At the map's end, none.
        fade_out: The same at the `stop`.
    """

    start: int
    stop: int
    fade_in: int = 0
    fade_out: int = 0

    @property
    def reach(self) -> range:
        """The times at which it has any weight."""
        return range(self.start - self.fade_in, self.stop + self.fade_out)

    def weights(self, indices: np.ndarray) -> np.ndarray:
        """Return its weight at some times within its reach."""
        middles = indices + 0.5  # A cut lies midway between two times.
        weights = np.ones(len(indices))
        if self.fade_in:
            weights *= rise(middles - self.start, self.fade_in)
        if self.fade_out:
            weights *= rise(self.stop - middles, self.fade_out)
        return weights

    def period(self, times: np.ndarray) -> tuple[np.datetime64, np.datetime64]:
        """Return the dates between which it takes in every fix. Its halo is as wide as its fade."""
        first = self.reach.start - self.fade_in - 1
        last = self.reach.stop + self.fade_out
        return times[max(first, 0)], times[min(last, len(times) - 1)]


def spans_for(counts: np.ndarray, most: float) -> list[TimeSpan]:
    """Cut a record that has `counts` fixes at each time, so that a core has about `most` at most.

    >>> spans_for(np.full(100, 3), most=200)[1]
    TimeSpan(start=50, stop=100, fade_in=12, fade_out=0)
    """
    if len(counts) <= MOST_TIMES and counts.sum() <= most:
        return [TimeSpan(0, len(counts))]
    # Each time fills a share of a span, by its fixes or by itself, whichever is more.
    filled = np.clip(counts / most, 1 / MOST_TIMES, 1 / FEWEST_TIMES).cumsum()
    count = math.ceil(filled[-1])
    inner = np.abs(filled[:, None] - filled[-1] * np.arange(1, count) / count).argmin(0) + 1
    cuts = np.array([0, *inner, len(counts)])
    lengths = np.diff(cuts)
    shorter = np.minimum(lengths[:-1], lengths[1:])
    fades = [0, *np.clip(FADE_SHARE * shorter, *FADE_STEPS).astype(int).tolist(), 0]
    return [TimeSpan(*cuts[i : i + 2].tolist(), *fades[i : i + 2]) for i in range(count)]
