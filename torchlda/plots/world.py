"""The picture of a store: its mean current, over as much as the whole ocean."""

from collections.abc import Sequence

import numpy as np
import shapely
import xarray as xr
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MultipleLocator
from scipy.spatial import KDTree

from torchlda.core.units import METRES_PER_KM
from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks
from torchlda.geo.earth import EARTH
from torchlda.geo.sphere import vertical_at
from torchlda.plots.graticule import label_axes
from torchlda.plots.land import LAND_COLOUR, draw_land, polygons_path
from torchlda.plots.printing import PAGE_WIDTH, new_figure
from torchlda.stored.stores import land_of_store

MOST_POINTS = 1500  # along each axis, which is more than the picture has pixels
# Water is poorly known beyond this many metres from any observation, or beyond this share of the
# map's height if that is less.
FARTHEST_KNOWN = 200e3
FARTHEST_SHARE = 0.1
UNKNOWN_COLOUR = "#b9bec4"
COLOUR_MAP = "magma"
GAMMA = 0.7  # Speeds are raised to this power, so that slow currents show beside the jets.
TOP_QUANTILE = 0.997  # of the speeds, at which the colours end
LOWEST_COSINE = 0.3  # of the middle latitude, by which a degree of longitude is drawn shorter
MOST_HEIGHT = 6.0  # inches
MARGINS = 0.75  # inches, for the title and the legend
# These are in cells of the grid. Anything smaller would only speckle the picture.
SMALLEST_ISLAND = 0.3
SMALLEST_LAKE = 10
WORLD_TICKS = 60, 30  # degrees of longitude and of latitude


def plot_mean_speed(currents: xr.Dataset, sources: Sequence[Tracks | Readings]) -> Figure:
    """Return a figure of the speed of a store's mean current, with its land."""
    strides = {axis: 1 + currents.sizes[axis] // MOST_POINTS for axis in ("lat", "lon")}
    shown = currents.isel({axis: slice(None, None, stride) for axis, stride in strides.items()})
    lon, lat = shown.lon.values, shown.lat.values
    speed = np.hypot(shown.u_mean.values, shown.v_mean.values)
    height = np.radians(np.ptp(lat)) * EARTH.a
    farthest = float(f"{min(FARTHEST_KNOWN, FARTHEST_SHARE * height):.1g}")
    is_unknown = _is_far_from(sources, lon, lat, farthest)
    known = speed[~is_unknown & np.isfinite(speed)]
    top = np.quantile(known, TOP_QUANTILE) if known.any() else 1.0

    aspect = 1 / max(np.cos(np.radians(lat.mean())), LOWEST_COSINE)
    inches = min(0.85 * PAGE_WIDTH * aspect * np.ptp(lat) / np.ptp(lon), MOST_HEIGHT)
    with new_figure(PAGE_WIDTH, max(inches, 1) + MARGINS, "constrained") as figure:
        axes = figure.subplots()
        axes.set_facecolor(LAND_COLOUR)
        cells: dict = {"shading": "nearest", "rasterized": True}
        norm = PowerNorm(GAMMA, 0, top)
        mesh = axes.pcolormesh(lon, lat, speed, cmap=COLOUR_MAP, norm=norm, **cells)
        if is_unknown.any():
            is_grey = (is_unknown & np.isfinite(speed)).astype(float)
            axes.contourf(lon, lat, is_grey, [0.5, 1.5], colors=UNKNOWN_COLOUR, zorder=1.2)
        axes.set(xlim=lon[[0, -1]], ylim=lat[[0, -1]], aspect=aspect)
        land = _without_specks(land_of_store(shown), (lon[1] - lon[0]) * (lat[1] - lat[0]))
        if not land.is_empty:
            draw_land(axes, polygons_path(land, lambda degrees: degrees))

        label_axes(axes, False, inches / aspect * np.ptp(lon) / np.ptp(lat), inches)
        if np.ptp(lat) > 4 * WORLD_TICKS[1]:
            for axis, degrees in zip((axes.xaxis, axes.yaxis), WORLD_TICKS, strict=True):
                axis.set_major_locator(MultipleLocator(degrees))
        first, last = (currents.attrs[f"time_coverage_{end}"][:10] for end in ("start", "end"))
        axes.set_title(f"The mean {currents.attrs['maps']} from {first} to {last}", loc="left")
        bar = axes.inset_axes((1.02, 0, 0.02, 1))
        figure.colorbar(mesh, bar, label="speed (m/s)", extend="max")
        words = f"poorly known: nothing was measured within {farthest / METRES_PER_KM:g} km"
        grey = Patch(color=UNKNOWN_COLOUR, label=words)
        figure.legend(handles=[grey], loc="outside lower center", frameon=False)
    return figure


def _without_specks(land: shapely.Geometry, cell: float) -> shapely.Geometry:
    """Return the land without the islands and lakes that are small beside a `cell`'s area."""
    polygons = []
    for polygon in shapely.get_parts(land):
        if polygon.area >= SMALLEST_ISLAND * cell:
            lakes = [
                x for x in polygon.interiors if shapely.Polygon(x).area >= SMALLEST_LAKE * cell
            ]
            polygons.append(shapely.Polygon(polygon.exterior, lakes))
    return shapely.MultiPolygon(polygons)


def _is_far_from(
    sources: Sequence[Tracks | Readings], lon: np.ndarray, lat: np.ndarray, metres: float
) -> np.ndarray:
    """Return which points of a grid, `[lat, lon]`, have no observation within so many `metres`."""
    # Only the grid points that are nearest to an observation are searched, as those are fewer.
    is_visited = np.zeros((len(lat), len(lon)), bool)
    for source in sources:
        table = source.fixes if isinstance(source, Tracks) else source.table
        row = np.interp(table.lat, lat, np.arange(len(lat)))
        column = np.interp((table.lon - lon[0]) % 360 + lon[0], lon, np.arange(len(lon)))
        is_visited[row.round().astype(int), column.round().astype(int)] = True
    points = vertical_at(*np.meshgrid(lon, lat))
    distance, _ = KDTree(points[is_visited]).query(points, distance_upper_bound=metres / EARTH.a)
    return np.isinf(distance)
