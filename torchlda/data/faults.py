"""Finding the faults that show in how a track moves.

Each public function is one cleaning rule, and returns a mask of the fixes to drop. Leg `i` goes
from fix `i` to the next, so a mask of legs becomes one of the fixes that they arrive at when it
is rolled by one. A *piece* is a part of a track between two breaks.
"""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.indexers import BaseIndexer
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from torchlda.core.units import DAY, HOUR
from torchlda.geo.motion import Motion, in_ranges, range_sums, true_runs

YEAR = 365.25 * DAY
BURST = 5  # the most fixes in a row that can be wrong together

NEAR_ZERO = 1.0  # degrees: a track whose median distance from (0, 0) is less may really pass there

# Wild dates. A track is broken at a gap of many usual intervals, within these limits.
GAP_INTERVALS = 20
SHORTEST_GAP = YEAR / 2
LONGEST_GAP = 5 * YEAR
WILD_PIECE_SHARE = 0.01  # a piece with this share of the largest one's fixes, or less, is wild
LATEST_RESET = 11 * YEAR  # since 1970: receivers reset their clocks to 1970 or to 1980
WILD_ERA_SHARE = 0.1  # impossible dates are kept if their era has at least this share of all fixes

# Stale positions.
METRES_PER_DEGREE = 111e3  # of latitude
POWER_OF_TEN_TOLERANCE = 0.01  # in the logarithm of a track's finest step in latitude
ROUNDING_STEPS = 4  # a leg of more steps of rounding than this is a true move
STEADY_LEGS = 3  # so many true moves in a row also rule out rounding as the cause of a standstill
TRUE_MOVE = 20.0  # m: both legs beside a stale position are longer than this,
LONG_MOVE = 100.0  # m: and one is longer than this
CATCH_UP_SHARE = 0.5  # of the distance that ice would have drifted during the standstill

# Fixes on deck.
SHIP_SPEED = 3.0  # m/s: a faster leg may be a ship's
LORRY_SPEED = 40.0  # m/s: a faster leg is an error, and not transport
LEAST_STRAIGHTNESS = 0.7  # the distance that two legs make good, over their length
SHORTEST_VOYAGE = 1000.0  # m, beyond what the errors of its two ends could explain
VOYAGE_ERRORS = 6  # those errors count so many times
BRIEFEST_VOYAGE = 600.0  # s
UNDER_WAY_RATIO = 3  # beside a voyage, a ship is under way at so many times the usual drift

# Spikes that a current could have made, but that are out of line with the track.
SPIKE_SPEED = 0.5  # m/s: the least speed to such a fix and from it
SPIKE_DETOUR = 2  # both legs are so many times longer than the way that skips the fix
SPIKE_RATIO = 3  # and so many times faster than their neighbours, and longer than the median leg

# Drifters aground.
GOOD_JITTER = 100.0  # m: how far a good receiver's fixes scatter
NOISE_STEPS = 3  # fixes that are only noise span fewer than so many of their mean steps
AGROUND_AT_END = 6 * HOUR  # how long a drifter must lie still at an end of its track,
AGROUND_WITHIN = 12 * HOUR  # or within it
PACK_ICE = 70.0  # degrees: poleward of this, a pause may be that of sea ice,
PACK_ICE_PATIENCE = 4  # so it must last so many times longer

# Fixes far away.
FAR = 500e3  # m
FAR_CELL = FAR / 20  # lasting tracks are rounded to cells of this size, to keep the search small
MOST_FAR_SHARE = 0.05  # if more of the fixes are far away, they are data

# Scraps of track beside a fault. A scrap is brief, or it goes nowhere for under a day.
BRIEF_SCRAP = 3 * HOUR
BRIEF_SCRAP_RATIO = 10  # a brief one is also so many times shorter than its drifter's longest piece
MINOR_SCRAP_RATIO = 5  # one that is so many times shorter than the longest piece
MINOR_SCRAP_REACH = 1000.0  # m: goes nowhere if it ends this near its start,
MAJOR_SCRAP_REACH = 200.0  # m: and any other if it ends this near


@dataclass(frozen=True)
class Stillness:
    """A drifter is still if it stays within so many metres for so many seconds and fixes."""

    metres: float
    seconds: float
    fixes: int


STILL_WITH_GOOD_FIXES = Stillness(metres=GOOD_JITTER, seconds=6 * HOUR, fixes=4)
STILL_WITH_POOR_FIXES = Stillness(metres=1000.0, seconds=3 * DAY, fixes=12)


def at_zero(motion: Motion) -> np.ndarray:
    """Return which fixes are at (0, 0), unless their track really passes there."""
    degrees_away = np.hypot(motion.fixes.lon, motion.fixes.lat).to_numpy()
    is_zero = degrees_away == 0
    if not is_zero.any():
        return is_zero
    passes_there = motion.typical(np.where(is_zero, np.nan, degrees_away)) < NEAR_ZERO
    return is_zero & ~passes_there


def wild_dates(motion: Motion) -> np.ndarray:
    """Return which fixes are far in time from most of their track, or have an impossible date."""
    usual_interval = motion.typical(np.where(motion.seconds > 0, motion.seconds, np.nan))
    long_gap = np.clip(GAP_INTERVALS * usual_interval, SHORTEST_GAP, LONGEST_GAP)
    wild = _impossible_dates(motion)
    # A long gap cuts off a small piece, and the longest of gaps any piece but the largest.
    if (breaks := motion.seconds > long_gap).any():
        size, largest = _piece_sizes(motion, breaks)
        wild |= (size < largest) & (size <= np.maximum(BURST, WILD_PIECE_SHARE * largest))
    if (breaks := motion.seconds > LONGEST_GAP).any():
        size, largest = _piece_sizes(motion, breaks)
        wild |= size < largest
    return wild


def _impossible_dates(motion: Motion) -> np.ndarray:
    """Return which fixes are far from most others in time, at a date when no drifter was out."""
    # An era is a period in which the fixes of all the tracks leave no gap of the longest kind.
    days = np.unique(motion.time // DAY) * DAY
    era_starts = days[1:][np.diff(days) > LONGEST_GAP]
    era = np.searchsorted(era_starts, motion.time, "right")
    in_small_era = np.bincount(era)[era] < WILD_ERA_SHARE * len(era)
    is_impossible = (motion.time < LATEST_RESET) | (motion.time > time.time() + YEAR)
    return is_impossible & in_small_era


def repeated_times(motion: Motion) -> np.ndarray:
    """Return all but one of the fixes that a track has at one time.

    The one that is kept is the nearest to the undisputed fixes around, and then the one with the
    fewest missing values. Its values settle a tie, so the order of the rows does not matter.
    """
    is_repeat = motion.shifted(motion.seconds, -1) == 0
    is_disputed = is_repeat | (motion.seconds == 0)
    rows = np.flatnonzero(is_disputed)
    if len(rows) == 0:
        return is_repeat

    undisputed_rows = np.where(is_disputed, np.nan, np.arange(len(is_disputed)))
    by_track = pd.Series(undisputed_rows).groupby(motion.track)
    detour = np.zeros(len(rows))
    for nearest_undisputed in by_track.ffill(), by_track.bfill():
        neighbours = nearest_undisputed.to_numpy()[rows]
        neighbours = np.where(np.isnan(neighbours), rows, neighbours).astype(int)
        detour += motion.between(rows, neighbours)

    values = motion.fixes.iloc[rows].select_dtypes([float, bool]).astype(float)
    missing_count = values.isna().sum(axis=1)
    dispute = np.cumsum(~is_repeat)[rows]  # one number for the fixes of one track and time
    order = np.lexsort([*values.to_numpy().T, missing_count, detour.round(), dispute])
    dropped = np.zeros(len(is_repeat), bool)
    dropped[rows[order]] = np.diff(dispute[order], prepend=-1) == 0  # all but the first of each
    return dropped


def stale(motion: Motion, ice: bool) -> np.ndarray:
    """Return which fixes exactly repeat a position, between moves too long for rounding to hide."""
    count = len(motion.track)
    starts, stops = true_runs(motion.metres == 0)
    if len(starts) == 0:
        return np.zeros(count, bool)
    leg_before = motion.shifted(motion.metres, -1)[starts]
    leg_after = motion.metres[stops]
    shorter_leg = np.fmin(leg_before, leg_after)
    longer_leg = np.fmax(leg_before, leg_after)

    steady_length = np.fmax(_shortest_nearby_leg(motion, -1), _shortest_nearby_leg(motion, 1))
    moves_steadily = np.fmax(steady_length[starts], steady_length[stops - 1]) > TRUE_MOVE
    exceeds_rounding = shorter_leg > ROUNDING_STEPS * _rounding_step(motion, starts)
    is_stale = exceeds_rounding | moves_steadily
    is_stale &= (shorter_leg > TRUE_MOVE) & (longer_leg > LONG_MOVE)
    if ice:  # ice does stop, but it does not then leap to catch up
        is_stale &= leg_after > CATCH_UP_SHARE * leg_before * (stops - starts + 1)
    return in_ranges(starts[is_stale] + 1, stops[is_stale] + 1, count)


def _shortest_nearby_leg(motion: Motion, direction: int) -> np.ndarray:
    """Return the length of the shortest of the few legs after each leg (1), or before it (-1)."""
    lags = range(1, STEADY_LEGS + 1)
    return np.minimum.reduce([motion.shifted(motion.metres, direction * lag) for lag in lags])


def _rounding_step(motion: Motion, rows: np.ndarray) -> np.ndarray:
    """Return the metres to which the track of each of these rows is rounded, or zero.

    A track is taken to be rounded if its finest step in latitude is a power of ten.
    """
    lat = motion.fixes.lat.to_numpy()
    steps = np.abs(motion.shifted(lat, 1) - lat)
    nonzero_steps = pd.Series(np.where(steps > 0, steps, np.nan))
    finest = nonzero_steps.groupby(motion.track).transform("min").to_numpy()[rows]
    exponent = np.log10(finest)
    is_power_of_ten = np.abs(exponent - exponent.round()) < POWER_OF_TEN_TOLERANCE
    return np.where(is_power_of_ten, METRES_PER_DEGREE * finest, 0)


def on_deck(motion: Motion) -> np.ndarray:
    """Return which fixes were taken on a ship, including while it gathers or loses way.

    Legs at a ship's speed lead somewhere, unlike those to and from a spike.
    """
    count = len(motion.track)
    is_fast = motion.speeds > SHIP_SPEED
    next_speed = motion.shifted(motion.speeds, 1)
    starts_pair = is_fast & (next_speed > SHIP_SPEED)  # this leg and the next are a ship's
    if not starts_pair.any():
        return starts_pair
    pair_length = motion.metres + motion.shifted(motion.metres, 1)
    starts_pair &= motion.distance(2) > LEAST_STRAIGHTNESS * pair_length
    starts_pair &= np.maximum(motion.speeds, next_speed) < LORRY_SPEED

    starts, stops = true_runs(starts_pair | np.roll(starts_pair, 1))
    shortest = SHORTEST_VOYAGE + VOYAGE_ERRORS * (motion.errors[starts] + motion.errors[stops])
    is_voyage = range_sums(motion.metres, starts, stops) > shortest
    is_voyage &= motion.time[stops] - motion.time[starts] >= BRIEFEST_VOYAGE
    is_sailing = in_ranges(starts[is_voyage], stops[is_voyage], count)

    # Extend each voyage over the slower legs beside it that are still too fast for a drift.
    drift_speed = np.nan_to_num(motion.typical(np.where(is_fast, np.nan, motion.speeds)))
    is_under_way = motion.speeds > np.maximum(SHIP_SPEED / 2, UNDER_WAY_RATIO * drift_speed)
    starts, stops = true_runs(is_sailing | is_under_way)
    has_voyage = range_sums(is_sailing, starts, stops) > 0
    return _with_scraps(motion, in_ranges(starts[has_voyage] + 1, stops[has_voyage], count))


def spikes(motion: Motion) -> np.ndarray:
    """Return which fixes the track leaps to and back from."""
    bad = np.zeros(len(motion.track), bool)
    for find_spikes in _out_of_reach, _out_of_line:
        for _ in range(BURST):  # removing some spikes may bare others
            found = find_spikes(motion)
            if not found.any():
                break
            bad[~bad] = found
            motion = motion.without(found)
    return bad


def _out_of_reach(motion: Motion) -> np.ndarray:
    """Return the short pieces that no current could join to the sound piece beside them."""
    leaps = motion.out_of_reach()
    if not leaps.any():
        return leaps
    size, largest = _piece_sizes(motion, leaps)
    is_sound = (size > BURST) | ((size == largest) & (size > 1))
    leaps_to_sound = leaps & (motion.shifted(is_sound, 1) == 1)
    leaps_from_sound = np.roll(leaps, 1) & (motion.shifted(is_sound, -1) == 1)
    piece = _piece_numbers(motion, leaps)
    beside_sound = np.bincount(piece, leaps_to_sound | leaps_from_sound)[piece] > 0
    # Where every piece is a single fix, one is a spike if its neighbours are within reach.
    can_be_skipped = np.roll(leaps & ~motion.out_of_reach(2), 1)
    is_lone_spike = leaps & can_be_skipped & (largest == 1)
    return (~is_sound & beside_sound) | is_lone_spike


def _out_of_line(motion: Motion) -> np.ndarray:
    """Return the fixes that are reached and left by far faster and longer legs than is usual."""
    least_leg_speed = (motion.metres - motion.slack()) / motion.seconds.clip(1)
    # For each fix, take the lesser of the leg to it and the leg from it.
    speed = np.minimum(least_leg_speed, motion.shifted(least_leg_speed, -1))
    length = np.minimum(motion.metres, motion.shifted(motion.metres, -1))
    bypass = motion.shifted(motion.distance(2), -1)
    is_suspect = (speed > SPIKE_SPEED) & (length > SPIKE_DETOUR * bypass)
    if not is_suspect.any():
        return is_suspect
    speed_around = np.fmax(motion.shifted(motion.speeds, -2), motion.shifted(motion.speeds, 1))
    too_fast = speed > SPIKE_RATIO * speed_around
    too_long = length > SPIKE_RATIO * motion.typical(motion.metres)
    return is_suspect & too_fast & too_long


def aground(motion: Motion) -> np.ndarray:
    """Return which fixes only jitter about one place for long. The slowest drift goes somewhere."""
    is_still = _still_legs(motion, STILL_WITH_GOOD_FIXES)
    is_still |= _still_legs(motion, STILL_WITH_POOR_FIXES)
    starts, stops = true_runs(is_still)
    at_an_end = motion.ends()[stops] | motion.ends()[starts - 1]
    in_pack_ice = abs(motion.fixes.lat.to_numpy()[starts]) > PACK_ICE
    needed = np.where(at_an_end, AGROUND_AT_END, AGROUND_WITHIN)
    needed = np.where(in_pack_ice, PACK_ICE_PATIENCE * needed, needed)
    is_long = motion.time[stops] - motion.time[starts] >= needed
    return _with_scraps(motion, in_ranges(starts[is_long], stops[is_long] + 1, len(motion.track)))


def _still_legs(motion: Motion, stillness: Stillness) -> np.ndarray:
    """Return which legs lie in any window of fixes in which the drifter is still."""
    count = len(motion.track)
    # The window from each fix is the shortest that has enough seconds and enough fixes.
    intervals = np.nan_to_num(motion.seconds[:-1], nan=stillness.seconds)
    elapsed = np.concatenate([[0], intervals.cumsum()])
    last = np.searchsorted(elapsed, elapsed + stillness.seconds)
    last = np.maximum(last, np.arange(count) + stillness.fixes - 1)
    is_whole = last < count
    last = last.clip(max=count - 1)
    first = np.flatnonzero(is_whole & (motion.track[last] == motion.track))

    # The cheap test comes first: a window must end near its start, and go there indirectly.
    net_distance = motion.between(first, last[first])
    path_length = range_sums(motion.metres, first, last[first])
    goes_nowhere = (net_distance < stillness.metres) & (net_distance <= path_length / 2)
    first = first[goes_nowhere]
    if len(first) == 0:
        return np.zeros(count, bool)

    # Beyond a good receiver's jitter, the fixes must be scattered like noise, and not be strung
    # along a small loop.
    mean_step = path_length[goes_nowhere] / (last[first] - first)
    largest_extent = np.clip(NOISE_STEPS * mean_step, GOOD_JITTER, stillness.metres)
    first = first[_window_extents(motion, first, last) < largest_extent]
    return in_ranges(first, last[first], count)


class _ForwardWindows(BaseIndexer):
    """Rolling windows for pandas, each from one index up to its own entry in `stops`."""

    def get_window_bounds(
        self, num_values: int, min_periods: int, center: bool, closed: str, step: int
    ) -> tuple:
        """Return where each window starts, and the index after its last."""
        return np.arange(num_values), self.stops


def _window_extents(motion: Motion, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the diagonal, in metres, of the box around each window from `first` to `last[first]`.

    A running median of three fixes keeps a single bad one from widening the box.
    """
    rows = np.flatnonzero(in_ranges(first, last[first] + 1, len(motion.track)))
    windows = _ForwardWindows(stops=np.searchsorted(rows, last[rows], "right"))
    first_among_rows = np.searchsorted(rows, first)
    squared_diagonal = np.zeros(len(first))
    for coordinate in motion.points[:, rows]:
        smooth = pd.Series(median_filter(coordinate, 3, mode="nearest"))
        rolling = smooth.rolling(windows, min_periods=1)
        side = (rolling.max() - rolling.min()).to_numpy()[first_among_rows]
        squared_diagonal += side**2
    return np.sqrt(squared_diagonal)


def far_away(motion: Motion) -> np.ndarray:
    """Return which fixes are in a piece of under a day that is far from every lasting track.

    Such a piece is a test at the factory, or a unit on its way elsewhere.
    """
    far = np.zeros(len(motion.track), bool)
    piece = _piece_numbers(motion, motion.metres > FAR)
    piece_duration = np.bincount(piece, np.where(motion.metres <= FAR, motion.seconds, 0))
    is_brief = piece_duration[piece] < DAY
    if is_brief.all() or not is_brief.any():
        return far
    lasting_cells = pd.DataFrame(np.round(motion.points[:, ~is_brief].T / FAR_CELL))
    tree = KDTree(lasting_cells.drop_duplicates() * FAR_CELL)
    distance, _ = tree.query(motion.points[:, is_brief].T)
    far[is_brief] = distance > FAR
    return far if far.mean() < MOST_FAR_SHARE else np.zeros_like(far)


def _with_scraps(motion: Motion, bad: np.ndarray) -> np.ndarray:
    """Return `bad`, and the scraps of track that it leaves beside it.

    Those are a ship's halts, or a drifter being carried up a beach.
    """
    if not bad.any():
        return bad
    # Find the first and the last fix of each piece that is left.
    is_good_leg = ~bad & (motion.shifted(bad, 1) == 0)
    firsts = np.flatnonzero(~bad & ~np.roll(is_good_leg, 1))
    lasts = np.flatnonzero(~bad & ~is_good_leg)
    duration = motion.time[lasts] - motion.time[firsts]
    drifter = motion.fixes.id.cat.codes.to_numpy()[firsts]
    longest = pd.Series(duration).groupby(drifter).transform("max").to_numpy()

    beside_bad = (motion.shifted(bad, -1)[firsts] == 1) | (motion.shifted(bad, 1)[lasts] == 1)
    is_brief = (duration < BRIEF_SCRAP) & (duration <= longest / BRIEF_SCRAP_RATIO)
    reach = np.where(duration < longest / MINOR_SCRAP_RATIO, MINOR_SCRAP_REACH, MAJOR_SCRAP_REACH)
    is_idle = (duration < DAY) & (motion.between(firsts, lasts) < reach)
    is_scrap = beside_bad & (is_brief | is_idle)
    return bad | in_ranges(firsts[is_scrap], lasts[is_scrap] + 1, len(bad))


def _piece_numbers(motion: Motion, breaks: np.ndarray) -> np.ndarray:
    """Return the number of each fix's piece, when the tracks are broken at these legs."""
    return np.cumsum(np.roll(breaks | motion.ends(), 1))


def _piece_sizes(motion: Motion, breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how many fixes are in each fix's piece, and in the largest piece of its track."""
    piece = _piece_numbers(motion, breaks)
    size = np.bincount(piece)[piece]
    largest = pd.Series(size).groupby(motion.track).transform("max").to_numpy()
    return size, largest
