"""Putting the observations of several sources on one plane and one clock, as a `Survey`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchlda.analysis.settings import MapSettings
from torchlda.analysis.survey import Source, Survey, fix_times
from torchlda.analysis.times import map_times
from torchlda.analysis.updating.lineage import Lineage
from torchlda.core.errors import InputError, TooFewObservationsError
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
from torchlda.geo.domain import Domain
from torchlda.geo.frame import Frame
from torchlda.geo.plane import Flat, Plane

MOORING_REACH = 3  # A map holds what a current meter's water reaches in this many steps.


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
    moments = torch.cat([events[:, 2], fix_times(observations)])
    places = events[:, :2]
    if any(each.instrument == "current meter" for each in readings):
        reach = MOORING_REACH * step * observations.speed
        places = torch.cat([places - reach, places + reach])
    return Survey(
        observations,
        Domain.around(frame, places, settings.border),
        map_times(moments, phase, step, settings.forecast),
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
