"""The longitudes and latitudes of a store, its land, and the part of it that a tile reaches."""

import math
from dataclasses import dataclass

import numpy as np

from torchlda.analysis.gridding.grid import MOST_VALUES, POINTS_PER_WAVE
from torchlda.analysis.survey import Survey
from torchlda.core.errors import InputError
from torchlda.core.limits import require_memory
from torchlda.core.units import METRES_PER_KM
from torchlda.geo.earth import EARTH
from torchlda.geo.grid import Grid
from torchlda.geo.land import corners_around
from torchlda.geo.plane import Polar, parallel_radius
from torchlda.globe.tiles import Tile
from torchlda.io.coasts.gshhg import land_around_grid
from torchlda.io.coasts.window import MapWindow

METRES_PER_DEGREE = math.radians(EARTH.a)
# The default spacing in degrees, which is halved while the grid then has at most so many points.
USUAL_SPACING = 0.5
USUAL_POINTS = 100_000
FINEST_USUAL_SPACING = 0.125
COARSEST_SPACING = 3.0  # degrees. A coarser grid would hardly show one tile fading into the next.
BORDER = 2.0  # degrees around the fixes
# A grid goes round the Earth if it would leave a gap of fewer degrees than this. It then also goes
# from pole to pole, if the fixes span this many degrees of latitude.
QUARTER_TURN = 90
BYTES_PER_POINT = 30  # for the variables that have no axis of time


@dataclass(frozen=True, eq=False)
class Footprint:
    """The part of a grid that a tile reaches.

    Attributes:
        rows: The indices of its latitudes, ascending.
        columns: The indices of its longitudes, ascending. At the date line they are in two runs.
        row_weights: The tile's weight is the product of one of these and one of the next.
        column_weights: See above.
    """

    rows: np.ndarray
    columns: np.ndarray
    row_weights: np.ndarray
    column_weights: np.ndarray

    @property
    def points(self) -> int:
        """How many points it has."""
        return len(self.rows) * len(self.columns)

    @property
    def weights(self) -> np.ndarray:
        """The tile's weight at each of them, `[rows, columns]`."""
        return np.outer(self.row_weights, self.column_weights)


@dataclass(frozen=True, eq=False)
class DegreeGrid:
    """Evenly spaced longitudes and latitudes. Round the Earth, both -180° and 180° are included."""

    lon: np.ndarray
    lat: np.ndarray

    @staticmethod
    def around(lon: np.ndarray, lat: np.ndarray, resolution: float | None) -> "DegreeGrid":
        """Return the grid that holds some places, and resolves a wavelength in km.

        Its points are whole multiples of the spacing, whatever the places are.
        """
        west, east, south, north = _bounds_of(lon, lat)
        spacing = USUAL_SPACING
        area = (east - west) * (north - south)
        while spacing > FINEST_USUAL_SPACING and area / (spacing / 2) ** 2 <= USUAL_POINTS:
            spacing /= 2
        if resolution is not None:
            wanted = METRES_PER_KM * resolution / POINTS_PER_WAVE / METRES_PER_DEGREE
            # The poles and the date line must be points of the grid.
            spacing = QUARTER_TURN / math.ceil(QUARTER_TURN / min(wanted, COARSEST_SPACING))
        advice = "Choose a coarser `resolution`, or a smaller `region`."
        points = area / spacing**2
        require_memory(BYTES_PER_POINT * points, f"A grid of {points:.2g} points", advice)

        def multiples(low: float, high: float) -> np.ndarray:
            first = math.floor(round(low / spacing, 6))
            last = math.ceil(round(high / spacing, 6))
            return (spacing * np.arange(first, last + 1)).round(10)

        return DegreeGrid(multiples(west, east), multiples(south, north))

    @staticmethod
    def as_fine_as(grid: Grid, survey: Survey) -> "DegreeGrid":
        """Return the `grid` on a survey's plane in degrees or, near a pole, one that holds it."""
        plane = survey.domain.frame.plane
        if not isinstance(plane, Polar):
            axes = plane.coordinates(grid.x.numpy(), grid.y.numpy())
            return DegreeGrid(np.asarray(axes["lon"]), np.asarray(axes["lat"]))
        west, east, south, north = np.take(
            MapWindow(plane, survey.domain.box.numpy()).bounds, [0, 2, 1, 3]
        )
        spacing = float(grid.x[1] - grid.x[0])
        widest_parallel = parallel_radius(min(abs(south), abs(north)))
        columns = math.ceil(math.radians(east - west) * widest_parallel / spacing)
        rows = math.ceil((north - south) * METRES_PER_DEGREE / spacing)
        return DegreeGrid(np.linspace(west, east, columns + 1), np.linspace(south, north, rows + 1))

    @property
    def spacing(self) -> float:
        """The distance between two rows, in metres."""
        return float(self.lat[1] - self.lat[0]) * METRES_PER_DEGREE

    def footprint(self, tile: Tile) -> Footprint:
        """Return the part that a tile reaches, which may have no points."""
        by_lon, by_lat = tile.weights(self.lon, self.lat)
        rows = np.flatnonzero(by_lat)
        columns = np.flatnonzero(by_lon)
        return Footprint(rows, columns, by_lat[rows], by_lon[columns])

    def require_affordable(self, times: int) -> None:
        """Refuse a map that has too many values."""
        values = times * len(self.lat) * len(self.lon)
        if values > MOST_VALUES:
            raise InputError(
                f"The map would have {values:.2g} values of each field, "
                f"and the limit is {MOST_VALUES:.2g}. "
                "Choose a `period`, a `region`, a coarser `resolution` or a longer `step`."
            )

    def built_in_land(self) -> tuple[np.ndarray, str]:
        """Return which points are on the built-in land, `[lat, lon]`, and the source of that."""
        land = land_around_grid(self.lon, self.lat)
        # The South Pole is on the edge of Antarctica's polygon, where it would count as water.
        return land.on_grid(self.lon, self.lat.clip(min=-89.99)), land.source

    def corners_around(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return which points are corners of a cell that holds any of these places."""
        places = np.stack([(lon - self.lon[0]) % 360 + self.lon[0], lat], -1)
        is_corner = corners_around(self.lon, self.lat, places)
        if self.lon[-1] - self.lon[0] == 360:
            is_corner[:, [0, -1]] = is_corner[:, [0, -1]].any(-1, keepdims=True)
        return is_corner


def longitude_range(lon: np.ndarray) -> tuple[float, float]:
    """Return the shortest range of whole degrees that holds some longitudes. It may pass 180°.

    >>> longitude_range(np.array([170.5, -175.5]))
    (170.0, 185.0)
    """
    occupied = np.unique(np.floor(lon) % 360)
    gaps = np.diff(occupied, append=occupied[0] + 360)
    west = (occupied[gaps.argmax()] + gaps.max() + 180) % 360 - 180
    return float(west), float(west + 360 - gaps.max() + 1)


def _bounds_of(lon: np.ndarray, lat: np.ndarray) -> tuple[float, float, float, float]:
    """Return the west, east, south and north of the grid around some places."""
    west, east = longitude_range(lon)
    south = max(float(lat.min()) - BORDER, -90)
    north = min(float(lat.max()) + BORDER, 90)
    if east - west < 360 - QUARTER_TURN:
        turn = 360 * (west - BORDER < -180)
        return west - BORDER + turn, east + BORDER + turn, south, north
    if north - south > QUARTER_TURN:
        return -180, 180, -90, 90
    return -180, 180, south, north
