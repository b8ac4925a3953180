"""The axes that a page draws on, which are those of its map: degrees, or metres of x and y."""

import json
import math

import numpy as np
import shapely
import xarray as xr
from matplotlib.ticker import MaxNLocator

from torchlda.core.errors import InputError
from torchlda.geo.land import polygons_of
from torchlda.geo.plane import PLANES, Flat, Mercator, Plane, Polar
from torchlda.geo.shapes import to_plane
from torchlda.stored.coasts import stored_land
from torchlda.stored.lookup import dimensions, locate
from torchlda.stored.stores import STORE, land_of_store

DECIMALS = {"degrees": 5, "polar": 1, "plain": 2}  # of a position, which keep a metre or less
MOST_GAPS = 6  # between the parallels, or the meridians, that cross a polar map
MERIDIANS = 12  # around a pole that is in the map
VERTICES = 121  # of one parallel or meridian
# A place that is more than so many of the map's widths from it is a mistake. A page that showed
# both would shrink the map to a speck.
FARTHEST = 10


class PageAxes:
    """Puts places and shapes on the axes of a map.

    Attributes:
        kind: "degrees", "polar" for the metres of a polar projection, or "plain" for metres that
            have no place on the Earth.
        names: What a table calls the two coordinates of a place.
    """

    def __init__(self, currents: xr.Dataset) -> None:
        self._currents = currents
        self.kind = kind_of_axes(currents)
        self.names = ("x", "y") if self.kind == "plain" else ("lon", "lat")

    def require_same_kind(self, is_on_earth: bool) -> None:
        """Refuse places on the Earth for a map on a plain x and y, and the other way round."""
        if is_on_earth and self.kind == "plain":
            raise InputError("it is in longitude and latitude, but the map is on a plain x and y.")
        if not is_on_earth and self.kind != "plain":
            raise InputError("it is on a plain x and y, but the map is on the Earth.")

    def require_near(self, place: np.ndarray, name: str) -> None:
        """Refuse a place on the axes that cannot belong to this map. It may lie a little off it."""
        box = box_of(self._currents)
        west, south, east, north = box.bounds
        reach = FARTHEST * max(east - west, north - south)
        if not (np.isfinite(place).all() and shapely.dwithin(box, shapely.Point(place), reach)):
            raise InputError(f"{name} lies far from the map. {self.span_in_words()}")

    def span_in_words(self) -> str:
        """Return a sentence on the area and the times of the map."""
        currents = self._currents
        ranges = [
            f"{name} {float(currents[name].min()):.7g} to {float(currents[name].max()):.7g}"
            for name in self.names
        ]
        first, last = np.datetime_as_string(currents.time.values[[0, -1]], "m")
        return f"The map covers {' and '.join(ranges)}, from {first} to {last}."

    def places(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """Return places that are given in the coordinates of `names` on the axes, `[..., 2]`."""
        if self.kind == "plain":
            return np.stack([east, north], -1).astype(float)
        return self.fixes(east, north)

    def fixes(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return the fixes of `Tracks` on the axes. Those have degrees even on a plain x and y."""
        where = locate(self._currents, np.asarray(lon, float), np.asarray(lat, float))
        places = np.stack(list(where.values()), -1)
        return np.where(np.isfinite(places), places, np.nan)

    def area(self, polygons: shapely.Geometry) -> shapely.Geometry:
        """Return polygons in the coordinates of `names` on the axes, with no cut at 180°."""
        plane = self._plane()
        return self._from_plane(to_plane(polygons, plane), plane)

    def land(self) -> shapely.Geometry:
        """Return the land that the map carries, on the axes. It may be empty."""
        if STORE.key in self._currents.attrs:
            return land_of_store(self._currents)
        land = stored_land(self._currents)
        if land is None or "survey" not in self._currents.attrs:
            return shapely.MultiPolygon()
        frame = json.loads(self._currents.attrs["survey"])["frame"]
        return self._from_plane(land.shape, PLANES[frame["projection"]](*frame["centre"]))

    def rings(self, polygons: shapely.Geometry) -> list[list[float]]:
        """Return each ring of some polygons on the axes, as a list of x and y in turn."""
        rings = shapely.get_rings(shapely.get_parts(polygons_of(polygons)))
        return [self.listed(shapely.get_coordinates(ring)) for ring in rings]

    def listed(self, places: np.ndarray) -> list[float]:
        """Return places on the axes as a list of x and y in turn, without needless digits."""
        return np.round(places, DECIMALS[self.kind]).ravel().tolist()

    def graticule(self, window: xr.Dataset) -> list[dict[str, object]]:
        """Return the parallels and meridians over a `window` of a polar map. Others need none."""
        if self.kind != "polar":
            return []
        lat = window.lat.values
        south, north = lat.min(), lat.max()
        meridian, standard_parallel = self._plane().centre
        has_pole = window.x[0] <= 0 <= window.x[-1] and window.y[0] <= 0 <= window.y[-1]
        if has_pole:
            west, east = -180.0, 180.0
            south, north = (south, 90.0) if standard_parallel > 0 else (-90.0, north)
            meridians = np.arange(west, east, 360 / MERIDIANS)
        else:
            middle = window.lon.values[lat.shape[0] // 2, lat.shape[1] // 2]
            lon = (window.lon.values - middle + 180) % 360 - 180 + middle
            west, east = lon.min(), lon.max()
            meridians = _round_values(west, east)
            west, east = meridians[[0, -1]]
        parallels = _round_values(south, north).clip(-90, 90)
        south, north = parallels[[0, -1]]

        lines = []
        for parallel in parallels:
            if abs(parallel) < 90:
                places = self.fixes(np.linspace(west, east, VERTICES), np.full(VERTICES, parallel))
                lines.append({"lat": parallel, "line": self.listed(places)})
        outermost, innermost = sorted([south, north], key=abs)
        from_equator = np.linspace(outermost, innermost, VERTICES)
        for meridian in meridians:
            places = self.fixes(np.full(VERTICES, meridian), from_equator)
            lines.append({"lon": meridian, "line": self.listed(places)})
        return lines

    def _plane(self) -> Plane:
        """Return a projection whose cut is far from the map. A polar one has the map's own axes."""
        currents = self._currents
        if self.kind == "plain":
            return Flat(0.0, 0.0)
        if self.kind == "polar":
            mapping = currents.crs.attrs
            meridian = mapping["straight_vertical_longitude_from_pole"]
            return Polar(float(meridian), float(mapping["standard_parallel"]))
        return Mercator((self._middle_longitude() + 180) % 360 - 180, float(currents.lat.mean()))

    def _middle_longitude(self) -> float:
        return float(self._currents.lon[0] + self._currents.lon[-1]) / 2

    def _from_plane(self, shape: shapely.Geometry, plane: Plane) -> shapely.Geometry:
        """Return a shape in the metres of a `plane` on the axes."""

        def to_axes(metres: np.ndarray) -> np.ndarray:
            if isinstance(plane, Polar):
                return metres
            east, north = plane.locate(*metres.T)
            if isinstance(plane, Mercator):
                # The map's longitudes may be counted from another turn of the Earth.
                turns = round((self._middle_longitude() - plane.lon) / 360)
                east = plane.longitude_at(metres[:, 0]) + 360 * turns
            return np.stack([east, north], -1)

        return shapely.transform(shape, to_axes)


def _round_values(low: float, high: float) -> np.ndarray:
    """Return round numbers from one at or below `low` to one at or above `high`."""
    return np.asarray(MaxNLocator(MOST_GAPS, steps=[1, 2, 5, 10]).tick_values(low, high))


def kind_of_axes(gridded: xr.Dataset) -> str:
    """Return "degrees", "polar" or "plain", for a map or for a result on a map's axes."""
    if "lon" in gridded.dims:
        return "degrees"
    return "polar" if "lon" in gridded.variables else "plain"


def box_of(gridded: xr.Dataset) -> shapely.Polygon:
    """Return the rectangle of a grid, on its own axes."""
    _, rows, columns = dimensions(gridded)
    x, y = gridded[columns].values, gridded[rows].values
    return shapely.box(x[0], y[0], x[-1], y[-1])


def aspect_of(gridded: xr.Dataset) -> float:
    """Return how much longer on the ground a unit of y is than a unit of x, in a grid's middle."""
    if "lon" not in gridded.dims:
        return 1.0
    return 1 / math.cos(math.radians(float(gridded.lat.mean())))


def milliseconds(dates: np.ndarray) -> np.ndarray:
    """Return dates as JavaScript counts them, in whole milliseconds since 1970."""
    microseconds = np.asarray(dates).astype("datetime64[us]").astype(np.int64)
    return (microseconds + 500) // 1000
