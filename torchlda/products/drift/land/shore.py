"""The land that paths strand on, wherever they go.

A map brings the land of its own surroundings. Beyond those comes any more of the user's coast, and
then the built-in shoreline. That is read in square tiles, each when a path first enters it.
Everything here is on the plane of the map's chart.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from itertools import product

import numpy as np
import shapely

from torchlda.geo.domain import FARTHEST
from torchlda.geo.land import Land, polygons_of
from torchlda.io.coasts.gshhg import ACCURACY, built_in_land
from torchlda.io.coasts.polygons import within
from torchlda.io.coasts.window import MapWindow
from torchlda.products.drift.chart import MapChart

TILE = 400e3  # metres. A window of this size gets the finest shoreline, with islands of 200 m.
MOST_TILES = 36  # are read for one picture of the land. Any others are those that paths entered.
# A stranded path stops this many metres short of the shore, so that rounding never puts it on land.
STANDOFF = 1.0
LARGEST_STANDOFF = 1e-4  # of the side of a small map
CLEARANCE = 5  # standoffs. The water that is named to a user is so far from the shore.
SEARCHES = 4e3, 16e3, 64e3, 256e3, 1024e3  # metres, within which the nearest water is sought


class LandPiece:
    """Some polygons of land, with an index of their edges."""

    def __init__(self, shape: shapely.Geometry) -> None:
        self.shape = shape
        shapely.prepare(shape)

    @cached_property
    def edges(self) -> np.ndarray:
        """The two ends of each of the E edges, `[E, 2, 2]`."""
        rings = shapely.get_rings(shapely.get_parts(self.shape))
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        return np.stack([corners[:-1], corners[1:]], 1)[ring[:-1] == ring[1:]]

    @cached_property
    def _index(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.linestrings(self.edges))

    def first_contact(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the share of each step `[N, 2]` at which it first meets an edge, or infinity."""
        shares = np.full(len(start), np.inf)
        if self.shape.is_empty:
            return shares
        steps = shapely.linestrings(np.stack([start, end], 1))
        step, edge = self._index.query(steps, "intersects")
        corner = self.edges[edge, 0]
        along_edge = self.edges[edge, 1] - corner
        # This solves `start + share (end - start) = corner + s along_edge` by Cramer's rule.
        numerator = _cross(corner - start[step], along_edge)
        determinant = _cross((end - start)[step], along_edge)
        share = np.divide(numerator, determinant, np.zeros(len(step)), where=determinant != 0)
        np.minimum.at(shares, step, share.clip(0, 1))
        return shares


class Shore:
    """All the land that a drift can meet.

    Args:
        chart: The map's chart.
        land: The map's own land.
        box: The corners `[2, 2]` of the rectangle in which that land holds, or None.
        has_world: Returns whether the built-in shoreline holds beyond the `box`.
        read_wider: Returns the user's own land over a wider area, or None if that is lost. Both of
            these are called only when a place beyond the `box` is asked about.
    """

    def __init__(
        self,
        chart: MapChart,
        land: Land,
        box: np.ndarray | None,
        has_world: Callable[[], bool],
        read_wider: Callable[[], shapely.Geometry | None] = shapely.MultiPolygon,
    ) -> None:
        self.chart = chart
        self.land = land
        self.box = box
        self.standoff = min(STANDOFF, LARGEST_STANDOFF * chart.side)
        self._own = LandPiece(land.shape)
        self._ask_for_world = has_world
        self._read_wider = cache(read_wider)
        self._known = shapely.Polygon() if box is None else shapely.box(*box.ravel())
        self._tiles: dict[tuple[int, int], LandPiece] = {}

    @cached_property
    def _has_world(self) -> bool:
        return self.chart.origin is None and self._ask_for_world()

    @cached_property
    def _wider(self) -> LandPiece:
        shape = self._read_wider() or shapely.MultiPolygon()
        return LandPiece(polygons_of(shape.difference(self._known)))

    def lacks_users_coast(self, position: np.ndarray) -> bool:
        """Return whether any position `[N, 2]` is where a user's coast can no longer be had."""
        return not self._is_own(position, position).all() and self._read_wider() is None

    def covers(self, position: np.ndarray) -> np.ndarray:
        """Return whether each position `[N, 2]` is on land, or on the shoreline itself."""
        is_land = np.zeros(len(position), bool)
        for piece in self._pieces(position, position):
            is_land |= shapely.intersects_xy(piece.shape, *position.T)
        return is_land

    def landings(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which straight steps `[N, 2]` meet the land, and where each of those stops.

        The whole of each step is tested, so none can jump a spit or an island.
        """
        end = self.chart.beside(end, start)
        shares = np.full(len(start), np.inf)
        for piece in self._pieces(np.minimum(start, end), np.maximum(start, end)):
            shares = np.minimum(shares, piece.first_contact(start, end))
        has_landed = np.isfinite(shares)
        step = (end - start)[has_landed]
        length = np.linalg.norm(step, axis=-1).clip(min=self.standoff)
        share = (shares[has_landed] - self.standoff / length).clip(min=0)
        return has_landed, start[has_landed] + share[:, None] * step

    def tolerance_at(self, position: np.ndarray) -> float:
        """Return how far the true shore may lie from ours, at a position `[2]`."""
        return self.land.tolerance if self._is_own(position, position) else ACCURACY

    def land_within(self, low: np.ndarray, high: np.ndarray) -> shapely.Geometry:
        """Return the land in the rectangle between two corners."""
        if np.prod(high // TILE - low // TILE + 1) > MOST_TILES:
            pieces = [self._own, self._wider, *self._tiles.values()]
        else:
            pieces = list(self._pieces(low[None], high[None]))
        shapes = [within(piece.shape, (*low, *high)) for piece in pieces]
        return shapes[0] if len(shapes) == 1 else polygons_of(shapely.union_all(shapes))

    def nearest_water(self, position: np.ndarray) -> np.ndarray | None:
        """Return the water that is nearest to a position `[2]`, unless there is none near.

        A pond does not count. The water must lead away, or hold a place where a drifter went.
        """
        point = shapely.Point(position)
        visited = shapely.multipoints(self.land.visited)
        for reach in SEARCHES:
            window = shapely.box(*(position - reach), *(position + reach))
            land = self.land_within(position - reach, position + reach)
            bodies = shapely.get_parts(polygons_of(window.difference(land)))
            shapely.prepare(bodies)
            leads_away = shapely.intersects(bodies, window.boundary)
            water = shapely.multipolygons(bodies[leads_away | shapely.intersects(bodies, visited)])
            clear = shapely.buffer(water, -CLEARANCE * self.standoff)
            # Water that is near the window's edge may be a pond that the edge cuts.
            if shapely.dwithin(clear, point, reach / 2):
                return shapely.get_coordinates(shapely.shortest_line(clear, point))[0]
        return None

    def _is_own(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return whether the map's own land holds in each rectangle between corners `[..., 2]`."""
        if self.box is None:
            return np.zeros(low.shape[:-1], bool)
        return ((low >= self.box[0]) & (high <= self.box[1])).all(-1)

    def _pieces(self, low: np.ndarray, high: np.ndarray) -> Iterator[LandPiece]:
        """Yield the pieces of land that may lie in the rectangles between corners `[N, 2]`."""
        yield self._own
        corners = np.hstack([low, high])[~self._is_own(low, high)]
        corners = corners[(abs(corners) < FARTHEST).all(-1)]
        if not len(corners):
            return
        yield self._wider
        if not self._has_world:
            return
        tiles: set[tuple[int, int]] = set()
        for west, south, east, north in np.unique(corners // TILE, axis=0).astype(int).tolist():
            tiles.update(product(range(west, east + 1), range(south, north + 1)))
        yield from map(self._tile, sorted(tiles))

    def _tile(self, index: tuple[int, int]) -> LandPiece:
        """Return the built-in land in a tile, but for where the map has its own."""
        if index not in self._tiles:
            corners = TILE * (np.array(index) + np.array([[0], [1]]))
            shape = built_in_land(MapWindow(self.chart.plane, corners)).shape
            of_user = self._known.union(shapely.envelope(self._wider.shape))
            self._tiles[index] = LandPiece(polygons_of(shape.difference(of_user)))
        return self._tiles[index]


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the cross products of horizontal vectors `[N, 2]`."""
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]
