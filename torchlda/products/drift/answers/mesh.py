"""A grid that is fitted to a cloud of members, however small, long or slanted that cloud is."""

from dataclasses import dataclass

import contourpy
import numpy as np
import shapely

NODES = 128  # along each axis
FINEST_CELL = 1.0  # metres
OUTLINE_TOLERANCE = 0.02  # of a cell. A vertex that moves an outline by less is dropped.


@dataclass(frozen=True, eq=False)
class CloudMesh:
    """A grid whose columns are upright and whose rows follow the slant of a cloud.

    The node in column `i` and row `j` is at `corner + steps @ (i, j)`. Values on the mesh are
    `[columns, rows]`. Its columns are parallel to those of an ordinary grid, so probability can be
    moved to such a grid one axis at a time.

    Attributes:
        corner: The position of the first node, in metres.
        steps: A lower triangular matrix, whose columns are the two sides of a cell.
    """

    corner: np.ndarray
    steps: np.ndarray

    @staticmethod
    def covering(
        middle: np.ndarray, axes: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> "CloudMesh":
        """Return the mesh of the points `middle + axes @ z`, for `z` from `low` to `high`."""
        cell = np.maximum((high - low) / (NODES - 1), FINEST_CELL / axes.diagonal())
        first = (low + high) / 2 - cell * (NODES - 1) / 2
        return CloudMesh(middle + axes @ first, axes * cell)

    def indices_of(self, places: np.ndarray) -> np.ndarray:
        """Return the fractional column and row of `places` `[..., 2]`."""
        return (places - self.corner) @ np.linalg.inv(self.steps).T

    def places_of(self, indices: np.ndarray) -> np.ndarray:
        """Return the positions of fractional columns and rows `[..., 2]`."""
        return self.corner + indices @ self.steps.T

    @property
    def nodes(self) -> np.ndarray:
        """The positions of all the nodes, `[columns, rows, 2]`."""
        return self.places_of(np.moveaxis(np.indices((NODES, NODES)), 0, -1))

    def nodes_beside(self, lines: shapely.Geometry) -> np.ndarray:
        """Return whether each node is a corner of a cell that the `lines` pass through."""
        on_mesh = shapely.transform(lines, self.indices_of)
        on_mesh = shapely.clip_by_rect(on_mesh, 0, 0, NODES - 1, NODES - 1)
        points = shapely.get_coordinates(shapely.segmentize(on_mesh, 0.25))
        column, row = points.astype(int).clip(0, NODES - 2).T
        is_beside = np.zeros((NODES, NODES), bool)
        for right, up in np.ndindex(2, 2):
            is_beside[column + right, row + up] = True
        return is_beside

    def area_above(self, values: np.ndarray, level: float) -> shapely.MultiPolygon:
        """Return the polygons within which `values` exceed a `level`."""
        contours = contourpy.contour_generator(z=values.T, fill_type="OuterOffset")
        polygons = []
        for vertices, offsets in zip(*contours.filled(level, np.inf), strict=True):
            shell, *holes = np.split(vertices, offsets[1:-1])
            polygons.append(shapely.Polygon(shell, holes))
        outline = shapely.simplify(shapely.MultiPolygon(polygons), OUTLINE_TOLERANCE)
        return shapely.make_valid(shapely.transform(outline, self.places_of))

    def rebinned(self, mass: np.ndarray, x_edges: np.ndarray, y_edges: np.ndarray) -> np.ndarray:
        """Return how much of the nodes' `mass` lies in each cell of an upright grid, `[ny, nx]`.

        The mass of a node is spread evenly over a rectangle around it.
        """
        (width, _), (slant, height) = self.steps
        columns = np.arange(NODES)
        borders = np.arange(NODES + 1) - 0.5  # between the nodes
        below_border = np.pad(mass.cumsum(1), [(0, 0), (1, 0)])
        edge_rows = (y_edges - self.corner[1] - slant * columns[:, None]) / height
        below_edge = [np.interp(edge_rows[each], borders, below_border[each]) for each in columns]

        edge_columns = (x_edges - self.corner[0]) / width
        share_left_of_edge = (edge_columns - borders[:-1, None]).clip(0, 1)
        return np.diff(below_edge).T @ np.diff(share_left_of_edge)
