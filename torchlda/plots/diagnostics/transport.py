"""The figure of the transport across a section."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchlda.core.units import METRES_PER_KM
from torchlda.data.selection import Region, Time
from torchlda.plots.diagnostics.intervals import (
    BAND_KEY,
    draw_band,
    draw_zero,
    label_series,
    label_times,
    period_in_words,
    with_interval,
)
from torchlda.plots.diagnostics.locator import LocatorMap
from torchlda.plots.printing import Panels, set_title

LAND_GAP = 2  # Land lies between two points that are this many times further apart than usual.
ARROW_POINTS = 22  # the length of the arrow that shows which way is positive


def plot_transport(
    result: xr.Dataset, time: Time | None, region: Region | None, ax: Panels | None
) -> Figure:
    """Return a figure of the transport through time, the mean flow across, and the section."""
    locator = LocatorMap(result, region)
    profile = _broken_at_land(result)
    painters = [
        partial(_draw_series, result, time),
        partial(_draw_profile, profile),
        partial(_draw_section, locator, profile),
    ]
    return locator.figure(ax, painters, -1, f"{period_in_words(result)}\n{BAND_KEY}")


def _broken_at_land(result: xr.Dataset) -> xr.Dataset:
    """Return the result with a missing value wherever its section crosses land."""
    distance = result.distance.values
    gaps = np.diff(distance)
    on_land = (distance[:-1] + gaps / 2)[gaps > LAND_GAP * np.median(gaps)]
    return result.reindex(distance=np.union1d(distance, on_land))


def _draw_series(result: xr.Dataset, time: Time | None, axes: Axes) -> None:
    draw_band(axes, result.time.values, result, "transport")
    mean, low, high = with_interval(result, "mean_transport")
    axes.axhline(mean, color="C1", linestyle="--")
    draw_zero(axes)
    label_times(axes, result, time)
    # The interval's width says which digits mean something.
    digits = 1 - int(np.floor(np.log10(high - low or 1)))
    mean, low, high = (f"{round(x, digits):z,.{max(digits, 0)}f}" for x in (mean, low, high))
    title = f"Mean (dashed): {mean} ({low} to {high})"
    label_series(axes, title.replace("-", "−"), "transport", result.transport.units)


def _draw_profile(result: xr.Dataset, axes: Axes) -> None:
    draw_band(axes, result.distance.values / METRES_PER_KM, result, "mean_velocity")
    draw_zero(axes)
    axes.set_xlabel("distance along the section (km)")
    axes.margins(x=0)
    label_series(axes, "Mean flow across the section", "velocity", result.mean_velocity.units)


def _draw_section(locator: LocatorMap, result: xr.Dataset, axes: Axes) -> None:
    places = locator.places(result)
    axes.plot(*places.T, color="C0", linewidth=1.5)
    wet = places[np.isfinite(places[:, 0])]
    locator.number(axes, wet[[0, -1]], "AB")
    middle = max(1, len(wet) // 2 - 1)  # The very middle may be a corner.
    dx, dy = (wet[middle] - wet[middle - 1]) * [1, locator.canvas.aspect]
    tail = ARROW_POINTS * np.array([-dy, dx]) / np.hypot(dx, dy)  # to the left of the section
    arrow = {"arrowstyle": "-|>", "color": "black", "linewidth": 0.8}
    axes.annotate("", wet[middle], tuple(tail), textcoords="offset points", arrowprops=arrow)
    locator.canvas.finish(axes)
    set_title(axes, "From A to B, positive along the arrow")
