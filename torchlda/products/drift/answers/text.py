"""The answers of a drift in a few lines of text."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from torchlda.core.units import METRES_PER_KM, in_three_digits
from torchlda.geo.shapes import longitude_range
from torchlda.products.drift.answers.summary import DriftAnswers
from torchlda.products.drift.paths import destination

MOST_STRETCHES = 3


def describe(paths: xr.Dataset, answers: DriftAnswers) -> dict[str, str]:
    """Return what there is to say of the end of the paths from one start, by short names."""
    is_plain = "x" in paths
    x, y, radius = destination(paths)
    lines = {
        "ends near": _place(x, y, is_plain),
        "90 % within": f"{round(radius, 3) / METRES_PER_KM:.3g} km of there",
    }
    end = paths.time.values[np.abs(paths.hours.values).argmax()]
    for region in answers.regions[answers.regions.time == end].itertuples():
        parts = "one part" if region.parts == 1 else f"{region.parts} parts"
        size = f"{in_three_digits(region.area_km2)} km2 in {parts}"
        lines[f"{100 * region.share:.0f} % region"] = (
            f"{size}, {_extent(region.geometry, is_plain)}"
        )
    if answers.shore.empty:
        return lines | {"ashore": "no path strands"}
    return lines | _arrivals(answers.shore, is_plain)


def _place(x: float, y: float, is_plain: bool) -> str:
    return f"x = {x:.0f} m, y = {y:.0f} m" if is_plain else f"{x:.4f}, {y:.4f}"


def _extent(area: shapely.MultiPolygon, is_plain: bool) -> str:
    west, south, east, north = area.bounds
    if is_plain:
        return f"x {west:.0f} to {east:.0f} m, y {south:.0f} to {north:.0f} m"
    west, east = longitude_range(area)
    return f"lon {west:.4f} to {east:.4f}, lat {south:.4f} to {north:.4f}"


def _arrivals(shore: pd.DataFrame, is_plain: bool) -> dict[str, str]:
    """Return the chance of stranding anywhere, and on each of the likeliest stretches."""
    earliest = shore.earliest_time[shore.earliest_hours.abs().idxmin()]
    count = "one stretch" if len(shore) == 1 else f"{len(shore)} stretches"
    lines = {"ashore": f"{_percent(shore.chance.sum())} on {count}, earliest {_minute(earliest)}"}
    for row in shore.head(MOST_STRETCHES).itertuples():
        middle = _place(row.x, row.y, True) if is_plain else _place(row.lon, row.lat, False)
        times = f"earliest {_minute(row.earliest_time)}, median {_minute(row.median_time)}"
        lines[f"stretch {row.stretch} "] = f"{_percent(row.chance)} near {middle}, {times}"
    return lines


def _percent(chance: float) -> str:
    return f"{in_three_digits(100 * chance)} %"


def _minute(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%dT%H:%M}"
