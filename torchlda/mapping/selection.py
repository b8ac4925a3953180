"""The part of the tracks that a user asks for."""

from datetime import datetime

import numpy as np
import pandas as pd

from torchlda.errors import InputError

Region = tuple[float, float, float, float]
Period = tuple[str | datetime | None, str | datetime | None]


def select(fixes: pd.DataFrame, region: Region | None, period: Period | None) -> pd.DataFrame:
    """The fixes in `region` (west, east, south, north) and `period` (start, end), of drifters with two."""
    chosen = fixes
    if region is not None:
        if len(region) != 4 or not np.isfinite(region).all() or not -90 <= region[2] < region[3] <= 90:
            raise InputError(f"The region must be west, east, south, north in degrees, not {region}.")
        west, east, south, north = region
        width = (east - west) % 360 or 360
        chosen = chosen[((chosen.lon - west) % 360 <= width) & chosen.lat.between(south, north)]
    if period is not None:
        start, end = moment(period[0] or pd.Timestamp.min), moment(period[1] or pd.Timestamp.max)
        if start >= end:
            raise InputError(f"The period starts ({start}) no earlier than it ends ({end}).")
        chosen = chosen[chosen.time.between(start, end)]
    chosen = chosen[chosen.duplicated("id", keep=False)]
    if chosen.empty:
        raise InputError(
            f"No track lies in that region and period. The tracks span longitudes {fixes.lon.min():g} to "
            f"{fixes.lon.max():g}, latitudes {fixes.lat.min():g} to {fixes.lat.max():g}, "
            f"and {fixes.time.min()} to {fixes.time.max()}."
        )
    return chosen


def moment(value: str | datetime) -> pd.Timestamp:
    """An ISO 8601 time, in UTC."""
    found = pd.to_datetime(value, utc=True, format="ISO8601", errors="coerce")
    if pd.isna(found):
        raise InputError(f"{value!r} is not a time like 2020-09-11 or 2020-09-11T12:00.")
    return found.tz_localize(None)
