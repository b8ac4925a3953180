"""The figure of the current's slow, tidal, inertial and wind-driven parts."""

from functools import partial

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchlda.data.selection import Region, Time
from torchlda.plots.diagnostics.intervals import (
    draw_band,
    draw_by_site,
    draw_zero,
    label_series,
    label_times,
    legend_beside_title,
    period_in_words,
)
from torchlda.plots.diagnostics.locator import LocatorMap, with_axis
from torchlda.plots.printing import Panels, set_title

KEY = "Bands and bars are 90 % intervals. Hatched bands and open marks are mostly the prior."
# They differ from the colours of the parts.
COMPONENTS = {"u": "black", "v": "C9"}


def plot_components(
    result: xr.Dataset, time: Time | None, region: Region | None, ax: Panels | None
) -> Figure:
    """Return a figure of each part's speed at every site, and of its series at the first site."""
    locator = LocatorMap(result, region)
    result = with_axis(locator.sites_within(result), "part")
    first = result.isel(site=0)
    series = [partial(_draw_part, first.sel(part=part), time) for part in result.part.values]
    painters = [partial(_draw_speeds, result), *series, partial(_draw_sites, locator, result)]
    return locator.figure(ax, painters, -1, f"{period_in_words(result)}\n{KEY}")


def _draw_speeds(result: xr.Dataset, axes: Axes) -> None:
    draw_by_site(axes, result, "speed", "part")
    axes.set_ylim(bottom=0)
    label_series(axes, "", "RMS speed", result.speed.units)
    legend_beside_title(axes)


def _draw_part(part: xr.Dataset, time: Time | None, axes: Axes) -> None:
    for name, colour in COMPONENTS.items():
        draw_band(axes, part.time.values, part, name, color=colour, label=name, linewidth=0.7)
    draw_zero(axes)
    label_times(axes, part, time)
    words = part.part.item().replace("_", "-").capitalize()
    label_series(axes, f"{words} part at site {part.site.item()}", "velocity", part.u.units)
    legend_beside_title(axes)


def _draw_sites(locator: LocatorMap, result: xr.Dataset, axes: Axes) -> None:
    places = locator.places(result)
    x, y = places.T
    axes.scatter(x, y, s=8, color="black", linewidths=0, zorder=3)
    locator.number(axes, places, result.site.values)
    locator.canvas.finish(axes)
    set_title(axes, "The sites")
