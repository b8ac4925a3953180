"""The water around a map, as a grid of points that are linked where no land lies between them."""

import math
from functools import cached_property

import numpy as np
import shapely
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

SHORTEST_SPIT = 10.0  # times a shoreline's error. Thin land that is longer is surely there.
SIDES_PER_QUADRANT = 2  # of the polygon that stands for a disc


class WaterGrid:
    """An even grid over a `box`, whose points in the water are linked to their four neighbours.

    A link that would cross land is cut, so even a spit that is thinner than the `spacing` parts the
    water. In the shapes, W counts the points in the water.

    Args:
        box: The lower left and the upper right corner, `[2, 2]`. The grid stays strictly inside,
            since the land may have been cut off at the box's edge.
        spacing: The distance between neighbours.
        land: Its polygons, which may be empty.

    Attributes:
        x: The coordinates of the columns. `y` has those of the rows.
        is_water: `[ny, nx]`.
        is_open: Whether each point is linked to the next along `x`, and to the next along `y`.
    """

    def __init__(self, box: np.ndarray, spacing: float, land: shapely.Geometry) -> None:
        self.spacing = spacing
        self.land = land
        self.x, self.y = (
            low + spacing * (0.5 + np.arange(max(2, math.floor((high - low) / spacing))))
            for low, high in box.T
        )
        self.points = np.stack(np.meshgrid(self.x, self.y), -1)
        shapely.prepare(land)
        self.is_water = ~shapely.intersects_xy(land, self.x[None, :], self.y[:, None])
        self.is_open = [self._open_links(axis) for axis in (1, 0)]

    @property
    def box(self) -> np.ndarray:
        """The first and the last point, `[2, 2]`."""
        return np.stack([self.points[0, 0], self.points[-1, -1]])

    @cached_property
    def shore(self) -> tuple[np.ndarray, np.ndarray]:
        """The middles `[S, 2]` of short pieces of the shoreline, and the vectors along them."""
        return pieces_of_shore(self.land, self.spacing / 2, self.box)

    def _open_links(self, axis: int) -> np.ndarray:
        """Return whether each point is linked to the next one along an axis of the arrays."""
        first, second = ends_of_links(axis)
        is_open = self.is_water[first] & self.is_water[second]
        near_shore = ndimage.binary_dilation(self.totals(self.shore[0]) > 0, np.ones((3, 3)))
        doubtful = is_open & near_shore[first]
        links = np.stack([self.points[first][doubtful], self.points[second][doubtful]], 1)
        is_open[doubtful] = ~shapely.intersects(self.land, shapely.linestrings(links))
        return is_open

    def totals(self, places: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the sum of the `weights` of the `places` that are nearest to each point."""
        sums = np.bincount(self.nearest(places), weights, self.is_water.size)
        return sums.reshape(self.is_water.shape)

    def nearest(self, places: np.ndarray) -> np.ndarray:
        """Return the index in the flattened grid of the point that is nearest to each place."""
        column, row = np.rint((places - self.box[0]) / self.spacing).astype(int).T
        return np.ravel_multi_index((row, column), self.is_water.shape, mode="clip")

    @cached_property
    def number(self) -> np.ndarray:
        """The number among the W of each point or, on land, of the nearest water: `[ny, nx]`.

        So `values[..., number]` puts values `[..., W]` on the whole grid.
        """
        numbers = self.is_water.cumsum().reshape(self.is_water.shape) - 1
        nearest_water = ndimage.distance_transform_edt(
            ~self.is_water, return_distances=False, return_indices=True
        )
        return numbers[tuple(nearest_water)]

    def number_at(self, places: np.ndarray) -> np.ndarray:
        """Return the number of the point in the water that is nearest to each place."""
        return self.number.ravel()[self.nearest(places)]

    @cached_property
    def links(self) -> sparse.csr_array:
        """The symmetric matrix `[W, W]` that is 1 for each two points that are linked."""
        ends = [
            [self.number[end][is_open] for end in ends_of_links(axis)]
            for axis, is_open in zip((1, 0), self.is_open, strict=True)
        ]
        first, second = np.concatenate(ends, -1).astype(np.int32)
        count = int(self.is_water.sum())
        one_way = sparse.csr_array((np.ones(len(first)), (first, second)), (count, count))
        return one_way + one_way.T

    def smoothed(self, values: np.ndarray, length: float, times: int = 1) -> np.ndarray:
        """Return `values` `[..., W]` smoothed over a `length` in the water, and not across land.

        The result `f` solves `f - length² ∇²f = values`, with no flux through the shore. That is
        done so many `times`.
        """
        laplacian = csgraph.laplacian(self.links) * (length / self.spacing) ** 2
        matrix = sparse.csc_array(laplacian + sparse.eye_array(laplacian.shape[0]))
        # These options tell SuperLU that the matrix is symmetric and needs no pivoting.
        factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        columns = values.reshape(-1, values.shape[-1]).T
        for _ in range(times):
            columns = factor.solve(columns)
        return columns.T.reshape(values.shape)

    def distances(self, start: int) -> np.ndarray:
        """Return the length of the shortest way along the links to each point, `[W]`."""
        return self.spacing * csgraph.dijkstra(self.links, indices=start, unweighted=True)


def pieces_of_shore(
    land: shapely.Geometry, longest: float, box: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the shoreline in a `box` into pieces, and return their middles and vectors, `[S, 2]`."""
    rings = shapely.segmentize(shapely.get_rings(shapely.get_parts(land)), longest)
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    middles = (corners[1:] + corners[:-1]) / 2
    vectors = np.diff(corners, axis=0)
    is_inside = ((middles >= box[0]) & (middles <= box[1])).all(-1)
    kept = is_inside & (ring[1:] == ring[:-1]) & vectors.any(-1)
    return middles[kept], vectors[kept]


def longer_than(land: shapely.Geometry, length: float) -> np.ndarray:
    """Return the polygons of the `land` that are more than a `length` from corner to corner."""
    polygons = shapely.get_parts(land)
    west, south, east, north = shapely.bounds(polygons).T
    return polygons[np.hypot(east - west, north - south) > length]


def sure_land(land: shapely.Geometry, error: float) -> np.ndarray:
    """Return the polygons that are land even if the shoreline has this `error`.

    The shore is moved inland by the error. A long spit or breakwater would vanish by that, and is
    kept whole.
    """

    def grown(shape: shapely.Geometry, distance: float) -> shapely.Geometry:
        return shapely.buffer(shape, distance, quad_segs=SIDES_PER_QUADRANT)

    inland = grown(land, -error)
    # Growing the inland by twice the error also covers the corners that shrinking it has rounded.
    spits = longer_than(land - grown(inland, 2 * error), SHORTEST_SPIT * error)
    joined_spits = land & grown(shapely.multipolygons(spits), 3 * error)
    return longer_than(inland | joined_spits, 0.0)


def ends_of_links(axis: int) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
    """Return the slices of a grid's arrays that hold the two ends of each link along an axis."""
    whole, early, late = slice(None), slice(None, -1), slice(1, None)
    return ((early, whole), (late, whole)) if axis == 0 else ((whole, early), (whole, late))
