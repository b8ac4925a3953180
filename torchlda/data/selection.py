"""The part of the tracks that a user asks for."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError
from torchlda.data.tracks import Tracks

Region = tuple[float, float, float, float]
Period = tuple[str | datetime | None, str | datetime | None]


def select(tracks: Tracks, region: Region | None, period: Period | None) -> Tracks:
    """The fixes in `region` (west, east, south, north) and `period` (start, end), of drifters with two."""
    fixes, (x, y) = tracks.fixes, tracks.coordinates()
    planar = tracks.origin is not None
    kept = fixes[chosen(x, y, fixes.time, region, period, planar)]
    kept = kept[kept.duplicated("id", keep=False)]
    if kept.empty:
        names, unit = (("x", "y"), " m") if planar else (("longitudes", "latitudes"), "")
        raise InputError(
            f"No track lies in that region and period. The tracks span {names[0]} {x.min():g} to {x.max():g}{unit}, "
            f"{names[1]} {y.min():g} to {y.max():g}{unit}, and {fixes.time.min()} to {fixes.time.max()}."
        )
    return replace(tracks, fixes=kept)


def chosen(
    x: np.ndarray, y: np.ndarray, time: pd.Series, region: Region | None, period: Period | None, planar: bool
) -> np.ndarray:
    """Return which places and times lie in a region and a period. `planar` ones are in metres."""
    inside = np.ones(len(x), bool) if region is None else _inside(x, y, region, planar)
    if period is None:
        return inside
    start, end = moment(period[0] or pd.Timestamp.min), moment(period[1] or pd.Timestamp.max)
    if start >= end:
        raise InputError(f"The period starts ({start}) no earlier than it ends ({end}).")
    return inside & time.between(start, end).to_numpy()


def _inside(x: np.ndarray, y: np.ndarray, region: Region, planar: bool) -> np.ndarray:
    limit, unit = (np.inf, "metres of x and y") if planar else (90, "degrees")
    if len(region) != 4 or not np.isfinite(region).all() or not -limit <= region[2] < region[3] <= limit:
        raise InputError(f"The region must be west, east, south, north in {unit}, not {region}.")
    west, east, south, north = region
    across = (west <= x) & (x <= east) if planar else (x - west) % 360 <= ((east - west) % 360 or 360)
    return across & (south <= y) & (y <= north)


def moment(value: str | datetime) -> pd.Timestamp:
    """An ISO 8601 time, in UTC."""
    found = pd.to_datetime(value, utc=True, format="ISO8601", errors="coerce")
    if pd.isna(found):
        raise InputError(f"{value!r} is not a time like 2020-09-11 or 2020-09-11T12:00.")
    return found.tz_localize(None)
