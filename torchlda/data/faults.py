"""Finding the faults that show in how a track moves. Each function marks the fixes to drop."""

import time

import numpy as np
import pandas as pd
from pandas.api.indexers import BaseIndexer
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from torchlda.geo.motion import Motion, covered, runs, totals

HOUR, DAY, YEAR = 3600.0, 86400.0, 365.25 * 86400
BURST = 5  # the most fixes in a row that can be wrong together
SHIP, LORRY = 3.0, 40.0  # m/s
# A drifter is still if it stays within so many metres for so many seconds and fixes. The second is for poor fixes.
STILL = ((100.0, 6 * HOUR, 4), (1000.0, 3 * DAY, 12))
FAR = 500e3  # m
PACK_ICE = 70.0  # degrees: poleward of this, a pause may be that of sea ice


def at_zero(motion: Motion) -> np.ndarray:
    """Fixes at (0, 0), unless the track really passes there."""
    away = np.hypot(motion.fixes.lon, motion.fixes.lat).to_numpy()
    if (zero := away == 0).any():
        return zero & ~(motion.typical(np.where(zero, np.nan, away)) < 1)
    return zero


def wild_dates(motion: Motion) -> np.ndarray:
    """Fixes far in time from the bulk of their track; or of all tracks, at a date when no drifter can have been out."""
    usual = motion.typical(np.where(motion.seconds > 0, motion.seconds, np.nan))
    wild = np.zeros(len(usual), bool)
    for gap, few, share in (np.minimum(np.maximum(YEAR / 2, 20 * usual), 5 * YEAR), BURST, 0.01), (5 * YEAR, 0, 1):
        if (breaks := motion.seconds > gap).any():
            size, largest = _pieces(motion, breaks)
            wild |= (size < largest) & (size <= np.maximum(few, share * largest))
    days = np.unique(motion.time // DAY) * DAY
    era = np.searchsorted(days[1:][np.diff(days) > 5 * YEAR], motion.time, "right")
    impossible = (motion.time < 11 * YEAR) | (motion.time > time.time() + YEAR)  # receivers reset to 1970 or 1980
    return wild | (impossible & (np.bincount(era)[era] < len(era) / 10))


def repeated_times(motion: Motion) -> np.ndarray:
    """All but one of the fixes at one time: the nearest to the undisputed fixes around, and then the fullest."""
    again = motion.shifted(motion.seconds, -1) == 0
    if not len(rows := np.flatnonzero(disputed := again | (motion.seconds == 0))):
        return again
    sure = np.where(disputed, np.nan, np.arange(len(again)))
    around = pd.Series(sure).groupby(motion.track)
    detour = np.zeros(len(rows))
    for neighbour in around.ffill().to_numpy()[rows], around.bfill().to_numpy()[rows]:
        detour += motion.between(rows, np.where(np.isnan(neighbour), rows, neighbour).astype(int))
    values = motion.fixes.iloc[rows].select_dtypes([float, bool]).astype(float)
    group = np.cumsum(~again)[rows]
    order = np.lexsort([*values.to_numpy().T, values.isna().sum(axis=1), detour.round(), group])
    again[rows[order]] = np.diff(group[order], prepend=-1) == 0
    return again


def stale(motion: Motion, ice: bool) -> np.ndarray:
    """Exact repeats of a position, between moves that are too long for rounding to explain the standstill."""
    starts, stops = runs(motion.metres == 0)
    if not len(starts):
        return np.zeros(len(motion.track), bool)
    steps = np.abs(motion.shifted(lat := motion.fixes.lat.to_numpy(), 1) - lat)
    finest = pd.Series(np.where(steps > 0, steps, np.nan)).groupby(motion.track).transform("min").to_numpy()[starts]
    rounding = np.where(np.abs(np.log10(finest) - np.log10(finest).round()) < 0.01, 111e3 * finest, 0)
    before, after = motion.shifted(motion.metres, -1)[starts], motion.metres[stops]
    steady = np.fmax(
        *(np.minimum.reduce([motion.shifted(motion.metres, way * i) for i in (1, 2, 3)]) for way in (-1, 1))
    )
    unrounded = (np.fmin(before, after) > 4 * rounding) | (np.fmax(steady[starts], steady[stops - 1]) > 20)
    frozen = unrounded & (np.fmin(before, after) > 20) & (np.fmax(before, after) > 100)
    if ice:  # ice does stop, but it does not then leap to catch up
        frozen &= after > 0.5 * before * (stops - starts + 1)
    return covered(starts[frozen] + 1, stops[frozen] + 1, len(steps))


def on_deck(motion: Motion) -> np.ndarray:
    """Fixes between legs at a ship's speed that lead somewhere, unlike a spike's; and while it gathers or loses way."""
    fast = motion.speeds > SHIP
    if not (pairs := fast & (motion.shifted(motion.speeds, 1) > SHIP)).any():
        return pairs
    pairs &= motion.distance(2) > 0.7 * (motion.metres + motion.shifted(motion.metres, 1))
    pairs &= np.maximum(motion.speeds, motion.shifted(motion.speeds, 1)) < LORRY
    starts, stops = runs(pairs | np.roll(pairs, 1))
    far = totals(motion.metres, starts, stops) > 1000 + 6 * (motion.errors[starts] + motion.errors[stops])
    voyage = far & (motion.time[stops] - motion.time[starts] >= 600)
    sailing = covered(starts[voyage], stops[voyage], len(fast))
    adrift = np.nan_to_num(motion.typical(np.where(fast, np.nan, motion.speeds)))
    starts, stops = runs(sailing | (motion.speeds > np.maximum(SHIP / 2, 3 * adrift)))
    voyage = totals(sailing, starts, stops) > 0
    return _with_scraps(motion, covered(starts[voyage] + 1, stops[voyage], len(fast)))


def spikes(motion: Motion) -> np.ndarray:
    """Fixes that the track leaps to and back from. Removing some may bare others."""
    bad = np.zeros(len(motion.track), bool)
    for find in _out_of_reach, _out_of_line:
        for _ in range(BURST):
            if not (found := find(motion)).any():
                break
            bad[~bad], motion = found, motion.without(found)
    return bad


def _out_of_reach(motion: Motion) -> np.ndarray:
    """A few fixes that no current could join to the sound piece of track beside them."""
    if not (leaps := motion.out_of_reach()).any():
        return leaps
    size, largest = _pieces(motion, leaps)
    sound = (size > BURST) | ((size == largest) & (size > 1))
    beside = (leaps & (motion.shifted(sound, 1) == 1)) | (np.roll(leaps, 1) & (motion.shifted(sound, -1) == 1))
    piece = _numbered(motion, leaps)
    lone = leaps & np.roll(leaps & ~motion.out_of_reach(2), 1) & (largest == 1)
    return (~sound & (np.bincount(piece, beside)[piece] > 0)) | lone


def _out_of_line(motion: Motion) -> np.ndarray:
    """A fix reached and left far faster, and by far longer legs, than the track otherwise goes."""
    beyond = (motion.metres - motion.slack()) / motion.seconds.clip(1)
    speed = np.minimum(beyond, motion.shifted(beyond, -1))
    length = np.minimum(motion.metres, motion.shifted(motion.metres, -1))
    bypass = motion.shifted(motion.distance(2), -1)
    if not (suspect := (speed > 0.5) & (length > 2 * bypass)).any():
        return suspect
    around = np.fmax(motion.shifted(motion.speeds, -2), motion.shifted(motion.speeds, 1))
    return suspect & (speed > 3 * around) & (length > 3 * motion.typical(motion.metres))


def aground(motion: Motion) -> np.ndarray:
    """Fixes that only jitter about one place for long. Slow drift, however slow, leads somewhere."""
    count = len(motion.track)
    starts, stops = runs(np.logical_or.reduce([_still_legs(motion, *limits) for limits in STILL]))
    at_an_end = motion.ends()[stops] | motion.ends()[starts - 1]
    needed = np.where(at_an_end, 6 * HOUR, 12 * HOUR) * np.where(
        abs(motion.fixes.lat.to_numpy()[starts]) > PACK_ICE, 4, 1
    )
    long = motion.time[stops] - motion.time[starts] >= needed
    return _with_scraps(motion, covered(starts[long], stops[long] + 1, count))


def far_away(motion: Motion) -> np.ndarray:
    """A few hours of fixes far from every lasting track: a test at the factory, or a unit on its way elsewhere."""
    piece = _numbered(motion, motion.metres > FAR)
    brief = np.bincount(piece, np.where(motion.metres <= FAR, motion.seconds, 0))[piece] < DAY
    if brief.all() or not brief.any():
        return np.zeros(len(brief), bool)
    cells = pd.DataFrame(np.round(motion.points[:, ~brief].T / (FAR / 20))).drop_duplicates() * (FAR / 20)
    far = np.zeros(len(brief), bool)
    far[brief] = KDTree(cells).query(motion.points[:, brief].T)[0] > FAR
    return far & (far.mean() < 0.05)


class _Windows(BaseIndexer):
    """For pandas: a window from each index up to its own stop."""

    def get_window_bounds(self, num_values: int, min_periods: int, center: bool, closed: str, step: int) -> tuple:
        return np.arange(num_values), self.stops


def _still_legs(motion: Motion, metres: float, seconds: float, fixes: int) -> np.ndarray:
    """The legs in any window of at least these `seconds` and `fixes` that stays within `metres`, going nowhere."""
    count = len(motion.track)
    clock = np.concatenate([[0], np.nan_to_num(motion.seconds[:-1], nan=seconds).cumsum()])
    last = np.maximum(np.searchsorted(clock, clock + seconds), np.arange(count) + fixes - 1)
    whole, last = last < count, last.clip(max=count - 1)
    first = np.flatnonzero(whole & (motion.track[last] == motion.track))
    net = motion.between(first, last[first])
    first, net = first[net < metres], net[net < metres]
    if not len(first := first[net <= totals(motion.metres, first, last[first]) / 2]):
        return np.zeros(count, bool)
    squares = np.zeros(len(first))
    rows = np.flatnonzero(covered(first, last[first] + 1, count))
    windows = _Windows(stops=np.searchsorted(rows, last[rows], "right"))
    for axis in motion.points[:, rows]:
        smooth = pd.Series(median_filter(axis, 3, mode="nearest")).rolling(windows, min_periods=1)
        squares += (smooth.max() - smooth.min()).to_numpy()[np.searchsorted(rows, first)] ** 2
    step = totals(motion.metres, first, last[first]) / (last[first] - first)
    # Beyond a good receiver's jitter, the fixes must be scattered like noise, not strung along a small loop.
    first = first[np.sqrt(squares) < np.clip(3 * step, STILL[0][0], metres)]
    return covered(first, last[first], count)


def _with_scraps(motion: Motion, bad: np.ndarray) -> np.ndarray:
    """`bad`, and the scraps of track that it leaves beside it: a ship's halts, or being carried up a beach."""
    if not bad.any():
        return bad
    joined = ~bad & (motion.shifted(bad, 1) == 0)
    starts = np.flatnonzero(~bad & ~np.roll(joined, 1))
    lasts = np.flatnonzero(~bad & ~joined)
    lasting = motion.time[lasts] - motion.time[starts]
    longest = pd.Series(lasting).groupby(motion.fixes.id.cat.codes.to_numpy()[starts]).transform("max").to_numpy()
    beside = (motion.shifted(bad, -1)[starts] == 1) | (motion.shifted(bad, 1)[lasts] == 1)
    brief = (lasting < 3 * HOUR) & (lasting <= longest / 10)
    idle = (lasting < DAY) & (motion.between(starts, lasts) < np.where(lasting < longest / 5, 1000, 200))
    scrap = beside & (brief | idle)
    return bad | covered(starts[scrap], lasts[scrap] + 1, len(bad))


def _numbered(motion: Motion, breaks: np.ndarray) -> np.ndarray:
    """Which piece each fix is in, when the tracks are broken at these legs."""
    return np.cumsum(np.roll(breaks | motion.ends(), 1))


def _pieces(motion: Motion, breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many fixes there are in each fix's piece, and in the largest piece of its track."""
    piece = _numbered(motion, breaks)
    size = np.bincount(piece)[piece]
    return size, pd.Series(size).groupby(motion.track).transform("max").to_numpy()
