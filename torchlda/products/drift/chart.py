"""The plane of a map, with the rectangle on it that was mapped."""

from dataclasses import dataclass

import numpy as np
import pyproj
import shapely
import xarray as xr

from torchlda.geo.earth import EQUATORIAL_PROJECTION
from torchlda.geo.land import polygons_of
from torchlda.geo.plane import Flat, Mercator, Plane, Polar, parallel_radius
from torchlda.geo.shapes import area_in_degrees

LAST_LATITUDE = 89.999  # Mercator's projection never reaches a pole
EDGE = 1.0  # metres. A start on the map's edge may be rounded to just outside it.
PIECES_PER_SIDE = 500  # A line that the projection bends is cut to this share of a shape's size.


@dataclass(frozen=True, eq=False)
class MapChart:
    """A projection, and the corners `[2, 2]` of the mapped area on it.

    A drift knows a place in three ways. Its *position* is `x` and `y` on the plane. Its
    *coordinates* are what the user gives: degrees, or a plain x and y. Its `lon` and `lat` are
    always degrees, since `EQUATORIAL_PROJECTION` puts a plain x and y on the Earth.
    """

    plane: Plane
    box: np.ndarray

    @staticmethod
    def of_map(currents: xr.Dataset, plane: Plane | None = None) -> "MapChart":
        """Return the chart of a map's grid, on the `plane` that it was made on if that is known."""
        plane = plane or _plane_of(currents)
        corners = [(axis.min(), axis.max()) for axis in axes_on(plane, currents)]
        return MapChart(plane, np.transpose(corners))

    @property
    def origin(self) -> np.ndarray | None:
        """The middle of a plain x and y, or None for places on the Earth."""
        return np.array(self.plane.centre) if isinstance(self.plane, Flat) else None

    @property
    def side(self) -> float:
        """The longer side of the mapped area, in metres."""
        return float(np.ptp(self.box, axis=0).max())

    def position(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return the positions `[..., 2]` of places in degrees."""
        if isinstance(self.plane, Flat):
            return np.stack(EQUATORIAL_PROJECTION(lon, lat), -1)
        return self.project(lon, lat)

    def degrees(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `lon` and `lat` of positions `[..., 2]`."""
        x, y = np.moveaxis(position, -1, 0)
        if isinstance(self.plane, Flat):
            return EQUATORIAL_PROJECTION(x, y, inverse=True)
        return self.plane.locate(x, y)

    def project(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the positions `[..., 2]` of a user's coordinates."""
        if isinstance(self.plane, Mercator):
            y = np.clip(y, -LAST_LATITUDE, LAST_LATITUDE)
        return self.plane.project(x, y)

    def beside(self, position: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the copy of each `position` that is nearest to the `other`.

        On Mercator's plane the Earth repeats along `x`, so a short step can seem to cross it all.
        """
        if not isinstance(self.plane, Mercator):
            return position
        period = 2 * np.pi * parallel_radius(self.plane.lat)
        turns = np.round((position - other)[..., :1] / period)
        return position - turns * np.array([period, 0])

    def distance_outside(self, position: np.ndarray) -> np.ndarray:
        """Return how far each position is beyond the mapped area, or zero if it is inside."""
        distance = np.linalg.norm(position - position.clip(*self.box), axis=-1)
        return np.where(distance < EDGE, 0.0, distance)

    def in_coordinates(self, shape: shapely.Geometry) -> shapely.Geometry:
        """Return polygons on the plane in the user's coordinates, cut at the date line."""
        if shape.is_empty:
            return shape
        if not isinstance(self.plane, Flat):
            size = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max()
            shape = shapely.segmentize(shape, size / PIECES_PER_SIDE)
        return area_in_degrees(polygons_of(shape), self.plane)

    def name_of(self, position: np.ndarray) -> str:
        """Return a position `[2]` as a user would type it. Degrees are given to about a metre."""
        x, y = map(float, self.plane.locate(*position))
        if isinstance(self.plane, Flat):
            return f"{round(x, 4):.12g},{round(y, 4):.12g}"
        return f"{round(x, 5):.8g},{round(y, 5):.8g}"

    def where_it_is(self) -> str:
        """Return a clause that says where the map is."""
        if isinstance(self.plane, Polar):
            lon, lat = self.plane.locate(*self.box.mean(0))
            return f"whose middle is at {lon:.2f},{lat:.2f}"
        (west, east), (south, north) = self.plane.locate(*self.box.T)
        x, y, unit = ("lon", "lat", "degrees") if self.origin is None else ("x", "y", "metres")
        return f"which spans {x} {west:g} to {east:g} and {y} {south:g} to {north:g}, in {unit}"


def _plane_of(currents: xr.Dataset) -> Plane:
    """Return a plane on which a map's rows and columns are straight."""
    if "lon" in currents.dims:
        return Mercator(float(currents.lon[0] + currents.lon[-1]) / 2, float(currents.lat.mean()))
    if "crs" in currents:
        mapping = pyproj.CRS(currents.crs.attrs["crs_wkt"]).to_cf()
        return Polar(mapping["straight_vertical_longitude_from_pole"], mapping["standard_parallel"])
    return Flat(*map(float, currents.attrs["origin"]))


def axes_on(plane: Plane, currents: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the `x` of a map's columns and the `y` of its rows, on the plane of its chart."""
    if isinstance(plane, Mercator):
        lat = currents.lat.values.clip(-LAST_LATITUDE, LAST_LATITUDE)
        east = currents.lon.values - plane.lon
        x = np.radians(east - 360 * round(east.mean() / 360)) * parallel_radius(plane.lat)
        return x, plane.project(np.full(len(lat), plane.lon), lat)[:, 1]
    x, y = plane.centre if isinstance(plane, Flat) else (0.0, 0.0)
    return currents.x.values - x, currents.y.values - y
