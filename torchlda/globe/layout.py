"""How a record is divided: into tiles, and each tile's times into spans.

A *piece* is one span of one tile. Nothing here depends on the workers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from torchlda.analysis.assimilation import FEWEST_TO_FIT, in_environment
from torchlda.analysis.environment import Environment
from torchlda.analysis.settings import MapSettings
from torchlda.analysis.survey import Survey
from torchlda.analysis.surveying import survey_of
from torchlda.analysis.times import map_times
from torchlda.core.errors import InputError
from torchlda.core.units import DAY, HOUR
from torchlda.data.legs import Clock, legs_of, require_motion
from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks
from torchlda.geo.plane import POLAR_LATITUDE, Plane
from torchlda.globe.fixes import SteppedFixes, joined
from torchlda.globe.grid import QUARTER_TURN, DegreeGrid, longitude_range
from torchlda.globe.spans import TimeSpan, spans_for
from torchlda.globe.tiles import OnlyTile, Tile, world_tiles

Sources = Sequence[Tracks | Readings]
WIDEST_REGION = 5e6  # metres. Fixes that span more are mapped on the world's tiles.
# On those tiles, the default step is the shortest of these hours that leaves few enough times.
# It is never shorter than the drifters' usual interval.
USUAL_STEPS = (1, 2, 3, 6, 12, 24)
USUAL_TIMES = 200
# These are shares of the setting `tile_size`. A span's core has at most the first in fixes, and it
# takes in at most the second in velocities from other times.
CORE_SHARE = 0.4
OTHER_TIMES_SHARE = 0.2
MOST_FOR_ONE_PLANE = 20_000  # fixes from all over the world, that a .nc file still takes


@dataclass(frozen=True, eq=False)
class TileRecord:
    """A tile with its fixes, and the spans of its times.

    Attributes:
        tile: The tile.
        fixes: Those that it takes in. If it has other instruments, it is not cut, and has none.
        spans: Its spans, in order.
        counts: About how many velocities each of those takes in.
    """

    tile: Tile
    fixes: SteppedFixes | None
    spans: list[TimeSpan]
    counts: list[int]


@dataclass(frozen=True, eq=False)
class MapLayout:
    """The tiles and the times of a map.

    Attributes:
        sources: All that was read within the region and the period.
        settings: The map's settings, with the `step` that every piece must use.
        times: The dates of the map.
        step: The seconds from one of them to the next.
        tiles: Those that reach the map.
        fixes: The drifters' fixes, unless there are other instruments.
        region: The survey of all the sources, if one tile holds them.
        grid: The map's grid. That of a `region` is not known until its prior is.
    """

    sources: Sources
    settings: MapSettings
    times: np.ndarray
    step: float
    tiles: list[Tile]
    fixes: SteppedFixes | None
    region: Survey | None = None
    grid: DegreeGrid | None = None

    @cached_property
    def records(self) -> list[TileRecord]:
        """The record of each tile."""
        return [self._record_of(tile) for tile in self.tiles]

    def sources_of(self, record: TileRecord, span: TimeSpan) -> Sources:
        """Return all that one piece takes in, which may be nothing."""
        if record.fixes is None or (self.region is not None and len(record.spans) == 1):
            return [_bare(source) for source in self.sources]
        tracks = record.fixes.during(*span.period(self.times), record.tile, self._other_velocities)
        return [tracks] if len(tracks.fixes) else []

    def sample_of(self, record: TileRecord) -> Sources:
        """Return what a tile's statistics are fitted to: all of it, or else its fullest piece."""
        if record.fixes is not None and len(record.fixes) > self.settings.tile_size:
            return self.sources_of(record, record.spans[int(np.argmax(record.counts))])
        whole = TimeSpan(0, len(self.times))
        return self.sources_of(replace(record, spans=[whole]), whole)

    @property
    def _other_velocities(self) -> int:
        return int(OTHER_TIMES_SHARE * self.settings.tile_size)

    def _record_of(self, tile: Tile) -> TileRecord:
        whole = [TimeSpan(0, len(self.times))]
        if self.fixes is None:
            assert self.region is not None
            return TileRecord(tile, None, whole, [len(self.region.observations)])
        own = self.fixes.within(tile)
        if not len(own):
            return TileRecord(tile, own, whole, [0])
        time = np.sort(own.table.time.to_numpy())
        by_time = np.diff(time.searchsorted(self.times), append=len(time))
        # Cutting costs more than it saves while one solve can take the whole record.
        size = self.settings.tile_size
        spans = spans_for(by_time, size if len(own) <= size else CORE_SHARE * size)
        in_periods = [int(np.ptp(time.searchsorted(x.period(self.times)))) for x in spans]
        counts = [min(count + self._other_velocities, len(own)) for count in in_periods]
        return TileRecord(tile, own, spans, counts)


def layout_of(
    sources: Sources, settings: MapSettings, environment: Environment, needs_fit: bool
) -> MapLayout:
    """Return the layout of a map, and refuse whatever it cannot take."""
    if any(isinstance(each, Tracks) and each.origin is not None for each in sources):
        raise InputError(
            "A .zarr store is on longitudes and latitudes, and these tracks are on a plain x and "
            "y. Write a .nc file, or give their projection with `crs`."
        )
    fewest = FEWEST_TO_FIT if needs_fit else 1
    lon, lat = places_of(sources)
    with np.errstate(invalid="ignore"):  # One pole's plane has no place for the other pole.
        extent = np.ptp(Plane.around(lon, lat).project(lon, lat), axis=0).max()
    if extent <= WIDEST_REGION:
        return _of_region(sources, settings, environment, fewest)
    _require_only_tracks(sources, environment)
    return _of_world(sources, settings, DegreeGrid.around(lon, lat, settings.resolution), fewest)


def places_of(sources: Sources) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitudes and the latitudes of all the fixes and readings."""
    tables = [each.fixes if isinstance(each, Tracks) else each.table for each in sources]
    lon, lat = (np.concatenate([table[name] for table in tables]) for name in ("lon", "lat"))
    return lon, lat


def refuse_whole_ocean(sources: Sources) -> None:
    """Refuse to put on one plane many fixes that lie all over the world."""
    if any(isinstance(each, Tracks) and each.origin is not None for each in sources):
        return
    lon, lat = places_of(sources)
    west, east = longitude_range(lon)
    is_worldwide = east - west > 2 * QUARTER_TURN and np.ptp(lat) > QUARTER_TURN
    if is_worldwide and (len(lon) > MOST_FOR_ONE_PLANE or np.abs(lat).max() > POLAR_LATITUDE):
        raise InputError(
            "These tracks cover too much of the Earth for one plane, and so for a .nc file. "
            "Write a Zarr store with `out='map.zarr'`, or choose a `region`."
        )


def _of_region(
    sources: Sources, settings: MapSettings, environment: Environment, fewest: int
) -> MapLayout:
    """Return the layout that has the plane, the area and the times of a `.nc` map."""
    survey = in_environment(survey_of(sources, settings, None, None, fewest), environment)
    frame = survey.domain.frame
    tile = OnlyTile("region", frame.plane, survey.domain.box.numpy())
    times = frame.date_of(survey.times).astype("datetime64[ns]")
    tracks = [each for each in sources if isinstance(each, Tracks)]
    if len(tracks) < len(sources):
        return MapLayout(sources, settings, times, survey.step, [tile], None, survey)
    fixes = joined(tracks)
    stepped = SteppedFixes.of(fixes, Clock.of(fixes, survey.step), survey.ice)
    settings = settings.changed(step=survey.step / HOUR)
    return MapLayout(sources, settings, times, survey.step, [tile], stepped, survey)


def _of_world(sources: Sources, settings: MapSettings, grid: DegreeGrid, fewest: int) -> MapLayout:
    """Return the layout on the world's tiles, for sources that are all tracks."""
    tracks = [each for each in sources if isinstance(each, Tracks)]
    fixes = joined(tracks)
    clock = _clock_of_world(fixes, settings.step)
    stepped = SteppedFixes.of(fixes, clock, all(each.ice for each in tracks))
    require_motion(legs_of(stepped.table, clock), fixes, clock, fewest)
    times = _dates_around(fixes.time, clock, settings.forecast)
    grid.require_affordable(len(times))
    tiles = [tile for tile in world_tiles() if grid.footprint(tile).points]
    settings = settings.changed(step=clock.dt / HOUR)
    return MapLayout(sources, settings, times, clock.dt, tiles, stepped, grid=grid)


def _clock_of_world(fixes: pd.DataFrame, hours: float | None) -> Clock:
    """Return the clock with a step of so many `hours`, which ticks as near midnight as it can.

    By default the step is the drifters' own, lengthened to as much as a day if the record is long.
    """
    own = Clock.of(fixes)
    midnight = own.origin.normalize()
    origin = midnight + (own.origin - midnight) % pd.Timedelta(seconds=own.dt)
    if hours is not None:
        return Clock(origin, HOUR * hours)
    steps = [own.dt, *(HOUR * x for x in USUAL_STEPS if HOUR * x > own.dt)]
    seconds = (fixes.time.drop_duplicates() - origin).dt.total_seconds()
    short_enough = (step for step in steps if (seconds // step).nunique() <= USUAL_TIMES)
    return Clock(origin, next(short_enough, max(DAY, own.dt)))


def _dates_around(dates: pd.Series, clock: Clock, forecast: float | None) -> np.ndarray:
    """Return the `map_times` of some `dates`, which are in the middles of the clock's steps."""
    moments = torch.tensor(clock.steps(dates.drop_duplicates()).to_numpy()) * clock.dt
    times = map_times(moments, clock.dt / 2, clock.dt, forecast)
    return clock.middles((times / clock.dt).floor().numpy())


def _require_only_tracks(sources: Sources, environment: Environment) -> None:
    """Refuse what only a map of one tile can take."""
    has_own_coast = environment.coast is not None and not has_no_coast(environment)
    given = [f"the {each.instrument}" for each in sources if isinstance(each, Readings)]
    given += ["a `coast` of your own"] * has_own_coast
    given += ["a `background`"] * (environment.background is not None)
    given += ["a gridded `wind`"] * (environment.wind is not None)
    if given:
        raise InputError(
            f"A map that is over {WIDEST_REGION / 1e3:,.0f} km wide is made from tracks alone, so "
            f"it cannot use {' or '.join(given)}. Leave that out, or choose a smaller `region`."
        )


def has_no_coast(environment: Environment) -> bool:
    """Return whether all land is to be left out."""
    return isinstance(environment.coast, str) and environment.coast.lower() == "none"


def _bare(source: Tracks | Readings) -> Tracks | Readings:
    """Return a source without the raw rows and the other columns, which a worker does not need."""
    return replace(source, extra_source=None, raw=None) if isinstance(source, Tracks) else source
