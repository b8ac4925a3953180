"""Dropping the fixes that cannot be right, and counting them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyproj

EARTH = pyproj.Geod(ellps="WGS84")
# Faster than any open-ocean current, in m/s; and the error of a poor fix, in metres.
FASTEST, POOREST_FIX = 5.0, 500.0


def _excess(fixes: pd.DataFrame) -> pd.Series:
    """By how many metres the drifter's next fix is out of reach."""
    after = fixes.groupby("id").shift(-1)
    metres = EARTH.inv(fixes.lon.values, fixes.lat.values, after.lon.values, after.lat.values)[2]
    return metres - FASTEST * (after.time - fixes.time).dt.total_seconds() - POOREST_FIX


def is_interleaved(fixes: pd.DataFrame) -> bool:
    """Whether these fixes jump about too often to be one drifter's."""
    jumps = _excess(fixes.dropna().drop_duplicates().sort_values("time")) > 0
    return bool(jumps.sum() > max(4, len(jumps) / 4))


def _spike(fixes: pd.DataFrame) -> pd.Series:
    """Fixes that are out of reach of both neighbours, or of the only one, whose next leg is plausible."""
    excess = _excess(fixes)
    later, out, back, earlier = (excess.groupby(fixes.id).shift(lag) for lag in (-1, 0, 1, 2))
    return ((out > 0) & ((back > 0) | (back.isna() & (later <= 0)))) | ((back > 0) & out.isna() & (earlier <= 0))


# In order: each rule sees what the ones before it left, sorted by drifter and time.
RULES: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "no position": lambda fixes: fixes.lon.isna() | fixes.lat.isna(),
    "no time": lambda fixes: fixes.time.isna(),
    "no id": lambda fixes: fixes.id.isna(),
    "position out of range": lambda fixes: ~(fixes.lon.between(-360, 360) & fixes.lat.between(-90, 90)),
    "position at (0, 0)": lambda fixes: (fixes.lon == 0) & (fixes.lat == 0),
    "repeated time": lambda fixes: fixes.duplicated(["id", "time"]),
    "spike": _spike,
    "single fix": lambda fixes: ~fixes.duplicated("id", keep=False),
}


def clean(fixes: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
    """The usable fixes, by drifter and time with longitudes in [-180, 180), and how many each rule dropped."""
    fixes, dropped = fixes.sort_values(["id", "time", "lon", "lat"], ignore_index=True), {}
    for reason, rule in RULES.items():
        if len(fixes) and (bad := rule(fixes)).any():
            fixes, dropped[reason] = fixes[~bad], int(bad.sum())
    lon = fixes.lon - 360 * np.floor((fixes.lon + 180) / 360)
    return fixes.assign(lon=lon).reset_index(drop=True), dropped
