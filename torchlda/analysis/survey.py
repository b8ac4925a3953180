"""Observations of the real ocean, with the area and the times that their map covers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
import torch
from torch import Tensor

from torchlda.analysis.settings import MapSettings
from torchlda.analysis.updating.lineage import Lineage
from torchlda.core.errors import InputError, TooFewObservationsError, unknown_name_error
from torchlda.core.layout import require
from torchlda.core.units import HOUR
from torchlda.data.conversion import (
    frame_of,
    in_frame,
    merge_observations,
    require_same_kind,
    typed_velocities_of,
)
from torchlda.data.instruments import observations_of_readings, usual_step
from torchlda.data.kinds import DRIFTER, DRIFTERS, Kind
from torchlda.data.legs import Clock
from torchlda.data.points import PointObservations
from torchlda.data.readings import Readings
from torchlda.data.selection import Period, Region, in_region_and_period, select_sources, start_of
from torchlda.data.tracks import Tracks
from torchlda.flows.sampled import SampledField
from torchlda.geo.domain import Domain
from torchlda.geo.frame import Frame
from torchlda.geo.land import Land
from torchlda.geo.plane import Flat, Plane
from torchlda.priors.local.energy import Clues, Variation
from torchlda.priors.local.surroundings import Surroundings

if TYPE_CHECKING:
    from torchlda.analysis.environment import Environment

MOST_STEPS = 500_000
ROUNDING = 1e-9  # of a step. A moment this little before a time of the map counts as at that time.
MOORING_REACH = 3  # A map holds what a current meter's water reaches in this many steps.
Source = Tracks | Readings | PointObservations


@dataclass(frozen=True)
class SurveyedDrifter:
    """One drifter of a survey.

    Attributes:
        platform: Its number in the observations' `platform`.
        kind: Its type at its last velocity.
        fixes: Its rows of `Tracks.fixes`, in order of time.
        events: The `x`, `y` and time of those fixes in the survey's frame, `[F, 3]`.
    """

    platform: int
    kind: Kind
    fixes: pd.DataFrame
    events: Tensor


@dataclass(frozen=True)
class Survey:
    """What an analysis is made from.

    Attributes:
        observations: All of them, in order of time, in the frame of the `domain`.
        domain: The area of the map. Its frame is in metres and seconds.
        times: The times of the map, `[T]`, with those of any forecast. Long silences are skipped.
        step: The time from one of them to the next.
        ice: Whether the tracks are of sea ice.
        files: The files that were read.
        kinds: The kinds of platform, in the order that the observations' `kind` counts them.
        land: The land around the map, if there is any.
        background: A model's or altimetry's current.
        wind: The gridded wind that the observations' own was taken from.
        sources: The tracks and the readings that gave the observations.
        ids: The id of each drifter that has a velocity. Those are the first of the platforms, so a
            drifter's place here is its number in the observations' `platform`.
        point_platforms: The last platforms are those of any `PointObservations`. These are the
            numbers that they had there.
        lineage: What an update must know besides.
        environment: Where the land and the grids were read, unless the survey is from a file.
    """

    observations: PointObservations
    domain: Domain
    times: Tensor
    step: float
    ice: bool = False
    files: tuple[Path, ...] = ()
    kinds: tuple[Kind, ...] = (DRIFTERS,)
    land: Land | None = None
    background: SampledField | None = None
    wind: SampledField | None = None
    sources: tuple[Tracks | Readings, ...] = ()
    ids: tuple[str, ...] = ()
    point_platforms: tuple[int, ...] = ()
    lineage: Lineage = field(default_factory=Lineage)
    environment: "Environment | None" = None

    @property
    def tracks(self) -> list[Tracks]:
        """The sources that are tracks."""
        return [source for source in self.sources if isinstance(source, Tracks)]

    @property
    def fixes(self) -> Tensor | None:
        """The places of the drifters' fixes, `[F, 2]`, if there are any."""
        places = [self.domain.frame.project(*each.coordinates()) for each in self.tracks]
        return torch.cat(places) if places else None

    def drifter(self, name: str) -> SurveyedDrifter:
        """Return the drifter with this id, or refuse an id that names none, or several."""
        if not self.ids:
            raise InputError("This analysis keeps no drifters' ids. Make it again from the tracks.")
        owners = [each for each in self.tracks if (each.fixes.id == name).any()]
        if len(owners) > 1:
            raise InputError(f"Several sets of tracks have a drifter {name!r}.")
        if owners and name not in self.ids:
            raise InputError(f"The drifter {name!r} gives no velocity, so it is not in the map.")
        if not owners:
            raise unknown_name_error("There is no drifter", name, self.ids)
        own = replace(owners[0], fixes=owners[0].fixes[owners[0].fixes.id == name])
        platform = self.ids.index(name)
        last_kind = self.kind_numbers[self.observations.platform == platform][-1]
        events = self.domain.frame.events(*own.coordinates(), own.fixes.time)
        return SurveyedDrifter(platform, self.kinds[int(last_kind)], own.fixes, events)

    @property
    def drifters(self) -> int:
        """How many drifters there are."""
        return len(self.observations.platform[self.is_drifter()].unique())

    @property
    def kind_numbers(self) -> Tensor:
        """The number of each observation's kind, `[N]`."""
        kind = self.observations.kind
        return torch.zeros_like(self.observations.platform) if kind is None else kind

    def is_drifter(self) -> Tensor:
        """Return whether each observation is a drifter's, `[N]`."""
        return torch.tensor([kind.is_drifter for kind in self.kinds])[self.kind_numbers]

    def counts(self) -> dict[Kind, int]:
        """Return how many observations each kind has."""
        counts = self.kind_numbers.bincount(minlength=len(self.kinds)).tolist()
        return dict(zip(self.kinds, counts, strict=True))

    def platforms_in_words(self) -> str:
        """Return a phrase such as "12 drifters and radar BEGU"."""
        drifters = "1 drifter" if self.drifters == 1 else f"{self.drifters} drifters"
        others = [kind.name for kind in self.kinds if not kind.is_drifter]
        *first, last = [drifters] * bool(self.drifters) + others
        return f"{', '.join(first)} and {last}" if first else last

    @cached_property
    def surroundings(self) -> Surroundings:
        """The water around the map, which shapes the prior."""
        land = self.land or Land(shapely.MultiPolygon(), "none")
        observed = self.observations.probes.position.numpy()
        return Surroundings(self.domain.box.numpy(), land.shape, observed, land.tolerance)

    def clues(self, variation: Variation) -> Clues:
        """Return the clues to the local energy, under the usual values of a `variation`."""
        key = variation.length, variation.speed, variation.change
        if key not in self._clues:
            self._clues[key] = Clues(self.surroundings.water, self.observations, variation)
        return self._clues[key]

    @cached_property
    def _clues(self) -> dict[tuple[float, float, float], Clues]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        """Leave out of a pickle what the fields determine."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def period(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The dates of the first and the last fix that were used."""
        first, last = self.domain.frame.date_of(torch.tensor(self.span, dtype=torch.float64))
        return pd.Timestamp(first), pd.Timestamp(last)

    @property
    def span(self) -> tuple[float, float]:
        """The times of those two fixes, in the frame."""
        first, last = _ends(self.observations).aminmax()
        return float(first), float(last)

    @property
    def maps(self) -> str:
        """What the map shows. Ice gives its own drift, unless the wind's part can be taken out."""
        return "ice drift" if self.ice and self.observations.wind is None else "ocean current"


def survey_of(
    sources: Sequence[Source],
    settings: MapSettings,
    region: Region | None,
    period: Period | None,
    fewest: int,
    plane: Plane | None = None,
) -> Survey:
    """Put the sources' observations within a region and a period on one plane and one clock.

    Args:
        fewest: The fewest velocities that will do, over all the sources.
        plane: The projection, such as a model's. By default, one that suits the sources.
    """
    read = [source for source in sources if isinstance(source, Tracks | Readings)]
    read = select_sources(read, region, period)
    tracks = [source for source in read if isinstance(source, Tracks)]
    readings = [source for source in read if isinstance(source, Readings)]
    points = [
        _selected(source, region, period)
        for source in sources
        if isinstance(source, PointObservations)
    ]
    frame = _common_frame(tracks, readings, points)
    if plane is not None:
        frame = replace(frame, plane=plane)
    step = None if settings.step is None else HOUR * settings.step
    clocks = [Clock.of(each.fixes, step) for each in tracks]

    # Each set of observations comes with its instrument, and with the name of each one's kind.
    least = fewest if len(sources) == 1 else 1  # of several sources, only the total matters
    of_tracks = [
        typed_velocities_of(each, frame, clock, settings.wind, settings.rotation, least)
        for each, clock in zip(tracks, clocks, strict=True)
    ]
    sets = [(DRIFTER, velocities, types) for velocities, types, _ in of_tracks]
    sets += [(each.instrument, *observations_of_readings(each, frame)) for each in readings]
    observed, kinds = _with_kinds(sets)
    observed = _sharing_the_wind(observed)
    for each in points:
        unused = {name: None for name in ("wind", "rotation") if not getattr(settings, name)}
        kinds.setdefault(DRIFTERS, len(kinds))
        kind = torch.full_like(each.platform, kinds[DRIFTERS])
        observed.append(in_frame(replace(each, kind=kind, **unused), frame))  # type: ignore[arg-type]
    observations = merge_observations(observed)
    if len(kinds) == 1:
        observations = replace(observations, kind=None)
    count = int(observations.velocity.isfinite().any(-1).sum())
    if count < fewest:
        raise TooFewObservationsError(
            f"There are {count} velocities, and {fewest} are needed to fit a `prior`."
        )
    if not observations.speed > 0 and fewest > 1:
        raise InputError("Every measured velocity is zero, so no `prior` can be fitted.")

    # The map covers every velocity and every fix. An event is a row of `x`, `y` and time.
    step, phase = _time_axis(clocks, readings, observations, step)
    fixes = [frame.events(*each.coordinates(), each.fixes.time) for each in tracks]
    events = torch.cat([observations.probes.events, *fixes])
    moments = torch.cat([events[:, 2], _ends(observations)])
    places = events[:, :2]
    if any(each.instrument == "current meter" for each in readings):
        reach = MOORING_REACH * step * observations.speed
        places = torch.cat([places - reach, places + reach])
    return Survey(
        observations,
        Domain.around(frame, places, settings.border),
        _with_forecast(_times_around(moments, phase, step), moments, step, settings.forecast),
        step,
        ice=bool(tracks) and all(each.ice for each in tracks),
        files=tuple(file for each in read for file in each.files),
        kinds=tuple(kinds),
        sources=(*(replace(each, extra_source=None) for each in tracks), *readings),
        ids=tuple(name for _, _, ids in of_tracks for name in ids),
        point_platforms=tuple(x for each in points for x in each.platform.unique().tolist()),
        lineage=Lineage(None if region is None else tuple(map(float, region)), start_of(period)),
    )


def _with_kinds(
    sets: list[tuple[str, PointObservations, np.ndarray]],
) -> tuple[list[PointObservations], dict[Kind, int]]:
    """Return the sets of observations with their `kind`, and the number of each kind."""
    numbers: dict[Kind, int] = {}
    numbered = []
    for instrument, observations, names in sets:
        distinct, index = np.unique(names, return_inverse=True)
        kinds = [Kind.named(str(name), instrument) for name in distinct]
        own = [numbers.setdefault(kind, len(numbers)) for kind in kinds]
        numbered.append(replace(observations, kind=torch.tensor(own)[index]))
    return numbered, numbers


def _time_axis(
    clocks: list[Clock],
    readings: list[Readings],
    observations: PointObservations,
    step: float | None,
) -> tuple[float, float]:
    """Return the `step` and the `phase` of the map's times, which are `phase + n step`.

    They follow the source that is most frequent. For tracks, they are midway between the fixes.
    """
    frame = observations.frame
    assert frame is not None
    axes = [(clock.dt, float(frame.time_of(clock.origin)) + clock.dt / 2) for clock in clocks]
    for each in readings:
        # One mooring is no reason to map a whole sea more often than its drifters report.
        if not clocks or each.instrument in ("radar", "radar totals"):
            axes.append((step or usual_step(each), float(frame.time_of(each.table.time.mode()[0]))))
    if not axes:
        return step or observations.interval, float(observations.probes.time.mode().values)
    return min(axes, key=lambda axis: axis[0])


def _sharing_the_wind(sets: list[PointObservations]) -> list[PointObservations]:
    """Give platforms that have no wind the mean wind of the others at their time.

    The wind moves them too, so its drift must be taken out of all or none.
    """
    windy = [(each.probes.time, each.wind) for each in sets if each.wind is not None]
    if len(windy) in (0, len(sets)):
        return sets
    time, wind = (torch.cat(columns).numpy() for columns in zip(*windy, strict=True))
    means = pd.DataFrame(wind).groupby(time).mean()

    def filled(each: PointObservations) -> PointObservations:
        components = [
            np.interp(each.probes.time.numpy(), means.index, means[axis]) for axis in means
        ]
        return replace(each, wind=torch.tensor(np.stack(components, -1)))

    return [filled(each) if each.wind is None else each for each in sets]


def _ends(observations: PointObservations) -> Tensor:
    """Return the times of the two fixes of every velocity."""
    time = observations.probes.time
    half = observations.duration / 2
    return torch.cat([time - half, time + half])


def _times_around(moments: Tensor, phase: float, step: float) -> Tensor:
    """Return the times `phase + n step` that are just before or just after any of the `moments`."""
    before = ((moments - phase) / step + ROUNDING).floor().unique()
    steps = torch.cat([before, before + 1]).unique()
    if len(steps) > MOST_STEPS:
        raise InputError(
            f"That is {len(steps)} time steps, and the limit is {MOST_STEPS}: "
            "choose a longer `step`."
        )
    return phase + step * steps


def _with_forecast(times: Tensor, moments: Tensor, step: float, hours: float | None) -> Tensor:
    """Return a map's `times`, continued until so many `hours` after the last of the `moments`."""
    if hours is None:
        return times
    count = math.ceil((float(moments.max() - times[-1]) + HOUR * hours) / step - ROUNDING)
    if count > MOST_STEPS:
        raise InputError(f"The `forecast` has more than {MOST_STEPS} steps. Choose fewer hours.")
    return torch.cat([times, times[-1] + step * torch.arange(1, max(count, 0) + 1).to(times)])


def usable_points(points: PointObservations) -> PointObservations:
    """Return the observations on the host in float64, once they are known to be usable."""
    if points.frame is None:
        raise InputError(
            "These PointObservations have no `frame`, so it is not known where they are."
        )
    points = points.to("cpu").map(
        lambda column: column.double() if column.is_floating_point() else column
    )
    others = [
        points.probes.events,
        points.error,
        points.duration,
        points.probes.radius,
        points.wind,
    ]
    only_values = "Of PointObservations, only the values and the rotation may be NaN."
    for column in others:
        if column is not None:
            require(column.isfinite(), only_values)
    require(~points.values.isinf(), "The values of PointObservations must not be infinite.")
    return points


def _selected(
    points: PointObservations, region: Region | None, period: Period | None
) -> PointObservations:
    """Return the observations within a region and a period, once they are known to be usable."""
    points = usable_points(points)
    frame = points.frame
    assert frame is not None
    dates = pd.Series(frame.date_of(points.probes.time))
    inside = in_region_and_period(
        *frame.locate(points.probes.position), dates, region, period, isinstance(frame.plane, Flat)
    )
    if not inside.any():
        raise InputError("None of the PointObservations lies in that region and period.")
    return points[torch.tensor(inside)]


def _common_frame(
    tracks: list[Tracks], readings: list[Readings], points: list[PointObservations]
) -> Frame:
    """Return a frame in metres and seconds that suits all the sources."""
    frames = [frame_of(each) for each in tracks]
    places = [each.coordinates() for each in tracks]
    for table in (each.table for each in readings):
        if frames:
            require_same_kind(frames[0], planar=False)
        places.append((table.lon.to_numpy(), table.lat.to_numpy()))
        frames.append(Frame(Plane.around(*places[-1]), table.time.min()))
    for each in points:
        assert each.frame is not None
        frames.append(each.frame.moved(time=float(each.probes.time.min())))
        places.append(each.frame.locate(each.probes.position))
    plane = frames[0].plane
    if not any(isinstance(frame.plane, Flat) for frame in frames):
        plane = Plane.around(*np.concatenate(places, -1))
    return Frame(plane, min(frame.epoch for frame in frames))
