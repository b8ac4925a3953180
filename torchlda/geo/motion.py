"""How far and how fast drifters go between fixes, for all tracks at once."""

from functools import cached_property

import numpy as np
import pandas as pd

FASTEST_CURRENT = 5.0  # m/s: faster than any open-ocean current
POOREST_FIX = 500.0  # m: the error allowed to any fix, beyond what the file states
EARTH_RADIUS = 6_371_000.0  # m
ERROR_MULTIPLE = 3  # a distance may be off by this many times the stated error of its two fixes


class Motion:
    """The legs between fixes that are in order of track and time.

    Leg `i` goes from fix `i` to the next. At the end of a track there is no leg, so its values are
    NaN. Distances are chords of a sphere, which have no trouble with the date line or the poles.

    Args:
        fixes: A table with the columns `time`, `lon` and `lat`, and perhaps `error` in metres.
        track: The number of the track that each fix belongs to.
    """

    def __init__(self, fixes: pd.DataFrame, track: pd.Series | np.ndarray) -> None:
        self.fixes = fixes
        self.track = np.asarray(track)
        self.time = fixes.time.to_numpy().astype("int64") / 1e9  # nanoseconds to seconds

    @cached_property
    def points(self) -> np.ndarray:
        """The fixes' Cartesian coordinates, `[3, fixes]`, in metres from the Earth's centre."""
        lon = np.radians(self.fixes.lon.to_numpy())
        lat = np.radians(self.fixes.lat.to_numpy())
        from_axis = EARTH_RADIUS * np.cos(lat)
        return np.stack(
            [from_axis * np.cos(lon), from_axis * np.sin(lon), EARTH_RADIUS * np.sin(lat)]
        )

    @cached_property
    def errors(self) -> np.ndarray:
        """The stated error of each fix, in metres. A missing one is its track's median, or zero."""
        if "error" not in self.fixes:
            return np.zeros(len(self.track))
        stated = self.fixes.error.to_numpy()
        return np.nan_to_num(np.where(np.isnan(stated), self.typical(stated), stated))

    @cached_property
    def metres(self) -> np.ndarray:
        """The length of each leg, in metres."""
        return self.distance(1)

    @cached_property
    def seconds(self) -> np.ndarray:
        """The duration of each leg, in seconds."""
        return self.shifted(self.time, 1) - self.time

    @cached_property
    def speeds(self) -> np.ndarray:
        """The speed of each leg, in m/s. A leg is taken to last at least a second."""
        return self.metres / self.seconds.clip(1)

    @cached_property
    def _last_indices(self) -> np.ndarray:
        """The index of the last fix of each track."""
        return np.flatnonzero(np.diff(self.track, append=self.track[-1:] + 1))

    def shifted(self, values: np.ndarray, lag: int) -> np.ndarray:
        """Return `values` at `lag` fixes later, or NaN where the track has no such fix."""
        later = np.roll(values, -lag).astype(float, copy=False)
        # Near the end of a track, or near its start for a negative lag, the roll has brought in
        # values from another track.
        last = self._last_indices[:, None]
        foreign = last - np.arange(lag) if lag > 0 else last + 1 + np.arange(-lag)
        later[foreign % max(len(later), 1)] = np.nan
        return later

    def distance(self, lag: int) -> np.ndarray:
        """Return the distance in metres from each fix to the one `lag` later in its track."""
        steps = np.roll(self.points, -lag, axis=1)
        steps -= self.points
        chords = np.sqrt(np.einsum("ij,ij->j", steps, steps))
        nan_between_tracks = self.shifted(np.zeros(len(self.track)), lag)
        return chords + nan_between_tracks

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the distance in metres between the fixes with these indices."""
        return np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in self.points))

    def slack(self, lag: int = 1) -> np.ndarray:
        """Return how many metres of `distance(lag)` the errors in position could explain."""
        if "error" not in self.fixes:
            return np.array(POOREST_FIX)
        return POOREST_FIX + ERROR_MULTIPLE * np.hypot(self.errors, self.shifted(self.errors, lag))

    def out_of_reach(self, lag: int = 1) -> np.ndarray:
        """Return, for each fix, whether no current could take it to the one `lag` later."""
        metres = self.metres if lag == 1 else self.distance(lag)
        seconds = self.shifted(self.time, lag) - self.time
        return metres > FASTEST_CURRENT * seconds + self.slack(lag)

    def typical(self, values: np.ndarray) -> np.ndarray:
        """Return, for each fix, the median of `values` over its track."""
        return pd.Series(values).groupby(self.track).transform("median").to_numpy()

    def ends(self) -> np.ndarray:
        """Return whether each fix is the last of its track."""
        return np.isnan(self.seconds)

    def without(self, bad: np.ndarray) -> "Motion":
        """Return the same tracks without the fixes that are marked as `bad`."""
        rest = Motion(self.fixes[~bad], self.track[~bad])
        rest.points = self.points.compress(~bad, axis=1)  # this saves computing them again
        return rest


def true_runs(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the index at which each run of true values starts, and the index after its end.

    >>> [indices.tolist() for indices in true_runs(np.array([True, True, False, True]))]
    [[0, 3], [2, 4]]
    """
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2]


def in_ranges(starts: np.ndarray, stops: np.ndarray, count: int) -> np.ndarray:
    """Return which of `count` indices lie in any of the ranges from `starts` up to `stops`."""
    opened = np.bincount(starts, minlength=count + 1)
    closed = np.bincount(stops, minlength=count + 1)
    return np.cumsum(opened - closed)[:count] > 0


def range_sums(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the sum of `values` over each range from `starts` up to `stops`, with NaN as zero."""
    sums = np.concatenate([[0], np.nancumsum(values)])
    return sums[stops] - sums[starts]
