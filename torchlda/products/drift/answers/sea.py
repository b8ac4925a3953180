"""The water and the shore around some paths, on a plane."""

from dataclasses import dataclass

import numpy as np
import shapely

from torchlda.geo.land import polygons_of

# A region reaches this many metres past the shoreline, so that it holds the paths that end there
# even after its vertices are rounded.
FORESHORE = 1.0
# Paths carry the land within at least this many metres of them. Further out, it is cut off.
KNOWN_LAND = 4e3
# Water counts as closed off if no way leads to it within this share of the paths' span from them.
DETOUR = 0.4


@dataclass(frozen=True, eq=False)
class Sea:
    """Where an object can be. All is in metres.

    Attributes:
        shoreline: The lines on which paths strand.
        inland: The land behind the foreshore, with the lakes and seas that are closed to the paths.
    """

    shoreline: shapely.Geometry
    inland: shapely.Geometry

    @staticmethod
    def around(places: np.ndarray, land: shapely.Geometry) -> "Sea":
        """Return the sea of paths that visit `places` `[N, 2]`, and that strand on `land`."""
        if land.is_empty:
            return Sea(shapely.MultiLineString(), shapely.MultiPolygon())
        hull = shapely.linestrings(np.concatenate([places, places[:1]])).convex_hull
        shoreline = land.boundary.intersection(hull.buffer(KNOWN_LAND))

        # Projecting the land bends its edges a little, which may leave a stranded path behind one.
        shapely.prepare(land)
        behind = np.unique(places[shapely.contains_xy(land, *places.T)], axis=0)
        depth = shapely.distance(shapely.points(behind), land.boundary).max(initial=0)
        # The corners are round, since mitred ones can cross each other where a channel is narrow.
        inland = land.buffer(-(depth + FORESHORE), quad_segs=2)

        window = hull.buffer(max(KNOWN_LAND, DETOUR * np.ptp(places, axis=0).max()))
        waters = shapely.get_parts(window.difference(inland))
        closed = [water for water in waters if not _holds_any(water, places)]
        inland = polygons_of(shapely.union_all([inland, *closed]))
        shapely.prepare(inland)
        return Sea(shoreline, inland)

    def is_land(self, places: np.ndarray) -> np.ndarray:
        """Return whether each of the `places` `[..., 2]` is out of an object's reach."""
        return shapely.contains_xy(self.inland, places[..., 0], places[..., 1])

    def wet_part(self, area: shapely.Geometry) -> shapely.MultiPolygon:
        """Return the part of an `area` that is in the water or on the foreshore."""
        area = polygons_of(area)
        return polygons_of(area.difference(self.inland)) if self.inland.intersects(area) else area


def _holds_any(polygon: shapely.Polygon, places: np.ndarray) -> bool:
    shapely.prepare(polygon)
    return bool(shapely.intersects_xy(polygon, *places.T).any())
