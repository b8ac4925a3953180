"""Finding the shore of an analysis, or of a map that has only its grid."""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import shapely
import xarray as xr

from torchlda.analysis.survey import Survey
from torchlda.core.errors import InputError, InputWarning
from torchlda.geo.land import Land, polygons_of
from torchlda.io.coasts.choice import land_around
from torchlda.io.coasts.gshhg import built_in_land
from torchlda.io.coasts.window import MapWindow
from torchlda.priors.local.surroundings import with_margin
from torchlda.products.drift.chart import MapChart, axes_on
from torchlda.products.drift.land.shore import TILE, Shore
from torchlda.stored.conventions import LAND_MASK
from torchlda.stored.lookup import land_mask

NO_LAND = Land(shapely.MultiPolygon(), "none")
BEST_KNOWN = 0.05  # The drifters were in this share of a map, where its error is least.
TIMES_AT_ONCE = 16  # of a map, while its missing values are sought
MASKED = (
    "Some of the map's values are missing at all times. Those places are taken to be land, "
    "so paths strand there."
)


def shore_of_survey(survey: Survey, chart: MapChart, masked: Land = NO_LAND) -> Shore:
    """Return a survey's land with any that a user has `masked`, and the built-in land beyond."""
    box = with_margin(survey.domain.box.numpy())
    land = survey.land or NO_LAND
    if not masked.shape.is_empty:
        land = replace(land, shape=polygons_of(land.shape.union(masked.shape)))
    has_world = survey.lineage.coast != "none"
    return Shore(chart, land, box, lambda: has_world, partial(_wider_land, survey, box))


def _wider_land(survey: Survey, box: np.ndarray) -> shapely.Geometry | None:
    """Return the land of a user's coast far around a `box`, or None if it cannot be read again.

    A survey keeps only the land in that box, and a stored one does not know where it came from.
    """
    if survey.lineage.coast != "own":
        return NO_LAND.shape
    if survey.environment is None or survey.environment.coast is None:
        return None
    wide_box = box + np.array([[-TILE], [TILE]])
    visited = survey.observations.probes.position.numpy()
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # They were given as the map was made.
        return land_around(survey.domain.frame, wide_box, survey.environment.coast, visited).shape
    return None


def shore_of_grid(
    currents: xr.Dataset, chart: MapChart, is_land: np.ndarray, survey: Survey | None
) -> Shore:
    """Return the cells of a grid that are land, `[ny, nx]`, and the built-in land beyond the grid.

    A map that tells nothing of its land, as in format 1, gets the built-in shoreline throughout.
    """
    if survey is not None:
        masked = _land_of_cells(currents, chart, is_land & ~land_mask(currents))
        return shore_of_survey(survey, chart, masked)
    has_world = partial(_is_at_sea, currents, chart)
    if not (is_land.any() or LAND_MASK in currents):
        return Shore(chart, NO_LAND, None, has_world)
    return Shore(chart, _land_of_cells(currents, chart, is_land), chart.box, has_world)


def land_points(currents: xr.Dataset) -> np.ndarray:
    """Return which points of a map are in its land mask or never have a current, `[ny, nx]`."""
    is_land = land_mask(currents)
    is_masked = ~is_land
    for first in range(0, currents.sizes["time"], TIMES_AT_ONCE):
        u, v = (currents.variables[name][first : first + TIMES_AT_ONCE].values for name in "uv")
        is_masked &= np.isnan(u + v).all(0)
        if not is_masked.any():
            return is_land
    warnings.warn(MASKED, InputWarning, stacklevel=2)
    return is_land | is_masked


def _land_of_cells(currents: xr.Dataset, chart: MapChart, is_land: np.ndarray) -> Land:
    """Return the land of a grid, each of whose points stands for the cell around it."""
    x, y = (
        np.concatenate([axis[:1], (axis[:-1] + axis[1:]) / 2, axis[-1:]])
        for axis in axes_on(chart.plane, currents)
    )
    # Each run of land along a row is one rectangle.
    changes = np.diff(is_land.astype(int), prepend=0, append=0)
    row, first = np.nonzero(changes == 1)
    _, last = np.nonzero(changes == -1)
    runs = shapely.box(x[first], y[row], x[last], y[row + 1])
    return Land(polygons_of(shapely.union_all(runs)), "the map's grid")


def _is_at_sea(currents: xr.Dataset, chart: MapChart) -> bool:
    """Return whether the built-in shoreline has water where a map's drifters mostly were.

    If it has not, they were in a river or a lake that it lacks, or they were made up.
    """
    error = currents.u_std.isel(time=currents.sizes["time"] // 2).values
    if np.isnan(error).all():
        return True
    row, column = np.nonzero(error <= np.nanquantile(error, BEST_KNOWN))
    x, y = axes_on(chart.plane, currents)
    land = built_in_land(MapWindow(chart.plane, chart.box))
    return bool(land.covers(x[column], y[row]).mean() < 1 / 2)
