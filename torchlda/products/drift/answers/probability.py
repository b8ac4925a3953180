"""The probability map: the chance that the object is in each cell of one grid, at each time."""

from collections.abc import Mapping

import numpy as np
import shapely
import xarray as xr
from scipy.ndimage import distance_transform_edt

from torchlda.products.drift.answers.density import CloudDensity
from torchlda.products.drift.answers.members import PlanePaths
from torchlda.products.drift.answers.mesh import FINEST_CELL
from torchlda.products.drift.answers.sea import Sea

CELLS = 128  # along the longer side of the map
LEAST_MASS = 1e-6  # The map covers every node of a density that has at least this probability.


def probability_map(
    paths: PlanePaths, densities: Mapping[tuple[int, int], CloudDensity]
) -> xr.DataArray:
    """Return the map, given the `densities` by the number of the start and the index of the time.

    Where there is no density, the members are counted. A map is zero until a path is released.
    """
    x, y = _edges_and_middles(paths, densities)
    x_edges, y_edges = x[::2], y[::2]
    wet_cell = _nearest_wet_cells(paths.sea, x_edges, y_edges)
    starts = np.unique(paths.starts)
    values = np.zeros((len(starts), len(paths.times), *wet_cell.shape), np.float32)
    for row, time in np.ndindex(values.shape[:2]):
        density = densities.get((starts[row], time))
        if density is None:
            places, _ = paths.cloud(starts[row], time)
            counts, *_ = np.histogram2d(places[:, 1], places[:, 0], [y_edges, x_edges])
            mass = counts / max(1, len(places))
        else:
            mass = density.mesh.rebinned(density.mass, x_edges, y_edges).clip(min=0)
        # The nodes beside the shore spread their mass a little way inland. It is brought back.
        in_water = np.bincount(wet_cell.ravel(), mass.ravel(), wet_cell.size)
        values[row, time] = in_water.reshape(wet_cell.shape)

    coordinates = paths.plane.coordinates(x[1::2], y[1::2])
    axes = ("y", "x") if "x" in coordinates else ("lat", "lon")
    coordinates |= {"start": starts, "time": paths.times, "hours": ("time", paths.hours)}
    about = {"long_name": "probability that the object is in the cell", "units": "1"}
    probability = xr.DataArray(values, coordinates, ("start", "time", *axes), "probability", about)
    if paths.plane.crs is not None:
        probability.coords["crs"] = (), np.int32(0), paths.plane.crs.to_cf()
    return probability


def _edges_and_middles(
    paths: PlanePaths, densities: Mapping[tuple[int, int], CloudDensity]
) -> list[np.ndarray]:
    """Return the x and the y of the map's cells. Edges and middles alternate along each."""
    corners = [np.nanmin(paths.places, (0, 1)), np.nanmax(paths.places, (0, 1))]
    for density in densities.values():
        nodes = density.mesh.places_of(np.argwhere(density.mass >= LEAST_MASS))
        corners += [nodes.min(0), nodes.max(0)]
    low, high = np.min(corners, 0), np.max(corners, 0)
    cell = max(FINEST_CELL, (high - low).max() / (CELLS - 2))
    counts = np.round((high - low) / cell).astype(int) + 2  # with a cell to spare on each side
    box = (low + high) / 2 + np.outer([-0.5, 0.5], cell * counts)
    return paths.plane.axes(box, list(2 * counts + 1))


def _nearest_wet_cells(sea: Sea, x_edges: np.ndarray, y_edges: np.ndarray) -> np.ndarray:
    """Return the flat index of the nearest cell that is not wholly land, for each, `[ny, nx]`."""
    cells = shapely.box(x_edges[:-1], y_edges[:-1, None], x_edges[1:], y_edges[1:, None])
    is_dry = shapely.contains(sea.inland, cells)
    _, nearest = distance_transform_edt(is_dry, return_indices=True)
    return np.ravel_multi_index(tuple(nearest), is_dry.shape)
