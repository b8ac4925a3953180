"""The figure of the eddies on which the samples agree."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchlda.core.units import DAY, METRES_PER_KM
from torchlda.data.selection import Region, Time
from torchlda.plots.diagnostics.intervals import (
    BAND_OPACITY,
    BAR_KEY,
    draw_bars,
    draw_zero,
    is_prior,
    label_series,
    legend_beside_title,
    with_interval,
)
from torchlda.plots.diagnostics.locator import LocatorMap, with_axis
from torchlda.plots.fields import when
from torchlda.plots.printing import Panels, set_title
from torchlda.plots.selection import nearest_time

CIRCLE = np.exp(2j * np.pi * np.linspace(0, 1, 61))
# By an eddy's sense. They are the colours of its vorticity on a map.
SENSES = {1: ("anticlockwise", "#b2182b"), -1: ("clockwise", "#2166ac")}
MOST_NAMED = 20  # More eddies than this do not each get a tick.


def plot_eddies(
    result: xr.Dataset, time: Time | None, region: Region | None, ax: Panels | None
) -> Figure:
    """Return a map of the eddies at one time with their tracks, and their sizes and strengths."""
    locator = LocatorMap(result, region)
    result = with_axis(with_axis(result, "eddy"), "time").transpose("eddy", "time", ...)
    result = result.assign_coords(eddy=result.eddy.values)
    tracks = locator.to_axes(locator.on_plane(result).reshape(-1, 2)).reshape(
        *result.radius.shape, 2
    )
    is_shown = locator.shows(tracks)
    index = int(is_shown.sum(0).argmax()) if time is None else nearest_time(result, time)
    now = result.isel(time=index, eddy=is_shown[:, index])

    painters = [
        partial(_draw_map, locator, now, tracks[is_shown[:, index]]),
        partial(_draw_each, now, "radius", METRES_PER_KM, "km"),
        partial(_draw_each, now, "vorticity", 1 / DAY, "day-1"),
    ]
    heading = f"Eddies at {when(now)}, at a scale of {result.attrs['scale_km']:.3g} km\n{BAR_KEY}"
    return locator.figure(ax, painters, 0, heading)


def _draw_map(locator: LocatorMap, now: xr.Dataset, tracks: np.ndarray, axes: Axes) -> None:
    """Draw each core as a circle in the ring of its radius's interval, with its centre's error."""
    radii = with_interval(now, "radius").T
    for index, centre in enumerate(locator.on_plane(now)):
        _, colour = SENSES[int(now.sense.values[index])]
        middle, inner, outer = (locator.around(centre, radius * CIRCLE) for radius in radii[index])
        ring = np.concatenate([outer, inner[::-1]])
        axes.fill(*ring.T, color=colour, alpha=BAND_OPACITY, linewidth=0, zorder=2)
        line_style = "--" if is_prior(now, "radius")[index] else "-"
        axes.plot(*middle.T, line_style, color=colour, linewidth=0.8)
        cross = now.centre_std.values[index] * np.array([[-1, 1], [-1j, 1j]])
        for arm in cross:
            axes.plot(*locator.around(centre, arm).T, color=colour, linewidth=0.6)
        track = tracks[index]
        axes.plot(*track[np.isfinite(track[:, 0])].T, color="black", linewidth=0.6)
    locator.number(axes, locator.places(now), now.eddy.values)
    locator.canvas.finish(axes)
    set_title(axes, "Cores, with their tracks in black" if len(radii) else "No eddy was found")


def _draw_each(now: xr.Dataset, name: str, unit: float, units: str, axes: Axes) -> None:
    """Draw one quantity of each eddy, in the colour of its sense."""
    numbers = now.eddy.values
    for sense, (words, colour) in SENSES.items():
        chosen = np.flatnonzero(now.sense.values == sense)
        if len(chosen):
            draw_bars(axes, chosen, now.isel(eddy=chosen), name, colour, unit, words)
    draw_zero(axes)
    ticks = MaxNLocator(MOST_NAMED, integer=True).tick_values(0, len(numbers))
    shown = np.intersect1d(ticks, np.arange(len(numbers))).astype(int)
    axes.set_xticks(shown, numbers[shown])
    axes.set_xlabel("eddy")
    label_series(axes, name.capitalize(), name, units)
    if name == "radius" and len(numbers):
        legend_beside_title(axes)
