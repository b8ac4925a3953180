"""Dropping the fixes that cannot be right, counting them, and cutting the tracks where a stretch is gone."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
import pandas as pd

from torchlda.data import faults
from torchlda.geo.motion import Motion, covered, runs

CUTTING = ("drogue lost", "on deck", "aground", "far away")
# Nothing can be done with these rows, so these rules cannot be switched off.
UNREADABLE: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "no position": lambda fixes: fixes.lon.isna() | fixes.lat.isna(),
    "no time": lambda fixes: fixes.time.isna(),
    "no id": lambda fixes: fixes.id.isna(),
    "position out of range": lambda fixes: ~(fixes.lon.between(-360, 360) & fixes.lat.between(-90, 90)),
}


def clean(fixes: pd.DataFrame, keep: Collection[str], ice: bool, planar: bool) -> tuple[pd.DataFrame, dict[str, int]]:
    """The usable fixes, by drifter and time with longitudes in [-180, 180), and how many each rule dropped."""
    dropped = {}
    for reason, is_unreadable in UNREADABLE.items():
        if (unreadable := is_unreadable(fixes)).any():
            fixes, dropped[reason] = fixes[~unreadable], int(unreadable.sum())
    fixes = fixes.assign(lon=fixes.lon - 360 * np.floor((fixes.lon + 180) / 360)).sort_values(["id", "time"])
    motion = Motion(fixes.reset_index(drop=True), fixes.id.cat.codes)
    del fixes
    # In order: each rule sees what the ones before it left, and takes each segment for a track.
    rules: dict[str, Callable[[Motion], np.ndarray]] = {
        "position at (0, 0)": faults.at_zero,
        "flagged bad": partial(_marked, "flagged"),
        "wild date": faults.wild_dates,
        "repeated time": faults.repeated_times,
        "drogue lost": partial(_marked, "undrogued"),
        "stale": partial(faults.stale, ice=ice),
        "on deck": faults.on_deck,
        "spike": faults.spikes,
        "aground": faults.aground,
        "far away": faults.far_away,
        "single fix": lambda motion: motion.ends() & np.roll(motion.ends(), 1),
    }
    # Ice that lies still is data; and a plane may be a tank, or be centred anywhere.
    off = {*keep, *["aground"] * (ice or planar), *["position at (0, 0)"] * planar}
    for reason, rule in rules.items():
        if reason in off or not len(motion.track):
            continue
        if (bad := rule(motion)).any():
            dropped[reason] = int(bad.sum())
            holes = _stretches(motion, bad) if reason == "stale" else bad & (reason in CUTTING)
            motion = _cut(motion, holes).without(bad)
        if reason == "spike" and (leaps := motion.out_of_reach()).any():  # it was moved, with no fix on the way
            motion = _cut(motion, np.roll(leaps, 1))
    return _finished(motion), dropped


def _marked(mark: str, motion: Motion) -> np.ndarray:
    return motion.fixes[mark].eq(True).to_numpy() if mark in motion.fixes else np.zeros(len(motion.track), bool)


def _stretches(motion: Motion, stale: np.ndarray) -> np.ndarray:
    """The `stale` fixes that leave a hole: not one alone, nor those of a buoy that always reports each fix again."""
    starts, stops = runs(stale)
    fresh = motion.without(stale)
    usual = fresh.typical(fresh.seconds)[np.cumsum(~stale)[starts] - 1]
    hole = motion.time[stops.clip(max=len(stale) - 1)] - motion.time[starts - 1]
    long = (stops - starts > 1) & (hole > 1.5 * usual)
    return covered(starts[long], stops[long], len(stale))


def _cut(motion: Motion, before: np.ndarray) -> Motion:
    """With a new track from each fix marked in `before`."""
    return Motion(motion.fixes, np.cumsum(before | np.roll(motion.ends(), 1))) if before.any() else motion


def _finished(motion: Motion) -> pd.DataFrame:
    fixes = {name: values.array for name, values in motion.fixes.items() if name not in ("flagged", "undrogued")}
    piece, drifter = np.cumsum(np.roll(motion.ends(), 1), dtype=int), fixes["id"].codes
    segment = piece - piece[np.searchsorted(drifter, drifter)]
    first = {"id": fixes.pop("id").astype("string")} | {name: fixes.pop(name) for name in ("time", "lon", "lat")}
    return pd.DataFrame(first | {"segment": segment} | fixes)
