"""What a user's coast holds, and the way from its coordinates to a map's plane."""

from dataclasses import dataclass

import numpy as np
import pyproj
import shapely

from torchlda.core.errors import InputError
from torchlda.geo.land import polygons_of
from torchlda.geo.plane import Flat
from torchlda.io.coasts.polygons import FEWEST_POINTS, Bounds, clipped, merged, repaired, shifted
from torchlda.io.coasts.window import HALF_TURN, POINTS_PER_SIDE, MapWindow, turns_between
from torchlda.io.grids.coordinates import LARGEST_LONGITUDE

WGS84 = pyproj.CRS("EPSG:4326")
ROUNDING = 1e-3  # degrees by which a file may overshoot a pole or the date line
EXACT_STEP = 2.0**-36  # degrees. A multiple of it can be moved by 360° without any rounding.


@dataclass(frozen=True)
class Outline:
    """Polygons of either the land or the water, in the coordinates of their file.

    Attributes:
        polygons: An array of them. Those that are far from the map may be left out.
        bounds: The range of the whole file's coordinates.
        crs: The coordinate system, if the file states one.
    """

    polygons: np.ndarray
    bounds: Bounds
    crs: pyproj.CRS | None = None

    @staticmethod
    def of(polygons: np.ndarray, crs: pyproj.CRS | None = None) -> "Outline":
        """Return the outline of a file that holds just these polygons."""
        return Outline(polygons, tuple(shapely.total_bounds(polygons)), crs)

    def in_window(self, window: MapWindow) -> shapely.MultiPolygon:
        """Return the part of the polygons that is in a window, on its plane."""
        if not len(self.polygons):
            return shapely.MultiPolygon()
        if isinstance(window.plane, Flat):
            unit = self._metres_per_unit()
            moved = shapely.transform(self.polygons, lambda xy: unit * xy - window.plane.centre)
            return window.cut(merged(moved))
        polygons = within_one_turn(self._in_degrees())
        return window.projected(lambda bounds: merged(clipped(polygons, bounds)))

    def require_overlap(self, window: MapWindow) -> None:
        """Refuse a file whose range misses the window."""
        wanted = window.bounds
        is_flat = isinstance(window.plane, Flat)
        if is_flat:
            own = tuple(self._metres_per_unit() * np.array(self.bounds))
            shifts = [0]
        else:
            own = self._bounds_in_degrees()
            shifts = [360 * turn for turn in (-2, -1, 0, 1, 2)]
        copies = [shifted(shapely.box(*own), shift) for shift in shifts]
        if not shapely.intersects(copies, shapely.box(*wanted)).any():
            names = ("x", "y") if is_flat else ("longitudes", "latitudes")
            raise InputError(
                f"it covers {_described(own, names)}, "
                f"but the map and its surroundings cover {_described(wanted, names)}."
            )

    def _metres_per_unit(self) -> float:
        """Return the unit of the file's coordinates, for tracks that are on a plain x and y."""
        if self.crs is None:
            return 1.0
        if self.crs.is_geographic:
            raise InputError("it is in degrees, but the tracks are on a plain x and y in metres.")
        return self.crs.axis_info[0].unit_conversion_factor

    def _bounds_in_degrees(self) -> Bounds:
        """Return the range of the file's longitudes, which ascend, and of its latitudes."""
        west, south, east, north = self.bounds
        if self.crs is None or self.crs.is_geographic:
            is_on_earth = max(-south, north) <= 90 + ROUNDING
            if not (is_on_earth and max(-west, east) <= LARGEST_LONGITUDE):
                raise InputError(
                    f"its coordinates, {_described(self.bounds, ('x', 'y'))}, are not longitudes "
                    "and then latitudes, and it states no projection. "
                    "A shapefile states that in its .prj file."
                )
        if self.crs is not None:
            west, south, east, north = _to_degrees(self.crs).transform_bounds(*self.bounds)
        if not np.isfinite([west, south, east, north]).all():  # the corners are off the Earth
            return -HALF_TURN, -90, HALF_TURN, 90
        return west, south, east + 360 * (east < west), north

    def _in_degrees(self) -> np.ndarray:
        """Return the polygons in longitude and latitude on WGS 84."""
        if self.crs is None:
            return self.polygons
        transformer = _to_degrees(self.crs)
        west, south, east, north = self.bounds
        longest_edge = max(east - west, north - south) / POINTS_PER_SIDE
        polygons = self.polygons
        if self.crs.is_geographic:
            # An edge across the date line would otherwise be divided the long way round.
            polygons = within_one_turn(polygons)
        degrees = shapely.transform(
            shapely.segmentize(polygons, longest_edge),
            lambda points: np.stack(transformer.transform(*points.T), -1),
        )
        if not np.isfinite(shapely.get_coordinates(degrees)).all():
            raise InputError(f"some of its points lie outside its projection, {self.crs.name}.")
        return degrees


def _to_degrees(crs: pyproj.CRS) -> pyproj.Transformer:
    """Return the transformation from a file's `x` and `y` to longitude and latitude."""
    try:
        return pyproj.Transformer.from_crs(crs, WGS84, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"its coordinate system, {crs.name}, has no place on the Earth.") from None


def parsed_crs(text: str) -> pyproj.CRS:
    """Return the coordinate system that a file names or describes."""
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise InputError(f"its coordinate system, {text[:60]!r}, is not known.") from None


def _described(bounds: Bounds, names: tuple[str, str]) -> str:
    """Return two ranges in words."""
    west, south, east, north = bounds
    return f"{names[0]} {west:.6g} to {east:.6g} and {names[1]} {south:.6g} to {north:.6g}"


def within_one_turn(polygons: np.ndarray) -> np.ndarray:
    """Return valid polygons with longitudes from -180° to 180°, which are cut at the date line."""
    west, _, east, _ = shapely.bounds(polygons).T
    is_plain = (west >= -HALF_TURN) & (east <= HALF_TURN) & (east - west <= HALF_TURN)
    others = []
    for polygon in polygons[~is_plain]:
        shell, *holes = map(_enclosed, shapely.get_rings(polygon))
        others.append(shell.difference(merged(np.array(holes))) if holes else shell)
    return repaired(np.array([*polygons[is_plain], *others]))


def _enclosed(ring: shapely.LinearRing) -> shapely.MultiPolygon:
    """Return what a ring in degrees encloses, if it may cross the date line or circle a pole."""
    # A ring around a pole is closed along a meridian, from its point that is nearest to the pole.
    corners = shapely.get_coordinates(ring)
    corners = corners[1:][np.diff(corners, axis=0).any(-1)]  # Each corner counts once.
    if len(corners) < FEWEST_POINTS - 1:
        return shapely.MultiPolygon()
    corners = np.roll(corners, -np.abs(corners[:, 1]).argmax(), axis=0)
    lon, lat = np.vstack([corners, corners[0]]).T
    lon = np.round(lon / EXACT_STEP) * EXACT_STEP
    steps = np.diff(lon)
    # An edge is taken the short way round, unless it is the whole top or bottom of a world map.
    is_rim = (np.diff(lat) == 0) & np.isin(lat[1:], [lat.min(), lat.max()])
    is_rim &= np.abs(steps) > 360 - ROUNDING
    # That joins the map's two sides, which a short level edge across the date line does not.
    is_side = (np.abs(steps) < ROUNDING) & (np.abs(np.diff(lat)) > ROUNDING)
    is_rim &= np.roll(is_side, 1) & np.roll(is_side, -1)
    turns = np.append(0, np.where(is_rim, 0, np.round(steps / 360)).cumsum())
    points = np.stack([lon - 360 * turns, lat], -1)
    if turns[-1]:
        pole = np.copysign(90, lat.mean())
        points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])
    whole = repaired(np.array([shapely.polygons(points)]))
    world = -HALF_TURN, -90, HALF_TURN, 90
    turns_met = turns_between(points[:, 0].min(), points[:, 0].max())
    pieces = [polygons_of(clipped(shifted(whole, -360 * turn), world)) for turn in turns_met]
    return merged(np.array(pieces))
