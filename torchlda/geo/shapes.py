"""Moving lines and polygons between a plane and degrees, at the date line and the poles too.

On a `Flat` plane, the "degrees" are the user's own x and y.
"""

from functools import partial

import numpy as np
import shapely
from shapely.affinity import translate

from torchlda.geo.land import polygons_of
from torchlda.geo.plane import Flat, Mercator, Plane

# An edge is straight either on the plane or in degrees. So it is cut up before it is moved.
LONGEST_EDGE = 0.05  # degrees, of an edge that is moved to a plane
WIDEST_TURN = 1.0  # degrees of longitude, of an edge that is moved to degrees
MOST_HALVINGS = 30  # An edge through a pole spans 180° however short it is.
SEAM = 0.01  # metres. Pieces of land that are this close are joined.
ROUNDING = 1e-9  # degrees. Vertices that differ by less, after a turn of 360°, are one.
SHORT_OF_CUT = 1e-3  # degrees, by which land stops before a projection's cut or its infinity


def to_plane(polygons: shapely.Geometry, plane: Plane) -> shapely.MultiPolygon:
    """Return `polygons` in degrees on a plane, with those that meet at the date line joined."""
    pieces = polygons_of(polygons)
    if not isinstance(plane, Flat):
        pieces = shapely.segmentize(_within_reach(pieces, plane), LONGEST_EDGE)
    projected = shapely.transform(pieces, lambda degrees: plane.project(*degrees.T))
    parts = shapely.make_valid(shapely.get_parts(projected))
    grown = shapely.make_valid(shapely.buffer(parts, SEAM, join_style="mitre"))
    return polygons_of(shapely.union_all(grown))


def _within_reach(polygons: shapely.MultiPolygon, plane: Plane) -> shapely.MultiPolygon:
    """Return `polygons` without the lines and the poles at which a projection is not continuous."""
    lon, lat = plane.centre
    if not isinstance(plane, Mercator):
        far_pole = -90 * np.sign(lat)
        cuts = [shapely.LineString([(-180, far_pole), (180, far_pole)])]
    else:
        far_side = lon % 360 - 180
        cuts = [shapely.LineString([(-180, pole), (180, pole)]) for pole in (-90, 90)]
        cuts += [shapely.LineString([(far_side, -90), (far_side, 90)])]
    return polygons_of(polygons.difference(shapely.MultiLineString(cuts).buffer(SHORT_OF_CUT)))


def vertices_in_degrees(geometry: shapely.Geometry, plane: Plane) -> shapely.Geometry:
    """Return a geometry with only its vertices moved, so an edge may jump at the date line."""
    return shapely.transform(geometry, partial(_locate, plane))


def area_in_degrees(area: shapely.MultiPolygon, plane: Plane) -> shapely.MultiPolygon:
    """Return an `area` in degrees, cut at the date line as RFC 7946 asks.

    An area around a pole becomes a band, whose top edge runs along that pole's latitude.
    """
    if isinstance(plane, Flat):
        return vertices_in_degrees(area, plane)
    pieces = []
    for polygon in area.geoms:
        inside, *holes = (_enclosed_by(ring, plane) for ring in shapely.get_rings(polygon))
        pieces.append(inside.difference(shapely.union_all(holes)) if holes else inside)
    in_degrees = polygons_of(pieces)
    # Parts at the two ends of Mercator's plane may overlap on the Earth.
    return in_degrees if in_degrees.is_valid else polygons_of(shapely.union_all(pieces))


def line_in_degrees(vertices: np.ndarray, plane: Plane) -> shapely.MultiLineString:
    """Return the line through `vertices` `[N, 2]` in degrees, cut at the date line.

    It is empty if it has no length.
    """
    if isinstance(plane, Flat):
        pieces = [_locate(plane, vertices)]
    else:
        pieces = _cut_at_date_line(_unwrapped(vertices, plane))
    return shapely.MultiLineString([piece for piece in pieces if np.ptp(piece, axis=0).any()])


def longitude_range(area: shapely.MultiPolygon) -> tuple[float, float]:
    """Return the west and east ends of an `area` in degrees. Across the date line, west > east."""
    bounds = shapely.bounds(shapely.get_parts(area))
    west, _, east, _ = bounds[bounds[:, 0].argsort()].T
    east = np.maximum.accumulate(east)
    gaps = np.append(west[1:], west[0] + 360) - east
    widest = len(gaps) - 1 - gaps[::-1].argmax()  # If there is no gap, it is at the date line.
    return float(west[(widest + 1) % len(west)]), float(east[widest])


def _cut_at_date_line(degrees: np.ndarray) -> list[np.ndarray]:
    """Return the pieces, with longitudes from -180 to 180, of a line that goes on past those."""
    turns = np.floor((degrees[:, 0] + 180) / 360)
    crossings = np.flatnonzero(np.diff(turns))
    pieces = np.split(degrees, crossings + 1)
    for number, crossing in enumerate(crossings):
        before, after = degrees[crossing : crossing + 2]
        lon = 360 * turns[crossing : crossing + 2].max() - 180
        lat = before[1] + (after[1] - before[1]) * (lon - before[0]) / (after[0] - before[0])
        pieces[number] = np.vstack([pieces[number], [lon, lat]])
        pieces[number + 1] = np.vstack([[lon, lat], pieces[number + 1]])
    turn_of_piece = turns[[0, *(crossings + 1)]]
    return [piece - [360 * turn, 0] for piece, turn in zip(pieces, turn_of_piece, strict=True)]


def _enclosed_by(ring: shapely.LinearRing, plane: Plane) -> shapely.Geometry:
    """Return the area within a ring on a plane, with longitudes from -180 to 180."""
    degrees = _unwrapped(shapely.get_coordinates(ring), plane)
    first, last = degrees[[0, -1], 0]
    if abs(last - first) > 180:  # The ring goes round a pole.
        pole = 90 * np.sign(plane.centre[1])
        # From its nearest vertex, the way to the pole does not cross the ring.
        nearest = np.abs(degrees[:-1, 1] - pole).argmin()
        one_turn_on = np.add(degrees[: nearest + 1], [360 * np.sign(last - first), 0])
        degrees = np.concatenate([degrees[nearest:-1], one_turn_on])
        degrees = np.concatenate([degrees, [[degrees[-1, 0], pole], [degrees[0, 0], pole]]])
    polygon = polygons_of(shapely.make_valid(shapely.Polygon(degrees)))
    west, east = np.floor((np.quantile(degrees[:, 0], [0, 1]) + 180) / 360).astype(int)
    if west == east == 0:
        return polygon
    world = shapely.box(-180, -90, 180, 90)
    pieces = [
        shapely.make_valid(translate(polygon, -360 * turn)).intersection(world)
        for turn in range(west, east + 1)
    ]
    return shapely.union_all(polygons_of(pieces).geoms, grid_size=ROUNDING)


def _unwrapped(vertices: np.ndarray, plane: Plane) -> np.ndarray:
    """Return a line in degrees, with more vertices near a pole, and with no jump in longitude."""
    for _ in range(MOST_HALVINGS):
        degrees = _locate(plane, vertices)
        degrees[:, 0] = np.unwrap(degrees[:, 0], period=360)
        wide = np.flatnonzero(np.abs(np.diff(degrees[:, 0])) > WIDEST_TURN)
        if not len(wide):
            break
        vertices = np.insert(vertices, wide + 1, (vertices[wide] + vertices[wide + 1]) / 2, 0)
    return degrees


def _locate(plane: Plane, places: np.ndarray) -> np.ndarray:
    return np.stack(plane.locate(*places.T), -1)
