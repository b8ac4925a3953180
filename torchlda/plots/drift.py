"""The picture of a drift."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from torchlda.core.errors import InputError
from torchlda.core.units import in_three_digits
from torchlda.data.selection import Region, Time
from torchlda.geo.plane import Flat, Mercator, Plane, Polar
from torchlda.geo.shapes import to_plane
from torchlda.plots.canvas import (
    Canvas,
    coarsened,
    explained_variance,
    label_panel,
    opacity_for,
    speed_scale,
    velocity_of,
)
from torchlda.plots.land import MOST_VERTICES, polygons_path
from torchlda.plots.legends import add_legend
from torchlda.plots.printing import figure_of, panels_on
from torchlda.plots.quantities import SPEED_LABEL
from torchlda.plots.selection import corners_of, nearest_time, require_map, within
from torchlda.stored.trajectories import land_of

if TYPE_CHECKING:
    from torchlda.products.drift.answers.summary import DriftAnswers

MOST_PATHS = 200
FAINTEST_PATH = 0.2  # the opacity of each of that many. Fewer are darker.
MOST_ENDS = 2000
ZOOM_REACH = 0.58  # The picture reaches this share of its contents' span to each side.
REGION_COLOUR = "crimson"
REGION_OPACITY = {0.9: 0.15, 0.5: 0.45}  # by the share that a region holds, in the order drawn
SMALLEST_SPAN = 1e-3  # degrees or kilometres, for paths that do not move
LEGEND_HEIGHT = 0.3  # inches
SHORE_BAR_HEIGHT = 0.55  # inches
SHORE_WIDTH = 4  # points. A stretch lies under the regions, which may be thin strips along it.
ToAxes = Callable[[np.ndarray], np.ndarray]


def plot_drift(
    currents: xr.Dataset,
    paths: xr.Dataset,
    answers: "DriftAnswers | None" = None,
    *,
    time: Time | None = None,
    region: Region | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the paths of a drift, over the speed of the current.

    Args:
        currents: The map.
        paths: The result of `drift`, or its NetCDF file as xarray opens it.
        answers: The `DriftAnswers` of those paths. They add the 50 % and 90 % regions, and at the
            end of the drift, the chance of stranding along the shore.
        time: The paths are drawn up to this time, over the current of this time. By default, they
            are drawn whole, over the current at their start.
        region: West, east, south and north, in degrees. On a plain x and y, they are in metres. By
            default, it is a square around the paths.
        ax: The Matplotlib axes to draw on. By default, a new figure is a journal's column wide.

    Returns:
        The Matplotlib figure. Its `savefig` writes PNG, PDF or SVG.

    Raises:
        InputError: If the arguments are not a map and then paths, or if the paths do not reach the
            time.

    Examples:
        >>> import torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> currents = lda.map_currents(lda.read_tracks(eastward))
        >>> paths = lda.drift(currents, 0.02, 0.5, "2024-05-01 02:00", hours=1, members=2)
        >>> lda.plot_drift(currents, paths).axes[0].get_title(loc="left")
        'Where it goes'
    """
    require_map(currents, "plot_drift")
    if not (isinstance(paths, xr.Dataset) and "hours" in paths and "time" in paths.dims):
        raise InputError("plot_drift takes a map, and then the paths that drift returned.")
    paths = paths.isel(time=np.argsort(np.abs(paths.hours.values)))  # the release comes first
    last = paths.sizes["time"] - 1 if time is None else nearest_time(paths, time)
    start, end, finish = pd.DatetimeIndex(paths.time.values[[0, last, -1]])
    snapshot = currents.sel(time=start if time is None else end, method="nearest")

    whole = Canvas(coarsened(snapshot))
    to_axes = partial(_to_axes, whole, "lon" in paths)
    names = ("lon", "lat") if "lon" in paths else ("x", "y")
    lines = to_axes(np.stack([paths[name].values[:, : last + 1] for name in names], -1))
    regions, shore = (None, None) if answers is None else answers.outlines(end)
    has_shore = shore is not None and len(shore) > 0 and end == finish

    if region is None:
        areas = [] if regions is None else regions.geometry.to_numpy(object)
        contents = np.concatenate([lines.reshape(-1, 2), to_axes(shapely.get_coordinates(areas))])
        corners = whole.unit * _square_around(contents, whole.aspect)
    else:
        corners = corners_of(currents, region)
    # The paths may have left the map, and their own land goes on beyond it.
    part = within(snapshot, corners)
    canvas = Canvas(coarsened(snapshot if part is None else part), corners)
    canvas.aspect = whole.aspect if region is None else canvas.aspect
    land = land_of(paths)
    if not land.is_empty:
        canvas.shore = _land_outline(land, currents, to_axes)

    height = canvas.printed_height + LEGEND_HEIGHT + SHORE_BAR_HEIGHT * has_shore
    with panels_on(ax, 1, height) as (axes,):
        _draw_speed(canvas, axes, "Where it goes" if finish > start else "Where it came from")
        _draw_paths(axes, lines, f"{start:%Y-%m-%d %H:%M} UTC", f"{end:%Y-%m-%d %H:%M} UTC")
        if regions is not None:
            _draw_regions(axes, regions, to_axes)
        if has_shore:
            _draw_shore(axes, shore, to_axes)
        canvas.finish(axes)
        add_legend(axes, is_own_figure=ax is None)
    return figure_of(axes)


def _draw_speed(canvas: Canvas, axes: Axes, title: str) -> None:
    snapshot = canvas.currents
    speed = np.abs(velocity_of(snapshot))
    explained = explained_variance(snapshot)
    opacity = opacity_for(explained)
    scale = speed_scale(speed, opacity)
    canvas.draw_field(axes, speed, scale, opacity)
    canvas.hatch(axes, explained)
    time = pd.Timestamp(snapshot.time.values)
    label_panel(axes, title, scale, f"{SPEED_LABEL}\nat {time:%Y-%m-%d %H:%M}")


def _to_axes(canvas: Canvas, is_in_degrees: bool, places: np.ndarray) -> np.ndarray:
    """Return where `places` `[..., 2]` in the paths' coordinates are on the canvas's axes."""
    if not is_in_degrees:
        return places / canvas.unit
    degrees = pd.DataFrame(places.reshape(-1, 2), columns=["lon", "lat"])
    return np.where(np.isnan(places), np.nan, canvas.places(degrees).reshape(places.shape))


def _land_outline(land: shapely.Geometry, currents: xr.Dataset, to_axes: ToAxes) -> Path:
    """Return the outline of `land` in the paths' coordinates, with no seam at the date line."""
    plane: Plane = Flat(0.0, 0.0)
    if "lon" in currents.dims:
        plane = Mercator(float(currents.lon.mean()), float(currents.lat.mean()))
    elif "crs" in currents:
        plane = Polar(0.0, float(currents.lat.mean()))
    joined = to_plane(land, plane)
    return polygons_path(joined, lambda metres: to_axes(np.stack(plane.locate(*metres.T), -1)))


def _draw_paths(axes: Axes, lines: np.ndarray, start_label: str, end_label: str) -> None:
    """Draw some of the `lines` `[paths, times, 2]`, with their beginnings and their ends."""
    some = lines[:: 1 + (len(lines) - 1) // MOST_PATHS]
    opacity = min(1, FAINTEST_PATH * (MOST_PATHS / len(some)) ** 0.5)
    style: dict = {"colors": "black", "linewidths": 0.3, "alpha": opacity}
    axes.add_collection(LineCollection(list(some), rasterized=some.size > MOST_VERTICES, **style))

    release = np.isfinite(some[..., 0]).argmax(1)
    if release.any():
        start_label = f"released from {start_label}"
    beginnings = np.unique(some[np.arange(len(some)), release], axis=0)
    is_scattered = len(beginnings) > len(some) / 2 > 1
    marker, size = (".", 4) if is_scattered else ("*", 9)
    x, y = beginnings.T
    axes.plot(x, y, marker, ms=size, color="gold", mec="k", mew=0.5, zorder=5, label=start_label)

    x, y = lines[:: 1 + (len(lines) - 1) // MOST_ENDS, -1].T
    axes.scatter(x, y, s=2, color="black", linewidths=0, zorder=4, label=end_label)


def _draw_regions(axes: Axes, regions: pd.DataFrame, to_axes: ToAxes) -> None:
    for share, opacity in REGION_OPACITY.items():
        chosen = regions[regions.share == share]
        label = f"{100 * share:.0f} % region"
        if len(chosen) == 1:
            label += f", {in_three_digits(chosen.area_km2.item())} km²"
        style = {"facecolor": to_rgba(REGION_COLOUR, opacity), "edgecolor": REGION_COLOUR}
        for number, area in enumerate(chosen.geometry):
            outline = polygons_path(area, to_axes)
            axes.add_patch(PathPatch(outline, zorder=3, label=None if number else label, **style))


def _draw_shore(axes: Axes, shore: pd.DataFrame, to_axes: ToAxes) -> None:
    """Colour each stretch by its chance. One that several starts reach shows the highest."""
    shore = shore.sort_values("chance")
    lines = [to_axes(shapely.get_coordinates(line)) for line in shore.geometry]
    percent = 100 * shore.chance.to_numpy()
    scale = ScalarMappable(Normalize(0, percent.max()), "plasma_r")
    colours = scale.to_rgba(percent)
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=SHORE_WIDTH, zorder=1.8))
    label = f"chance of stranding on {shore.length_km.max():.2g} km of shore (%)"
    axes.figure.colorbar(scale, ax=axes, location="bottom", label=label, aspect=40, pad=0.02)


def _square_around(places: np.ndarray, aspect: float) -> np.ndarray:
    """Return the corners of a region around the `places` `[N, 2]` that is square on the ground."""
    low = np.nanmin(places, 0)
    high = np.nanmax(places, 0)
    unit_lengths = np.array([1, aspect])
    span = max(((high - low) * unit_lengths).max(), SMALLEST_SPAN)
    reach = ZOOM_REACH * span / unit_lengths
    middle = (low + high) / 2
    return np.stack([middle - reach, middle + reach])
