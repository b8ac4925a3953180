"""How far and how fast drifters go between fixes, for all tracks at once."""

from functools import cached_property

import numpy as np
import pandas as pd

FASTEST = 5.0  # m/s: faster than any open-ocean current
POOREST_FIX = 500.0  # m: the error allowed to any fix, beyond what the file states
RADIUS = 6_371_000.0  # m


class Motion:
    """Fixes in order of track and time. Leg `i` goes from fix `i` to the next, and is NaN at the end of a track.

    Distances are chords of a sphere, which have no trouble with the date line or the poles.
    """

    def __init__(self, fixes: pd.DataFrame, track: pd.Series | np.ndarray) -> None:
        self.fixes, self.track = fixes, np.asarray(track)
        self.time = fixes.time.to_numpy().astype("int64") / 1e9

    @cached_property
    def points(self) -> np.ndarray:
        """`[3, fixes]`, in metres from the centre of the Earth."""
        lon, lat = np.radians(self.fixes.lon.to_numpy()), np.radians(self.fixes.lat.to_numpy())
        ring = RADIUS * np.cos(lat)
        return np.stack([ring * np.cos(lon), ring * np.sin(lon), RADIUS * np.sin(lat)])

    @cached_property
    def errors(self) -> np.ndarray:
        """Each fix's stated error; or else its track's median, or zero."""
        if "error" not in self.fixes:
            return np.zeros(len(self.track))
        stated = self.fixes.error.to_numpy()
        return np.nan_to_num(np.where(np.isnan(stated), self.typical(stated), stated))

    @cached_property
    def metres(self) -> np.ndarray:
        """Each leg's length."""
        return self.distance(1)

    @cached_property
    def seconds(self) -> np.ndarray:
        """Each leg's duration."""
        return self.shifted(self.time, 1) - self.time

    @cached_property
    def speeds(self) -> np.ndarray:
        """Each leg's speed, over at least a second."""
        return self.metres / self.seconds.clip(1)

    @cached_property
    def _lasts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.track, append=self.track[-1:] + 1))

    def shifted(self, values: np.ndarray, lag: int) -> np.ndarray:
        """`values` at `lag` fixes later in the same track, or NaN."""
        later = np.roll(values, -lag).astype(float, copy=False)
        edges = self._lasts[:, None] - np.arange(lag) if lag > 0 else self._lasts[:, None] + 1 + np.arange(-lag)
        later[edges % max(len(later), 1)] = np.nan
        return later

    def distance(self, lag: int) -> np.ndarray:
        """From each fix to the one `lag` later."""
        steps = np.roll(self.points, -lag, axis=1)
        steps -= self.points
        return np.sqrt(np.einsum("ij,ij->j", steps, steps)) + self.shifted(np.zeros(len(self.track)), lag)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The distance between the fixes with these indices."""
        return np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in self.points))

    def slack(self, lag: int = 1) -> np.ndarray:
        """How much of `distance(lag)` errors in position could explain."""
        if "error" not in self.fixes:
            return np.array(POOREST_FIX)
        return POOREST_FIX + 3 * np.hypot(self.errors, self.shifted(self.errors, lag))

    def out_of_reach(self, lag: int = 1) -> np.ndarray:
        """Whether no current could take each fix to the one `lag` later."""
        metres = self.metres if lag == 1 else self.distance(lag)
        return metres > FASTEST * (self.shifted(self.time, lag) - self.time) + self.slack(lag)

    def typical(self, values: np.ndarray) -> np.ndarray:
        """The median of `values` over each fix's track."""
        return pd.Series(values).groupby(self.track).transform("median").to_numpy()

    def ends(self) -> np.ndarray:
        """Whether each fix is the last of its track."""
        return np.isnan(self.seconds)

    def without(self, bad: np.ndarray) -> "Motion":
        """The same tracks, less some fixes."""
        rest = Motion(self.fixes[~bad], self.track[~bad])
        rest.points = self.points.compress(~bad, axis=1)
        return rest


def runs(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of true values starts, and the index after its last.

    >>> [indices.tolist() for indices in runs(np.array([True, True, False, True]))]
    [[0, 3], [2, 4]]
    """
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2]


def covered(starts: np.ndarray, stops: np.ndarray, count: int) -> np.ndarray:
    """Which of `count` indices lie in any of the ranges from `starts` up to `stops`."""
    return np.cumsum(np.bincount(starts, minlength=count + 1) - np.bincount(stops, minlength=count + 1))[:count] > 0


def totals(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The sum of `values` over each range, with NaN as zero."""
    sums = np.concatenate([[0], np.nancumsum(values)])
    return sums[stops] - sums[starts]
