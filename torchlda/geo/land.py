"""The land around a map, as polygons on the map's plane."""

from dataclasses import dataclass, field, replace

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.ndimage import binary_dilation

# A place that was visited on land gets a disc of water. Its radius is this many times the distance
# to the shore, so it joins the nearest water but does not cut through to a peninsula's far side.
DISC_OVERLAP = 1.2
WIDEST_DISC = 1e3  # metres of radius. A shoreline errs by less, so further inland is a river.
NARROWEST_DISC = 1e-3  # metres of radius, which is far above the rounding of a position
SIDES_PER_QUADRANT = 4  # of the polygon that stands for a disc
ON_A_GRID_LINE = 1e-3  # of a cell. A place this near to a line of a grid is in both its cells.
LEAST_SHORE_ERROR = 0.5  # spacings. A grid cannot show a smaller error of the shoreline.
NEIGHBOURS = np.ones((3, 3))  # a point of a grid, and the eight around it


@dataclass(frozen=True, eq=False)
class Land:
    """The land on the plane of a frame whose unit is the metre.

    Attributes:
        shape: The land's polygons. It is empty in the open ocean.
        source: Where the shoreline comes from, and what was assumed in reading it.
        visited: The places, `[N, 2]`, that `without` has made sure are water.
        tolerance: How far, in metres, the true shore may lie from that of `shape`.
    """

    shape: shapely.Geometry
    source: str
    visited: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    tolerance: float = 0.0

    def covers(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Return whether each point is on land. The shoreline itself counts as water."""
        shapely.prepare(self.shape)  # This builds an index of the edges, the first time only.
        return shapely.contains_xy(self.shape, np.asarray(x, float), np.asarray(y, float))

    def on_grid(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Return whether each point of the grid with these axes is on land, `[ny, nx]`."""
        return self.covers(np.asarray(x)[None, :], np.asarray(y)[:, None])

    def without(self, points: ArrayLike) -> "Land":
        """Return the land that is left once `points` `[N, 2]` are known to be in the water."""
        if self.shape.is_empty:
            return self
        places = np.asarray(points, float).reshape(-1, 2)
        visited = np.unique(np.concatenate([self.visited, places]), axis=0)
        ashore = places[self.covers(*places.T)]
        if not len(ashore):
            return replace(self, visited=visited)
        water = _discs_around(ashore, self._distance_to_shore(ashore))
        return replace(self, shape=polygons_of(self.shape.difference(water)), visited=visited)

    def mask(self, x: np.ndarray, y: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Return which points of a map's grid have no current, `[ny, nx]`.

        These are the points on land, but for the corners of each cell that holds a visited place
        or one of the `observed` places `[N, 2]`. So interpolation there always gives a number.
        A point beside the water may be water too, if it is within the `tolerance` of the shore.
        It keeps its current if the grid is fine enough to tell, or if it is beside such a corner.
        """
        mask = self.on_grid(x, y)
        is_corner = corners_around(x, y, np.concatenate([self.visited, observed]))
        if self.tolerance:
            is_doubtful = mask & binary_dilation(~mask, NEIGHBOURS)
            if self.tolerance <= LEAST_SHORE_ERROR * np.diff(x).min():
                is_doubtful &= binary_dilation(is_corner, NEIGHBOURS)
            row, column = is_doubtful.nonzero()
            places = np.stack([x[column], y[row]], -1)
            mask[row, column] = self._distance_to_shore(places) > self.tolerance
        return mask & ~is_corner

    def _distance_to_shore(self, places: np.ndarray) -> np.ndarray:
        """Return how far each of the `places` `[N, 2]` is from the shoreline."""
        shore = self.shape.boundary
        shapely.prepare(shore)
        return shapely.length(shapely.shortest_line(shore, shapely.points(places)))


def polygons_of(shapes: shapely.Geometry | ArrayLike) -> shapely.MultiPolygon:
    """Return the polygons among geometries, without the lines and points that a cut leaves."""
    parts = shapely.get_parts(shapely.get_parts(shapes))  # a collection can hold multipolygons
    is_polygon = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    kept = parts[is_polygon & ~shapely.is_empty(parts)]
    return shapely.multipolygons(kept) if len(kept) else shapely.MultiPolygon()


def corners_around(x: np.ndarray, y: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return which points of a grid, `[ny, nx]`, are corners of a cell with a place `[N, 2]`."""
    is_corner = np.zeros((len(y), len(x)), bool)
    all_columns = _lines_around(x, places[:, 0])
    for rows in _lines_around(y, places[:, 1]):
        for columns in all_columns:
            is_corner[rows, columns] = True
    return is_corner


def _discs_around(ashore: np.ndarray, inland: np.ndarray) -> shapely.Geometry:
    """Return the water around places `[N, 2]` that are so many metres `inland`."""
    radius = (DISC_OVERLAP * inland).clip(NARROWEST_DISC, WIDEST_DISC)
    # One disc does for all the places in a square whose side is at most half of its radius.
    side = 2 ** np.floor(np.log2(radius / 2))[:, None]
    squares = np.hstack([side, np.floor(ashore / side)])
    _, kept = np.unique(squares, axis=0, return_index=True)
    discs = shapely.buffer(shapely.points(ashore[kept]), radius[kept], quad_segs=SIDES_PER_QUADRANT)
    return shapely.union_all(discs)


def _lines_around(axis: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the grid lines before, nearest to and after each of the `values`."""
    index = np.interp(values, axis, np.arange(len(axis)))
    lines = np.floor(index - ON_A_GRID_LINE), index.round(), np.ceil(index + ON_A_GRID_LINE)
    return [line.clip(0, len(axis) - 1).astype(int) for line in lines]
