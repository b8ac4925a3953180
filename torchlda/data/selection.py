"""Selecting the part of the tracks that lies in a region and a period."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from torchlda.core.errors import InputError, InputWarning
from torchlda.data.raw import fingerprint, raw_rows_of
from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks
from torchlda.io.grids.meshes import between_meridians

Region = tuple[float, float, float, float]  # west, east, south, north
Period = tuple[str | datetime | None, str | datetime | None]  # the start and the end
Time = str | date | np.datetime64 | xr.DataArray
MOST_YEARS = 250  # of a map's period. A duration in nanoseconds overflows at 292.
REAL_CALENDARS = ("standard", "gregorian", "julian")  # a model's calendar is taken as it reads


def as_sources(given: object, function: str) -> list[Tracks | Readings]:
    """Return one source, or several, as a list. An error names the `function` that got them."""
    sources: list = list(given) if isinstance(given, list | tuple) and given else [given]
    for source in sources:
        if not isinstance(source, Tracks | Readings):
            raise InputError(
                f"{function} takes the result of read_tracks or of read_observations, "
                f"not {type(source).__name__}."
            )
    return sources


def select_sources(
    sources: Sequence[Tracks | Readings], region: Region | None, period: Period | None
) -> list[Tracks | Readings]:
    """Return what each source has in a `region` and a `period`, and none of it twice."""
    selected = [
        select_tracks(x, region, period)
        if isinstance(x, Tracks)
        else select_readings(x, region, period)
        for x in sources
    ]
    radars = [x.table for x in selected if isinstance(x, Readings) and x.instrument == "radar"]
    kept: list[Tracks | Readings] = []
    for source in selected:
        if isinstance(source, Readings) and source.instrument == "radar totals":
            source = _beyond_radials(source, radars)
            if source.table.empty:
                continue
        kept.append(source)
    return kept


def _beyond_radials(totals: Readings, radars: list[pd.DataFrame]) -> Readings:
    """Return the totals that lie outside the area or the period of each table of radials."""
    events = totals.table[["time", "lon", "lat"]]
    is_repeat = np.zeros(len(events), bool)
    for radials in radars:
        within = [events[x].between(radials[x].min(), radials[x].max()) for x in events]
        is_repeat |= np.all(within, axis=0)
    if is_repeat.any():
        message = (
            f"{is_repeat.sum()} of the {len(events)} radar totals are made from radials of the "
            "same place and time, so there only the radials are used."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    return replace(totals, table=totals.table[~is_repeat])


def tracks_within(tracks: Tracks, region: Region | None, period: Period | None) -> Tracks:
    """Return the fixes in a `region` and a `period`, of the drifters that have at least two.

    There may be none. The raw rows from before the period stay, since they help to judge the rest.
    """

    def is_within(rows: pd.DataFrame, period: Period | None) -> np.ndarray:
        x, y = replace(tracks, fixes=rows).coordinates()
        return in_region_and_period(x, y, rows.time, region, period, tracks.origin is not None)

    kept = tracks.fixes[is_within(tracks.fixes, period)]
    kept = kept[kept.duplicated("id", keep=False)]
    raw = raw_rows_of(tracks.fixes, tracks.raw)
    rows = raw.rows[is_within(raw.rows, period and (None, period[1]))]
    return replace(tracks, fixes=kept, raw=replace(raw, rows=rows, fingerprint=fingerprint(kept)))


def readings_within(readings: Readings, region: Region | None, period: Period | None) -> Readings:
    """Return the readings in a `region` and a `period`. There may be none."""
    table = readings.table
    lon, lat = table.lon.to_numpy(), table.lat.to_numpy()
    inside = in_region_and_period(lon, lat, table.time, region, period, planar=False)
    return replace(readings, table=table[inside])


def select_tracks(tracks: Tracks, region: Region | None, period: Period | None) -> Tracks:
    """Return the result of `tracks_within`, once it is known to be usable."""
    selected = tracks_within(tracks, region, period)
    if selected.fixes.empty:
        fixes = tracks.fixes
        x, y = tracks.coordinates()
        planar = tracks.origin is not None
        x_name, y_name = ("x", "y") if planar else ("longitudes", "latitudes")
        unit = " m" if planar else ""
        raise InputError(
            "No track lies in that region and period. The tracks span "
            f"{x_name} {x.min():g} to {x.max():g}{unit}, "
            f"{y_name} {y.min():g} to {y.max():g}{unit}, "
            f"and {fixes.time.min()} to {fixes.time.max()}."
        )
    _require_short_period(selected.fixes.time)
    return selected


def select_readings(readings: Readings, region: Region | None, period: Period | None) -> Readings:
    """Return the result of `readings_within`, once it is known to be usable."""
    selected = readings_within(readings, region, period)
    if selected.table.empty:
        table = readings.table
        raise InputError(
            f"No reading of the {readings.instrument} lies in that region and period. They span "
            f"longitudes {table.lon.min():g} to {table.lon.max():g}, "
            f"latitudes {table.lat.min():g} to {table.lat.max():g}, "
            f"and {table.time.min()} to {table.time.max()}."
        )
    _require_short_period(selected.table.time)
    return selected


def _require_short_period(times: pd.Series) -> None:
    """Refuse fixes that are too far apart in time to be put on one clock."""
    first = times.min()
    last = times.max()
    if last.year - first.year > MOST_YEARS:
        raise InputError(
            f"The fixes run from {first:%Y-%m-%d} to {last:%Y-%m-%d}, and the limit is "
            f"{MOST_YEARS} years. Choose a `period` that leaves out any wrong dates, "
            "or do not `keep` them."
        )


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
    start = _end_of_period(period[0], pd.Timestamp.min)
    end = _end_of_period(period[1], pd.Timestamp.max)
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


def parse_iso_time(value: Time) -> pd.Timestamp:
    """Return a time in UTC. It is ISO 8601 text, or a date of Python, NumPy, xarray or cftime."""
    single: object = value
    if hasattr(value, "__array__") and np.size(value) == 1:
        single = np.ravel(np.asarray(value))[0]
    if isinstance(single, cftime.datetime):
        if single.calendar in REAL_CALENDARS:
            single = single.change_calendar("proleptic_gregorian")
        single = single.isoformat()
    time = pd.NaT
    if np.ndim(single) == 0:  # type: ignore[arg-type]
        time = pd.to_datetime(single, utc=True, format="ISO8601", errors="coerce")
    if pd.isna(time):
        raise InputError(f"{value!r} is not a time like 2020-09-11 or 2020-09-11T12:00.")
    return time.tz_localize(None)


def start_of(period: Period | None) -> str | None:
    """Return the start of a period as ISO 8601 text, or None if it has none."""
    start = _end_of_period(None if period is None else period[0], pd.Timestamp.min)
    return None if start == pd.Timestamp.min else start.isoformat()


def _end_of_period(end: Time | None, default: pd.Timestamp) -> pd.Timestamp:
    """Return one end of a period, or the `default` if that end is left out."""
    if end is None or (isinstance(end, str) and not end):
        return default
    return parse_iso_time(end)
