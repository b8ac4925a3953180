"""The figure of tidal ellipses."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from torchlda.data.selection import Region, Time
from torchlda.plots.diagnostics.intervals import (
    BAR_KEY,
    draw_by_site,
    draw_zero,
    is_prior,
    label_series,
    legend_beside_title,
    period_in_words,
)
from torchlda.plots.diagnostics.locator import LocatorMap, with_axis
from torchlda.plots.printing import Panels, set_title
from torchlda.plots.quantities import add_colour_bar, colour_scale, in_words
from torchlda.plots.selection import refuse_time

TURN = np.linspace(0, 2 * np.pi, 61)
# The longest semi-major axis is half the usual gap between sites, within these shares of the panel.
REACH = 0.04, 0.12
BAR_LENGTH = 0.6  # of the panel's side, which the map may not fill
TITLES = {
    "semi_major": "Major axis",
    "semi_minor": "Minor axis, positive if anticlockwise",
    "inclination": "Inclination, anticlockwise from east",
    "phase": "Greenwich phase lag",
}


def plot_tidal_ellipses(
    result: xr.Dataset, time: Time | None, region: Region | None, ax: Panels | None
) -> Figure:
    """Return a map of the first tide's ellipses, and the four numbers of each tide at each site."""
    refuse_time(time)
    locator = LocatorMap(result, region)
    result = with_axis(locator.sites_within(result), "constituent")
    painters = [partial(_draw_ellipses, locator, result.isel(constituent=0))]
    painters += [partial(_draw_parameter, result, name) for name in TITLES]
    return locator.figure(ax, painters, 0, f"{period_in_words(result)}\n{BAR_KEY}")


def _draw_ellipses(locator: LocatorMap, tide: xr.Dataset, axes: Axes) -> None:
    """Draw each ellipse in the colour of its phase, with the half axis to which that refers."""
    centres = locator.on_plane(tide)
    longest = float(tide.semi_major.max())
    metres_per_speed = _reach(locator, centres) / (longest or 1)
    phase = tide.phase.values % 360
    scale = colour_scale("phase", phase)
    for index, centre in enumerate(centres):
        site = tide.isel(site=index)
        major, minor = float(site.semi_major), float(site.semi_minor)
        along_axes = major * np.cos(TURN) + 1j * minor * np.sin(TURN)
        velocity = along_axes * np.exp(1j * np.radians(float(site.inclination)))
        outline = locator.around(centre, metres_per_speed * velocity)
        line_style = "--" if is_prior(site, "semi_major") else "-"
        edge: dict = {"edgecolor": "black", "linewidth": 0.5, "linestyle": line_style}
        axes.fill(*outline.T, facecolor=scale.to_rgba(phase[index]), zorder=2, **edge)
        half_axis = locator.around(centre, metres_per_speed * velocity[0] * np.array([0, 1]))
        axes.plot(*half_axis.T, color="black", linewidth=0.5)
    locator.number(axes, locator.places(tide), tide.site.values)
    locator.canvas.finish(axes)
    size = in_words(longest, tide.semi_major.units)
    set_title(axes, f"{tide.constituent.item()}: the longest half axis is {size}")
    add_colour_bar(axes, scale, "phase", "degree", phase, BAR_LENGTH)


def _reach(locator: LocatorMap, centres: np.ndarray) -> float:
    """Return how many metres on the ground the longest semi-major axis covers."""
    gaps, _ = KDTree(centres).query(centres, [2])  # infinite for a single site
    metre = locator.around(centres[0], np.array([0, 1 + 1j]))
    side = (np.ptp(locator.canvas.corners, axis=0) / np.linalg.norm(metre[1] - metre[0])).max()
    return float(np.clip(np.median(gaps) / 2, *(side * np.array(REACH))))


def _draw_parameter(result: xr.Dataset, name: str, axes: Axes) -> None:
    draw_by_site(axes, result, name, "constituent")
    if name.startswith("semi"):
        draw_zero(axes)
    label_series(axes, TITLES[name], name.replace("_", "-"), result[name].units)
    if name == "semi_major":
        legend_beside_title(axes)
