"""Checking a request for a plan, and putting its places and times on the map's plane."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely
import torch
from torch import Tensor

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.gridding.grid import gradient_length
from torchlda.analysis.survey import Survey
from torchlda.core.errors import InputError, InputWarning
from torchlda.core.units import DAY
from torchlda.data.selection import Period, Time, parse_iso_time
from torchlda.data.tracks import Tracks
from torchlda.geo.domain import FARTHEST
from torchlda.geo.land import Land, polygons_of
from torchlda.io.coasts.choice import land_around
from torchlda.priors.local.surroundings import with_margin
from torchlda.products.diagnostics.places import Shape, area_on_plane, line_on_plane
from torchlda.products.planning.scatter import along_lines, sites_in_area
from torchlda.products.planning.ship import NAME, track_on_plane
from torchlda.products.planning.targets import Quantities, region_targets, section_targets

USUAL_STEPS = 48  # of the map. The period lasts so long, unless its end is given.
LONGEST_USUAL = 60 * DAY  # of such a period
LONGEST_LEAD = 366 * DAY  # from the end of the record to that of the period
# Launches are tried, and particles followed, at least so many eddy lengths around the target.
LAUNCH_MARGIN = 2
FOLLOWED_MARGIN = 3
FASTEST = 2  # A drifter is taken to go at most this many times as far as a usual one.


@dataclass(frozen=True)
class PlanSetting:
    """Where and when a plan is made. Shapes are on the map's plane, and times in its seconds.

    Attributes:
        survey: That of the map.
        launch: The time of the launch.
        period: The first and the last time that matter.
        target: The water that matters. It is polygons for a region, and lines for a section.
        allowed: The water in which drifters may be launched, as polygons or as lines.
        box: The corners `[2, 2]` of the area through which drifters are followed.
        land: The land in that area, if there is any.
    """

    survey: Survey
    launch: float
    period: tuple[float, float]
    target: shapely.Geometry
    allowed: shapely.Geometry
    box: Tensor
    land: Land | None

    @staticmethod
    def of(
        analysis: Analysis,
        at: Time,
        period: Period | None = None,
        region: Shape | None = None,
        section: Shape | None = None,
        within: Shape | None = None,
        along: Shape | Tracks | None = None,
    ) -> "PlanSetting":
        """Return the setting that these arguments of `plan_launches` describe."""
        survey = analysis.survey
        launch, start, end = _times(survey, at, period)
        target, target_name = _target(survey, region, section)
        limit, limit_name = _limit(survey, within, along)

        # How far around the target to look depends on how far drifters go, and on its own size.
        length = gradient_length(analysis.prior.current, survey.observations.probes)
        prior_variance = analysis.prior.current.variance(survey.observations.probes[:1])[0]
        speed = survey.observations.speed or math.sqrt(prior_variance[:2, :2].trace())
        travel = speed * (end - launch)
        size = float(np.ptp(_corners(target), axis=0).max())
        is_whole_map = region is None and section is None
        if limit is not None:
            limit = _within_reach(limit, target, FASTEST * travel + LAUNCH_MARGIN * length)
        elif is_whole_map:
            limit = target
        else:
            limit = target.buffer(min(travel / 2, max(size / 2, LAUNCH_MARGIN * length)))
        margin = min(travel, max(size / 4, FOLLOWED_MARGIN * length))
        named = _corners(shapely.GeometryCollection([target, limit]))
        box = named + np.array([[-margin], [margin]])

        land = _land(survey, box, named)
        target = _water(target, land, target_name)
        limit = _water(limit, land, limit_name)
        if is_whole_map:
            target = _visited(target, survey)
        if within is None and along is None:  # A lake beside the target is no place to launch.
            limit = _touching(limit, target)
        return PlanSetting(survey, launch, (start, end), target, limit, torch.tensor(box), land)

    @property
    def is_section(self) -> bool:
        """Whether the target is a section's transport."""
        return _is_lines(self.target)

    @property
    def scope(self) -> Tensor:
        """The lowest and the highest `x`, `y` and time that the plan looks at, `[2, 3]`."""
        start, end = self.period
        return torch.cat([self.box, self.box.new_tensor([[min(start, self.launch)], [end]])], -1)

    def candidates(self, count: int, seed: int) -> Tensor:
        """Return about `count` sites `[C, 2]`, spread evenly over where launches are allowed."""
        if _is_lines(self.allowed):
            return torch.tensor(along_lines(self.allowed, (np.arange(count) + 0.5) / count)[0])
        return torch.tensor(sites_in_area(self.allowed, count, seed))

    def targets(self, count: int, seed: int) -> list[Quantities]:
        """Return the target's quantities for each of `count` flows."""
        frame = self.survey.domain.frame
        if self.is_section:
            return section_targets(self.target, self.period, frame, count)
        return region_targets(self.target, self.period, frame, count, seed)


def _times(survey: Survey, at: Time, period: Period | None) -> tuple[float, float, float]:
    """Return the time of the launch, and the start and the end of the period."""
    frame = survey.domain.frame

    def seconds(time: Time) -> float:
        return float(frame.time_of(parse_iso_time(time).to_datetime64()))

    def in_words(time: float) -> str:
        date = frame.date_of(torch.tensor(time, dtype=torch.float64))
        return f"{pd.Timestamp(date[()]):%Y-%m-%d %H:%M}"

    if not (period is None or (isinstance(period, tuple | list) and len(period) == 2)):
        raise InputError(f"The `period` must be a start and an end, not {period!r}.")
    given = [None if isinstance(time, str) and not time else time for time in period or (None,) * 2]
    launch = seconds(at)
    start = launch if given[0] is None else seconds(given[0])
    usual_end = max(start, launch) + min(USUAL_STEPS * survey.step, LONGEST_USUAL)
    end = usual_end if given[1] is None else seconds(given[1])

    first, last = survey.span
    record = f"The record runs from {in_words(first)} to {in_words(last)}."
    if launch < first:
        raise InputError(f"The launch, at {in_words(launch)}, is before the record. {record}")
    if end <= launch:
        raise InputError(
            f"The `period` ends at {in_words(end)}, which is not after the launch, "
            f"at {in_words(launch)}."
        )
    if end <= start:
        raise InputError(f"The `period` starts ({in_words(start)}) no earlier than it ends.")
    if end - last > LONGEST_LEAD:
        raise InputError(f"The plan ends at {in_words(end)}, over a year too late. {record}")
    if launch - last > max(last - first, end - launch):
        message = (
            f"The launch is long after the last observation, of {in_words(last)}. So the plan "
            "rests on the current's statistics and its lasting part, and not on today's eddies."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return launch, start, end


def _target(
    survey: Survey, region: Shape | None, section: Shape | None
) -> tuple[shapely.Geometry, str]:
    """Return the shape that matters, with any land in it, and what a message calls it."""
    frame = survey.domain.frame
    if region is not None and section is not None:
        raise InputError("A plan has one aim. Give a `region` or a `section`, and not both.")
    if region is not None:
        return _near_map(area_on_plane(survey.domain, region, "`region`"), survey, "`region`")
    if section is not None:
        return _near_map(line_on_plane(frame, section, "`section`"), survey, "`section`")
    return _mapped(survey), "map"


def _limit(
    survey: Survey, within: Shape | None, along: Shape | Tracks | None
) -> tuple[shapely.Geometry | None, str]:
    """Return the shape to which launches are limited, if any, and what a message calls it."""
    frame = survey.domain.frame
    name = "area to launch `within`"
    area = None
    if within is not None:
        area, _ = _near_map(area_on_plane(survey.domain, within, name), survey, name)
    if along is None:
        return area, name
    track, _ = _near_map(track_on_plane(frame, along), survey, NAME)
    track = track if area is None else track.intersection(area)
    if not track.length:
        raise InputError(f"The {NAME} does not pass through the {name}.")
    return _lines_of(track), NAME


def _within_reach(
    limit: shapely.Geometry, target: shapely.Geometry, distance: float
) -> shapely.Geometry:
    """Return the part of a `limit` that is within a `distance` of the target, if any is.

    A ship may come from far away, and candidates there would be wasted.
    """
    near = target.buffer(min(distance, FARTHEST))
    if near.covers(limit):
        return limit
    part = limit.intersection(near)
    part = _lines_of(part) if _is_lines(limit) else polygons_of(part)
    return limit if part.is_empty else part


def _near_map(shape: shapely.Geometry, survey: Survey, name: str) -> tuple[shapely.Geometry, str]:
    """Return a shape and its name, once it is known to reach the map or its surroundings."""
    if not shape.intersects(_surroundings(survey)):
        x, y = survey.domain.frame.locate(survey.domain.box)
        raise InputError(
            f"The {name} lies far outside the map, whose corners are at {x[0]:.6g}, {y[0]:.6g} "
            f"and {x[1]:.6g}, {y[1]:.6g}."
        )
    return shape, name


def _land(survey: Survey, box: np.ndarray, named: np.ndarray) -> Land | None:
    """Return the land in a `box`. The map has its own only as far as its surroundings."""
    known = _surroundings(survey)
    if known.covers(shapely.box(*box.ravel())) or survey.lineage.coast == "none":
        return survey.land
    if survey.lineage.coast == "own":
        if not known.covers(shapely.box(*named.ravel())):
            message = (
                "The plan reaches beyond the coast that the map keeps. It takes that as water."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        return survey.land
    wider = land_around(survey.domain.frame, box)
    if survey.land is None:
        return wider
    shape = polygons_of(survey.land.shape.union(wider.shape.difference(known)))
    return replace(survey.land, shape=shape)


def _water(shape: shapely.Geometry, land: Land | None, name: str) -> shapely.Geometry:
    """Return the part of an area or of some lines that is not on land."""
    wet = shape if land is None else shape.difference(land.shape)
    wet = _lines_of(wet) if _is_lines(shape) else polygons_of(wet)
    if wet.is_empty:
        raise InputError(f"The {name} is all on land.")
    return wet


def _visited(water: shapely.Geometry, survey: Survey) -> shapely.Geometry:
    """Return the bodies of `water` in which anything was observed."""
    return _touching(water, shapely.multipoints(survey.observations.probes.position.numpy()))


def _touching(water: shapely.Geometry, other: shapely.Geometry) -> shapely.Geometry:
    """Return the bodies of `water` that meet an `other` shape, or all if none does."""
    bodies = shapely.get_parts(water)
    shapely.prepare(bodies)
    meets = shapely.intersects(bodies, other)
    return shapely.multipolygons(bodies[meets]) if meets.any() else water


def _lines_of(shape: shapely.Geometry) -> shapely.Geometry:
    """Return the lines in a shape, without the points that a cut may leave."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiLineString(list(parts[shapely.length(parts) > 0]))


def _is_lines(shape: shapely.Geometry) -> bool:
    return shapely.get_dimensions(shape) == 1


def _mapped(survey: Survey) -> shapely.Polygon:
    return shapely.box(*survey.domain.box.flatten().tolist())


def _surroundings(survey: Survey) -> shapely.Polygon:
    return shapely.box(*with_margin(survey.domain.box.numpy()).ravel())


def _corners(shape: shapely.Geometry) -> np.ndarray:
    return np.reshape(shape.bounds, (2, 2))
