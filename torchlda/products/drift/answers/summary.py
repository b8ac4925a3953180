"""The answers of a drift, worked out from its paths."""

import warnings
from contextlib import closing
from itertools import product
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from torchlda.core.errors import InputWarning
from torchlda.core.limits import require_memory, require_time
from torchlda.core.progress import SteadyProgress
from torchlda.core.units import METRES_PER_KM
from torchlda.geo.land import polygons_of
from torchlda.geo.shapes import area_in_degrees, line_in_degrees, vertices_in_degrees
from torchlda.products.drift.answers.density import FEWEST_MEMBERS, CloudDensity, estimate_density
from torchlda.products.drift.answers.members import PlanePaths
from torchlda.products.drift.answers.probability import probability_map
from torchlda.products.drift.answers.request import as_stretch
from torchlda.products.drift.answers.shore import arrivals_by_stretch, usual_stretch
from torchlda.stored.answers.contents import AnswerContents
from torchlda.stored.answers.saving import save_answers

SHARES = (0.5, 0.9)
# Vertices are rounded to a centimetre or less, so that every format holds the same polygons.
DECIMALS = {"lon": 7, "x": 2}
# These are for one start at one time. Each is less than what was measured.
BYTES_PER_DENSITY = 130_000
SECONDS_PER_DENSITY = 2e-3


class DriftAnswers:
    """Where a drifting object probably is at each time, and where and when it may come ashore.

    Each start has its own answers. Geometries are those of Shapely, in longitude and latitude and
    cut at the date line, or else in the paths' plain x and y. This is not a certified
    search-and-rescue tool.

    Args:
        paths: The result of `drift`, or its NetCDF file as xarray opens it.
        stretch: The greatest length of a stretch of shore, in km. By default, it is a round number
            near a tenth of the paths' span.

    Attributes:
        probability: The chance that the object is in each cell, on `(start, time, lat, lon)`. Near
            a pole, and on a plain x and y, the last two axes are `y` and `x`.
        regions: A table of the regions of highest density, with the columns `start`, `time`,
            `hours`, `share`, `area_km2`, `parts` and `geometry`. A new path is in a region with
            the chance `share`, which is 0.5 or 0.9. There is no row for a time at which fewer than
            nine paths have been released.
        shore: A table of the stretches that paths reach, the likeliest first. Its columns are
            `start`, `stretch`, the `lon` and `lat` of the middle, `length_km`, `members`, `chance`,
            `earliest_time`, `earliest_hours`, `median_time`, `median_hours` and `geometry`.

    Raises:
        InputError: If `paths` are not those of a drift, or `stretch` is not a length.

    Examples:
        >>> import torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> analysis = lda.assimilate(lda.read_tracks(eastward))
        >>> paths = lda.drift(analysis, 0.02, 0.5, "2024-05-01 02:00", hours=6, members=50)
        >>> answers = lda.DriftAnswers(paths.isel(time=[0, -1]))
        >>> last = answers.regions.query("hours == 6 and share == 0.9").geometry.item()
        >>> last.contains(shapely.Point(0.08, 0.5))
        True
    """

    def __init__(self, paths: xr.Dataset, *, stretch: float | None = None) -> None:
        stretch = as_stretch(stretch)
        self._paths = paths
        self._members = members = PlanePaths.of(paths)
        densities = _densities(members)
        self.probability = probability_map(members, densities)

        self._regions_on_plane = _regions(members, densities)
        areas = [area_in_degrees(each, members.plane) for each in self._regions_on_plane.geometry]
        self.regions = self._regions_on_plane.assign(geometry=self._rounded_areas(areas))

        self._shore_on_plane = arrivals_by_stretch(members, stretch or usual_stretch(members))
        lines = [
            self._line(shapely.get_coordinates(each)) for each in self._shore_on_plane.geometry
        ]
        self.shore = self._shore_on_plane.assign(geometry=np.array(lines, object))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the paths and the answers, in the format that the suffix of `path` names.

        Args:
            path: A name that ends in `.nc`, `.geojson`, `.kml`, `.csv` or `.tsv`. Only NetCDF holds
                the probability map. A table holds the paths, and two more go beside it, such as
                `NAME.regions.csv` and `NAME.shore.csv`.

        Raises:
            InputError: If the suffix names another format. Also for GeoJSON and KML, if the paths
                are on a plain x and y.
        """
        contents = AnswerContents(
            self._paths, self.probability, self.regions, self.shore, self._path_lines
        )
        save_answers(contents, Path(path))

    def outlines(self, time: pd.Timestamp) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the regions at a `time` and the shore, for a picture, which needs them uncut."""
        members = self._members
        regions = self._regions_on_plane
        tables = regions[regions.time == time], self._shore_on_plane
        regions, shore = (
            table.assign(geometry=vertices_in_degrees(table.geometry.to_numpy(), members.plane))
            for table in tables
        )
        return regions, shore

    def _path_lines(self) -> pd.DataFrame:
        """Return a row for each path, with its line between its release and its end or arrival."""
        members = self._members
        is_travelling = np.isfinite(members.places[..., 0]) & ~members.is_stranded
        is_travelling[np.arange(len(is_travelling)), members.arrivals] = True
        rows = [
            (members.times[chosen][0], members.times[chosen][-1], self._line(places[chosen]))
            for places, chosen in zip(members.places, is_travelling, strict=True)
        ]
        labels = {"path": members.numbers, "start": members.starts}
        labels["stranded"] = members.is_stranded.any(1).astype(int)
        lines = pd.DataFrame(rows, columns=["first_time", "last_time", "geometry"])
        return pd.concat([pd.DataFrame(labels), lines], axis=1)

    def _line(self, vertices: np.ndarray) -> shapely.Geometry:
        """Return a line on the plane in the paths' coordinates, or a point if it has no length."""
        plane = self._members.plane
        pieces = self._rounded(shapely.get_parts(line_in_degrees(vertices, plane)))
        pieces = pieces[shapely.length(pieces) > 0]
        if not len(pieces):
            return self._rounded(vertices_in_degrees(shapely.Point(vertices[0]), plane))
        return shapely.multilinestrings(pieces)

    def _rounded_areas(self, areas: list[shapely.MultiPolygon]) -> np.ndarray:
        """Return `areas` rounded and still valid, with their outer rings anticlockwise."""
        precision = 10.0 ** -DECIMALS[self._members.axis_names[0]]
        snapped = [polygons_of(shapely.set_precision(area, precision)) for area in areas]
        return shapely.reverse(shapely.normalize(self._rounded(np.array(snapped, object))))

    def _rounded(self, geometry: shapely.Geometry | np.ndarray) -> np.ndarray:
        decimals = DECIMALS[self._members.axis_names[0]]
        return shapely.transform(geometry, lambda vertices: vertices.round(decimals))


def _densities(paths: PlanePaths) -> dict[tuple[int, int], CloudDensity]:
    """Return each density that has enough members, by its start and the index of its time."""
    starts, sizes = np.unique(paths.starts, return_counts=True)
    count = len(starts) * len(paths.times)
    what = f"Mapping {len(starts):,} starts at {len(paths.times):,} times"
    advice = "Give fewer starts, or fewer times, as in paths.thin(time=4)."
    require_memory(BYTES_PER_DENSITY * count, what, advice)
    require_time(SECONDS_PER_DENSITY * count, what, advice)
    if sizes.min() < FEWEST_MEMBERS:
        warnings.warn(
            f"A region needs at least {FEWEST_MEMBERS} paths, so none is drawn. Raise `members`.",
            InputWarning,
            stacklevel=3,
        )

    densities = {}
    with closing(SteadyProgress("Drawing the regions")) as progress:
        for start, time in product(starts.tolist(), range(len(paths.times))):
            places, is_stranded = paths.cloud(start, time)
            if len(places) >= FEWEST_MEMBERS:
                densities[start, time] = estimate_density(places, is_stranded, paths.sea)
            progress.advance(1 / count)
    return densities


def _regions(paths: PlanePaths, densities: dict[tuple[int, int], CloudDensity]) -> pd.DataFrame:
    """Return the table of the regions, with their geometries on the plane."""
    keys = np.array(list(densities), int).reshape(-1, 2).repeat(len(SHARES), 0)
    areas = [
        paths.sea.wet_part(density.region(share))
        for density in densities.values()
        for share in SHARES
    ]
    start, time = keys.T
    columns = {"start": start, "time": paths.times[time], "hours": paths.hours[time]}
    columns["share"] = np.tile(SHARES, len(densities))
    columns["area_km2"] = np.array([_true_area(area, paths) for area in areas])
    columns["parts"] = np.array([len(area.geoms) for area in areas], int)
    return pd.DataFrame(columns | {"geometry": np.array(areas, object)})


def _true_area(area: shapely.MultiPolygon, paths: PlanePaths) -> float:
    """Return the size in km² of an `area` on the plane, which may stretch each part differently."""
    parts = shapely.get_parts(area)
    stretch = paths.plane.stretch(*shapely.get_coordinates(shapely.centroid(parts)).T)
    return float((shapely.area(parts) / stretch**2).sum()) / METRES_PER_KM**2
