"""The rectangle of a map's plane in which land is wanted, and the way there from degrees."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from torchlda.geo.plane import Mercator, Plane, Polar, parallel_radius
from torchlda.io.coasts.polygons import Bounds, merged, shifted, within

Shapes = Callable[[Bounds], shapely.Geometry]  # gives the polygons within bounds, in degrees

DETAILS_PER_SIDE = 4000  # A shoreline keeps details down to this share of the window's side.
POINTS_PER_SIDE = 200  # A line that a projection bends gets this many points across the window.
MARGIN = 0.01  # of the window's side, by which the bounds in degrees exceed it
HALF_TURN = 180


@dataclass(frozen=True, eq=False)
class MapWindow:
    """The rectangle between the `corners` `[2, 2]` of a plane, in metres."""

    plane: Plane
    corners: np.ndarray

    @property
    def rectangle(self) -> shapely.Polygon:
        """The window as a polygon on the plane."""
        return shapely.box(*self.corners.ravel())

    @property
    def side(self) -> float:
        """The longer side, in metres."""
        return float(np.ptp(self.corners, axis=0).max())

    @property
    def detail(self) -> float:
        """The size in metres of the smallest feature of a shoreline that is worth keeping."""
        return self.side / DETAILS_PER_SIDE

    @cached_property
    def bounds(self) -> Bounds:
        """The range of degrees that holds the window. Across the date line, it goes past 180°."""
        margin = MARGIN * self.side
        low = self.corners[0] - margin
        high = self.corners[1] + margin
        if isinstance(self.plane, Polar):
            return _polar_bounds(self.plane, low, high)
        x, y = np.stack([low, high], -1)
        lon, lat = self.plane.locate(x, y)
        if isinstance(self.plane, Mercator):
            lon = self.plane.longitude_at(x)
        return float(lon[0]), float(lat[0]), float(lon[1]), float(lat[1])

    def projected(self, shapes: Shapes) -> shapely.MultiPolygon:
        """Return the polygons in the window, on its plane, given a source of them in degrees.

        The source is asked only for longitudes from -180° to 180°.
        """
        west, south, east, north = self.bounds
        sectors = [(west, east)]
        if isinstance(self.plane, Polar) and east - west > HALF_TURN:
            # A ring around a pole is made of two halves, which overlap so that no seam is left.
            middle = (west + east) / 2
            sectors = [(west - 1, middle + 1), (middle - 1, east + 1)]
        pieces = [
            self._on_plane(unwrapped(shapes, (start, south, end, north))) for start, end in sectors
        ]
        return self.cut(pieces[0] if len(pieces) == 1 else shapely.union(*pieces))

    def cut(self, shape: shapely.Geometry) -> shapely.MultiPolygon:
        """Return the part of a valid `shape` on the plane that is in the window."""
        return within(shape, tuple(self.corners.ravel()))

    def _on_plane(self, shape: shapely.Geometry) -> shapely.Geometry:
        """Return a shape in degrees on the plane, where its straight edges may bend."""
        if shape.is_empty:
            return shape
        west, south, east, north = self.bounds
        longest_edge = max(east - west, north - south) / POINTS_PER_SIDE
        parts = shapely.segmentize(shapely.get_parts(shape), longest_edge)
        return merged(shapely.transform(parts, self._project))

    def _project(self, degrees: np.ndarray) -> np.ndarray:
        """Return `x` and `y`, `[N, 2]`. On Mercator's plane, the Earth repeats along `x`."""
        lon, lat = degrees.T
        metres = self.plane.project(lon, lat)
        if isinstance(self.plane, Mercator):
            metres[:, 0] = np.radians(lon - self.plane.lon) * parallel_radius(self.plane.lat)
        return metres


def turns_between(west: float, east: float) -> range:
    """Return the copies of the Earth that a range of longitudes meets. Copy 0 is around 0°."""
    return range(math.floor((west + HALF_TURN) / 360), math.ceil((east + HALF_TURN) / 360))


def unwrapped(shapes: Shapes, bounds: Bounds) -> shapely.Geometry:
    """Return the shapes within `bounds`, whose longitudes may go past the date line."""
    west, south, east, north = bounds
    pieces = []
    for turn in turns_between(west, east):
        shift = 360 * turn
        own = max(west - shift, -HALF_TURN), south, min(east - shift, HALF_TURN), north
        pieces.append(shifted(shapes(own), shift))
    return pieces[0] if len(pieces) == 1 else merged(np.array(pieces))


def _polar_bounds(plane: Polar, low: np.ndarray, high: np.ndarray) -> Bounds:
    """Return the range of degrees that holds a rectangle of a polar plane."""
    corners = shapely.get_coordinates(shapely.box(*low, *high))
    nearest_to_pole = np.zeros(2).clip(low, high)
    lon, lat = plane.locate(*np.vstack([corners, nearest_to_pole]).T)
    if not nearest_to_pole.any():
        return -HALF_TURN, float(lat.min()), HALF_TURN, float(lat.max())
    lon = np.unwrap(lon[:-1], period=360)
    return float(lon.min()), float(lat.min()), float(lon.max()), float(lat.max())
