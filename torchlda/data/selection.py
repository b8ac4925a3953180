"""Selecting the part of the tracks that lies in a region and a period."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError
from torchlda.data.tracks import Tracks
from torchlda.io.grids import between_meridians

Region = tuple[float, float, float, float]  # west, east, south, north
Period = tuple[str | datetime | None, str | datetime | None]  # the start and the end


def select_tracks(tracks: Tracks, region: Region | None, period: Period | None) -> Tracks:
    """Return the fixes in a `region` and a `period`, of the drifters that have at least two."""
    fixes = tracks.fixes
    x, y = tracks.coordinates()
    planar = tracks.origin is not None
    kept = fixes[in_region_and_period(x, y, fixes.time, region, period, planar)]
    kept = kept[kept.duplicated("id", keep=False)]
    if kept.empty:
        x_name, y_name = ("x", "y") if planar else ("longitudes", "latitudes")
        unit = " m" if planar else ""
        raise InputError(
            "No track lies in that region and period. The tracks span "
            f"{x_name} {x.min():g} to {x.max():g}{unit}, "
            f"{y_name} {y.min():g} to {y.max():g}{unit}, "
            f"and {fixes.time.min()} to {fixes.time.max()}."
        )
    return replace(tracks, fixes=kept)


def in_region_and_period(
    x: np.ndarray,
    y: np.ndarray,
    time: pd.Series,
    region: Region | None,
    period: Period | None,
    planar: bool,
) -> np.ndarray:
    """Return which places and times lie in a region and a period. `planar` places are in metres."""
    inside = np.ones(len(x), bool) if region is None else _in_region(x, y, region, planar)
    if period is None:
        return inside
    start = parse_iso_time(period[0] or pd.Timestamp.min)
    end = parse_iso_time(period[1] or pd.Timestamp.max)
    if start >= end:
        raise InputError(f"The period starts ({start}) no earlier than it ends ({end}).")
    return inside & time.between(start, end).to_numpy()


def _in_region(x: np.ndarray, y: np.ndarray, region: Region, planar: bool) -> np.ndarray:
    """Return which places lie in a region. On the Earth, it may cross the date line."""
    unit = "metres of x and y" if planar else "degrees"
    refusal = InputError(f"The region must be west, east, south, north in {unit}, not {region}.")
    if len(region) != 4 or not np.isfinite(region).all():
        raise refusal
    west, east, south, north = region
    limit = np.inf if planar else 90
    if not -limit <= south < north <= limit:
        raise refusal
    within_x = (west <= x) & (x <= east) if planar else between_meridians(x, west, east)
    return within_x & (south <= y) & (y <= north)


def parse_iso_time(value: str | datetime) -> pd.Timestamp:
    """Return a time that is given in ISO 8601, or as a `datetime`, in UTC."""
    time = pd.to_datetime(value, utc=True, format="ISO8601", errors="coerce")
    if pd.isna(time):
        raise InputError(f"{value!r} is not a time like 2020-09-11 or 2020-09-11T12:00.")
    return time.tz_localize(None)
