"""The picture of a drift."""

from collections.abc import Callable
from functools import partial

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

from torchlda.core.units import in_three_digits
from torchlda.geo.plane import Flat, Mercator, Plane, Polar
from torchlda.geo.shapes import to_plane
from torchlda.plots.canvas import (
    TINY,
    Canvas,
    explained_variance,
    label_panel,
    opacity_for,
    speed_scale,
    thinned,
    velocity_of,
)
from torchlda.plots.land import polygons_path
from torchlda.stored.trajectories import land_of

MOST_PATHS = 200
FAINTEST_PATH = 0.2  # the opacity of each of that many. Fewer are darker.
MOST_ENDS = 2000
ZOOM_REACH = 0.58  # The picture reaches this share of its contents' span to each side.
REGION_COLOUR = "crimson"
REGION_OPACITY = {0.9: 0.15, 0.5: 0.45}  # by the share that a region holds, in the order drawn
SHORE_WIDTH = 7  # points. A stretch lies under the regions, which may be thin strips along it.
ToAxes = Callable[[np.ndarray], np.ndarray]


def plot_drift(
    currents: xr.Dataset,
    paths: xr.Dataset,
    regions: pd.DataFrame | None = None,
    shore: pd.DataFrame | None = None,
) -> Figure:
    """Return a figure of some paths, over the speed of the current at their start.

    Args:
        currents: The map.
        paths: The result of `drift`.
        regions: The regions at the end of the drift, from `DriftAnswers.outlines`.
        shore: The stretches that the paths reach, from the same.
    """
    paths = paths.isel(time=np.argsort(np.abs(paths.hours.values)))  # the release comes first
    start, end = pd.DatetimeIndex(paths.time.values[[0, -1]])
    # Every time is kept, but with fewer points.
    shown = thinned(currents, currents.sizes["time"])
    canvas = Canvas(shown)
    to_axes = partial(_to_axes, canvas, "lon" in paths)
    names = ("lon", "lat") if "lon" in paths else ("x", "y")
    lines = to_axes(np.stack([paths[name].values for name in names], -1))

    figure = Figure((8, 7), layout="compressed")
    axes = figure.subplots()
    snapshot = shown.sel(time=start, method="nearest")
    speed = np.abs(velocity_of(snapshot))
    opacity = opacity_for(explained_variance(snapshot))
    scale = speed_scale(speed, opacity)
    canvas.draw_field(axes, speed, scale, opacity)

    _draw_paths(axes, lines, f"{start:%Y-%m-%d %H:%M} UTC", f"{end:%Y-%m-%d %H:%M} UTC")
    contents = lines.reshape(-1, 2)
    if regions is not None:
        _draw_regions(axes, regions, to_axes)
        outlines = to_axes(shapely.get_coordinates(regions.geometry.to_numpy(object)))
        contents = np.concatenate([contents, outlines])
    if shore is not None and len(shore):
        _draw_shore(axes, shore, to_axes)

    # The paths' own land goes on beyond the map.
    land = land_of(paths)
    if not land.is_empty:
        canvas.shore = _land_outline(land, currents, to_axes)
    canvas.finish(axes)
    _zoom_to(axes, contents, canvas.aspect)
    axes.legend(loc="best", fontsize="small")
    title = "Where it goes" if end > start else "Where it came from"
    snapshot_time = pd.Timestamp(snapshot.time.values)
    label_panel(axes, title, scale, f"speed at {snapshot_time:%Y-%m-%d %H:%M} (m/s)")
    return figure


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
    axes.add_collection(LineCollection(list(some), colors="black", linewidths=0.4, alpha=opacity))

    release = np.isfinite(some[..., 0]).argmax(1)
    if release.any():
        start_label = f"released from {start_label}"
    beginnings = np.unique(some[np.arange(len(some)), release], axis=0)
    is_scattered = len(beginnings) > len(some) / 2 > 1
    marker, size = (".", 5) if is_scattered else ("*", 14)
    x, y = beginnings.T
    axes.plot(x, y, marker, ms=size, color="gold", mec="k", mew=0.5, zorder=5, label=start_label)

    x, y = lines[:: 1 + (len(lines) - 1) // MOST_ENDS, -1].T
    axes.scatter(x, y, s=5, color="black", linewidths=0, zorder=4, label=end_label)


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
    label = f"chance of stranding on a stretch of {shore.length_km.max():.2g} km (%)"
    axes.figure.colorbar(scale, ax=axes, location="bottom", label=label, aspect=40, pad=0.02)


def _zoom_to(axes: Axes, places: np.ndarray, aspect: float) -> None:
    """Limit the axes to a region around the `places` `[N, 2]` that is square on the ground."""
    low = np.nanmin(places, 0)
    high = np.nanmax(places, 0)
    unit_lengths = np.array([1, aspect])
    span = max(((high - low) * unit_lengths).max(), TINY)
    reach = ZOOM_REACH * span / unit_lengths
    middle = (low + high) / 2
    left, bottom = middle - reach
    right, top = middle + reach
    axes.set(xlim=(left, right), ylim=(bottom, top))
