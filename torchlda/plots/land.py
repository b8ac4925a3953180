"""Drawing the land."""

import json
from collections.abc import Callable

import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from torchlda.geo.frame import Frame
from torchlda.geo.land import Land
from torchlda.stored.coasts import stored_land

LAND_COLOUR = "#ddd3bd"
SHORE_COLOUR = "#6b6252"
SHORE_WIDTH = 0.4  # points
MOST_VERTICES = 5000  # A longer shore is saved as pixels, to keep a PDF or an SVG small.
# The land hides the fields and the arrows, and lies under the tracks, whose order is 2.
LAND_ORDER = 1.5


def land_path(land: Land, to_axes: Callable[[np.ndarray], np.ndarray]) -> Path:
    """Return the land's outline, given a function from its plane to a panel's axes, `[N, 2]`."""
    return polygons_path(land.shape, to_axes)


def polygons_path(shape: shapely.Geometry, to_axes: Callable[[np.ndarray], np.ndarray]) -> Path:
    """Return the outline of any polygons, given such a function."""
    # Matplotlib tells a lake from the land around it by the way that its ring runs.
    polygons = shapely.get_parts(shapely.normalize(shapely.transform(shape, to_axes)))
    rings = [
        Path(shapely.get_coordinates(ring), closed=True) for ring in shapely.get_rings(polygons)
    ]
    return Path.make_compound_path(*rings)


def land_of_map(currents: xr.Dataset, unit: float) -> Path | None:
    """Return the outline of the land that a map carries, on its axes divided by `unit`."""
    land = stored_land(currents)
    if land is None or land.shape.is_empty or "survey" not in currents.attrs:
        return None
    return land_path(land, plane_to_axes(currents, unit))


def plane_to_axes(currents: xr.Dataset, unit: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from metres on a map's plane to its axes divided by `unit`, `[N, 2]`."""
    plane = Frame.from_dict(json.loads(currents.attrs["survey"])["frame"]).plane
    if "lon" not in currents.dims:
        return lambda metres: (metres + currents.attrs.get("origin", 0)) / unit

    def to_degrees(metres: np.ndarray) -> np.ndarray:
        # The map's longitudes may be counted from another turn of the Earth than the plane's.
        middle = float(currents.lon[0] + currents.lon[-1]) / 2
        turns = round((middle - plane.centre[0]) / 360)
        lon = plane.longitude_at(metres[:, 0]) + 360 * turns  # type: ignore[attr-defined]
        return np.stack([lon, plane.locate(*metres.T)[1]], -1)

    return to_degrees


def draw_land(axes: Axes, outline: Path) -> None:
    """Draw the land on a panel, whose limits stay as they are."""
    style = {"facecolor": LAND_COLOUR, "edgecolor": SHORE_COLOUR, "linewidth": SHORE_WIDTH}
    is_dense = len(outline) > MOST_VERTICES
    axes.add_artist(PathPatch(outline, zorder=LAND_ORDER, rasterized=is_dense, **style))
