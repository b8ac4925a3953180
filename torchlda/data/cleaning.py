"""Dropping the fixes that cannot be right, and cutting the tracks where a stretch is gone."""

import warnings
from collections.abc import Callable, Collection
from functools import partial

import numpy as np
import pandas as pd

from torchlda.core.errors import InputWarning
from torchlda.data import faults
from torchlda.data.rollover import repair_rollovers
from torchlda.geo.motion import Motion, in_ranges, true_runs
from torchlda.io.tracks.measurements import MARKS
from torchlda.io.tracks.quality.drogues import with_losses_for_whole_tracks
from torchlda.io.tracks.types import with_undrogued

# A new segment starts after the fixes that one of these rules drops.
CUTTING_RULES = ("drogue lost", "on deck", "aground", "far away")
HOLE_INTERVALS = 1.5  # stale fixes leave a hole if they last longer than so many usual intervals
FEWEST_MEASURED = 2  # fixes: with fewer, a track gives no velocity without its interpolated ones
# Nothing can be done with these rows, so these rules cannot be switched off.
UNREADABLE: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "no position": lambda fixes: fixes.lon.isna() | fixes.lat.isna(),
    "no time": lambda fixes: fixes.time.isna(),
    "no id": lambda fixes: fixes.id.isna(),
    "position out of range": lambda fixes: (
        ~(fixes.lon.between(-360, 360) & fixes.lat.between(-90, 90))
    ),
}


def clean(
    fixes: pd.DataFrame,
    keep: Collection[str],
    ice: bool,
    planar: bool,
    note: Callable[[dict[str, pd.DataFrame]], None] | None = None,
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Return the usable fixes, and how many each rule dropped.

    The fixes come back in order of drifter and time, with longitudes in [-180, 180).

    Args:
        fixes: Every row that was read.
        keep: The rules to switch off.
        ice: Whether the tracks are of sea ice.
        planar: Whether the tracks have no place on the Earth.
        note: Is given the rows that each optional rule drops, under the rule's name.
    """
    fixes = with_losses_for_whole_tracks(fixes)
    dropped = {}
    for reason, is_unreadable in UNREADABLE.items():
        unreadable = is_unreadable(fixes)
        if unreadable.any():
            dropped[reason] = int(unreadable.sum())
            fixes = fixes[~unreadable]
    fixes = fixes.assign(lon=fixes.lon - 360 * np.floor((fixes.lon + 180) / 360))
    if "wild date" not in keep:
        fixes = repair_rollovers(fixes)
    fixes = fixes.sort_values(["id", "time"])
    motion = Motion(fixes.reset_index(drop=True), fixes.id.cat.codes)
    del fixes  # to free its memory

    for reason, rule in _rules(keep, ice, planar).items():
        if len(motion.track) == 0:
            break
        bad = rule(motion)
        if bad.any():
            dropped[reason] = int(bad.sum())
            if note is not None:
                note({reason: motion.fixes[bad]})
            if reason in CUTTING_RULES:
                motion = _cut_before(motion, bad)
            elif reason == "stale":
                motion = _cut_before(motion, _stale_holes(motion, bad))
            motion = motion.without(bad)
        if reason == "spike":
            # A leap that is left shows that the drifter was moved, with no fix on the way.
            motion = _cut_before(motion, np.roll(motion.out_of_reach(), 1))
    if "drogue lost" in keep:
        motion = _with_undrogued_apart(motion)
    return _fixes_with_segments(motion), dropped


def _rules(
    keep: Collection[str], ice: bool, planar: bool
) -> dict[str, Callable[[Motion], np.ndarray]]:
    """Return the rules that apply, in order.

    Each rule sees what the ones before it left, and takes each segment for a track.
    """
    rules: dict[str, Callable[[Motion], np.ndarray]] = {
        "position at (0, 0)": faults.at_zero,
        "flagged bad": partial(_marked_by_file, "flagged"),
        "interpolated": _interpolated,
        "wild date": faults.wild_dates,
        "repeated time": faults.repeated_times,
        "drogue lost": _undrogued,
        "stale": partial(faults.stale, ice=ice),
        "on deck": faults.on_deck,
        "spike": faults.spikes,
        "aground": faults.aground,
        "far away": faults.far_away,
        "single fix": _single_fixes,
    }
    switched_off = set(keep)
    if ice:  # ice that lies still is data
        switched_off.add("aground")
    if planar:  # a plane may be a tank, and may be centred anywhere
        switched_off |= {"aground", "position at (0, 0)"}
    return {reason: rule for reason, rule in rules.items() if reason not in switched_off}


def _marked_by_file(mark: str, motion: Motion) -> np.ndarray:
    """Return which fixes are true in the column `mark`, which only some sources have."""
    if mark not in motion.fixes:
        return np.zeros(len(motion.track), bool)
    return motion.fixes[mark].eq(True).to_numpy()


def _undrogued(motion: Motion) -> np.ndarray:
    """Return which fixes were made without a drogue, by a status or by the time of its loss."""
    is_off = _marked_by_file("undrogued", motion)
    if "time_of_loss" not in motion.fixes:
        return is_off
    return is_off | (motion.fixes.time >= motion.fixes.time_of_loss).to_numpy()


def _with_undrogued_apart(motion: Motion) -> Motion:
    """Return the same fixes. Those without a drogue get a type and a segment of their own."""
    is_undrogued = _undrogued(motion)
    if not is_undrogued.any():
        return motion
    types = with_undrogued(motion.fixes.get("type"), is_undrogued)
    typed = Motion(motion.fixes.assign(type=types.array), motion.track)
    return _cut_before(typed, is_undrogued != np.roll(is_undrogued, 1))


def _interpolated(motion: Motion) -> np.ndarray:
    """Return which fixes were interpolated, in the tracks that also have measured fixes."""
    marked = _marked_by_file("interpolated", motion)
    if not marked.any():
        return marked
    measured_count = np.bincount(motion.track, ~marked)[motion.track]
    is_all_there_is = marked & (measured_count < FEWEST_MEASURED)
    if is_all_there_is.any():
        message = (
            f"{is_all_there_is.sum()} interpolated positions are kept, because their tracks have "
            "no measured ones. Their velocities are smoother than the drifters' own."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return marked & ~is_all_there_is


def _starts_track(motion: Motion) -> np.ndarray:
    """Return whether each fix is the first of its track."""
    return np.roll(motion.ends(), 1)


def _single_fixes(motion: Motion) -> np.ndarray:
    """Return which fixes are alone in their track."""
    return _starts_track(motion) & motion.ends()


def _stale_holes(motion: Motion, stale: np.ndarray) -> np.ndarray:
    """Return the `stale` fixes that leave a hole in their track.

    One alone does not, and nor do those of a buoy that always reports each fix again.
    """
    starts, stops = true_runs(stale)
    fresh = motion.without(stale)
    fresh_row_before = np.cumsum(~stale)[starts] - 1
    usual_interval = fresh.typical(fresh.seconds)[fresh_row_before]
    hole_duration = motion.time[stops.clip(max=len(stale) - 1)] - motion.time[starts - 1]
    is_hole = (stops - starts > 1) & (hole_duration > HOLE_INTERVALS * usual_interval)
    return in_ranges(starts[is_hole], stops[is_hole], len(stale))


def _cut_before(motion: Motion, marked: np.ndarray) -> Motion:
    """Return the same fixes, with a new track starting at each one that is `marked`."""
    if not marked.any():
        return motion
    return Motion(motion.fixes, np.cumsum(marked | _starts_track(motion)))


def _fixes_with_segments(motion: Motion) -> pd.DataFrame:
    """Return the table that `Tracks` holds. Each drifter's segments are numbered from zero."""
    columns = {name: values.array for name, values in motion.fixes.items()}
    track = np.cumsum(_starts_track(motion), dtype=int)
    drifter = columns["id"].codes
    first_row_of_drifter = np.searchsorted(drifter, drifter)
    leading = {
        "id": columns["id"].astype("string"),
        "time": columns["time"],
        "lon": columns["lon"],
        "lat": columns["lat"],
        "segment": track - track[first_row_of_drifter],
    }
    if "type" in columns:
        leading["type"] = columns["type"].astype("string")
    measured = {name: values for name, values in columns.items() if name not in (*leading, *MARKS)}
    return pd.DataFrame(leading | measured)
