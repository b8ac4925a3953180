"""Making the analysis that includes new observations.

It is made from all the fixes, old and new, by the steps that `assimilate` takes. So it does not
depend on how they were delivered. What an update saves is the fit.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.assimilation import fitted_analysis, in_environment, under_given_prior
from torchlda.analysis.environment import Environment
from torchlda.analysis.methods.placing import frame_of_model, in_model_frame
from torchlda.analysis.model import SurveyModel
from torchlda.analysis.survey import Source, Survey
from torchlda.analysis.surveying import survey_of
from torchlda.analysis.updating.refitting import reason_to_refit
from torchlda.analysis.updating.suspects import find_suspects
from torchlda.core.errors import InputError, InputWarning, TooFewObservationsError
from torchlda.core.units import HOUR
from torchlda.data.legs import Clock, legs_of
from torchlda.data.merging import News
from torchlda.data.points import PointObservations
from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks
from torchlda.flows.base import Flow
from torchlda.geo.plane import Plane

# A drifter is warned of again only after it has agreed with the others for this long.
QUIET = pd.Timedelta(days=1)
SAME_VALUE = 1e-6  # m/s or seconds


def environment_for(survey: Survey, given: Environment) -> Environment:
    """Return the coast and the grids that are `given`, or else those of the survey."""
    earlier = survey.environment or Environment("none" if survey.lineage.coast == "none" else None)
    has = {
        "coast": survey.lineage.coast == "own",
        "background": survey.background is not None,
        "wind": survey.wind is not None,
    }
    chosen = {}
    for name, is_needed in has.items():
        is_given = getattr(given, name) is not None
        chosen[name] = getattr(given if is_given else earlier, name)
        if is_needed and chosen[name] is None:
            raise InputError(
                f"The analysis keeps its `{name}` only for the area and the times so far. "
                "Give it again."
            )
        if is_given and name != "coast" and getattr(earlier, name) is None and not is_needed:
            raise InputError(f"The analysis has no `{name}`. To add one, make a new analysis.")
    return Environment(**chosen, variables={**earlier.variables, **given.variables})


def updated(
    analysis: Analysis,
    sources: Sequence[Source],
    news: News,
    environment: Environment,
    progress: bool = False,
) -> Analysis:
    """Return the analysis of all the `sources`, with the prior of `analysis` if that still fits."""
    try:
        survey = surveyed_again(analysis, sources, environment)
    except TooFewObservationsError as error:
        # Fixes that come out of order can leave the usual interval unclear for a while.
        _warn(f"The new fixes are kept, but cannot be used yet. {error}")
        kept = replace(analysis.survey, sources=_tables_among(sources), environment=environment)
        return replace(analysis, survey=kept)

    model = SurveyModel(survey, analysis.prior, analysis.settings, analysis.device)
    if reason := reason_to_refit(model):
        _warn(f"The statistics are fitted again, because {reason}.")
        new = fitted_analysis(survey, analysis.settings, analysis.device, analysis.method, progress)
    else:
        new = replace(analysis, survey=survey)
    return _with_suspects(new, analysis.survey, news)


def surveyed_again(
    analysis: Analysis,
    sources: Sequence[Source],
    environment: Environment,
    plane: Plane | None = None,
) -> Survey:
    """Return the survey that `assimilate` makes of the `sources`, with an analysis's choices."""
    lineage = analysis.survey.lineage
    flow = None if analysis.method is None else analysis.method.model
    if isinstance(flow, Flow):
        plane = frame_of_model(flow).plane
    usable = usable_among(sources, analysis.settings.step)
    survey = survey_of(usable, analysis.settings, *lineage.limits, 1, plane)
    files = tuple(dict.fromkeys((*analysis.survey.files, *survey.files)))
    survey = replace(with_waiting(survey, sources, usable), files=files, lineage=lineage)
    survey = in_environment(survey, environment)
    if isinstance(flow, Flow):
        in_model_frame(survey.observations, flow)  # this refuses what has left the model's area
    return survey if lineage.fitted_count else under_given_prior(survey, analysis.prior)


def usable_among(sources: Sequence[Source], step_hours: float | None) -> list[Source]:
    """Return the sources but for tracks that give no velocity yet, unless there are no others."""

    def gives_velocities(tracks: Tracks) -> bool:
        if not tracks.fixes.id.duplicated().any():
            return False
        step = None if step_hours is None else HOUR * step_hours
        return len(sources) == 1 or not legs_of(tracks.fixes, Clock.of(tracks.fixes, step)).empty

    usable = [each for each in sources if not isinstance(each, Tracks) or gives_velocities(each)]
    if not usable:
        raise TooFewObservationsError("No drifter has two fixes that give a velocity.")
    return usable


def with_waiting(survey: Survey, sources: Sequence[Source], usable: Sequence[Source]) -> Survey:
    """Return the survey of the `usable` sources, with the others kept for a later update."""
    waiting = [each for each in sources if not any(each is other for other in usable)]
    return replace(survey, sources=(*survey.sources, *_tables_among(waiting)))


def _tables_among(sources: Sequence[Source]) -> tuple[Tracks | Readings, ...]:
    return tuple(each for each in sources if not isinstance(each, PointObservations))


def first_change(old: Survey, new: Survey) -> float:
    """Return the earliest time, in the `new` frame, at which the surveys' observations differ.

    They are compared by their times and their speeds, which do not depend on the frame's plane.
    """

    def in_order(survey: Survey) -> np.ndarray:
        shift = float(new.domain.frame.time_of(survey.domain.frame.epoch))
        time = survey.observations.probes.time.numpy() + shift
        speed = survey.observations.velocity.nan_to_num().norm(dim=-1).numpy()
        return np.stack([time, speed], -1)[np.lexsort((speed, time))]

    before, after = in_order(old), in_order(new)
    common = min(len(before), len(after))
    differs = (abs(before[:common] - after[:common]) > SAME_VALUE).any(-1)
    first = int(np.append(differs, True).argmax())
    return float(min([*before[first : first + 1, 0], *after[first : first + 1, 0], np.inf]))


def _with_suspects(analysis: Analysis, earlier: Survey, news: News) -> Analysis:
    """Warn of drifters that have newly stopped following the water, and return them noted."""
    survey = analysis.survey
    suspects = dict(survey.lineage.suspects)
    for name, date, message in _complaints(analysis, earlier, news):
        last = pd.Timestamp(suspects.get(name, pd.Timestamp.min))
        if date - QUIET > last:
            _warn(message)
        suspects[name] = max(date, last).isoformat()
    if suspects == survey.lineage.suspects:
        return analysis
    lineage = replace(survey.lineage, suspects=suspects)
    return replace(analysis, survey=replace(survey, lineage=lineage))


def _complaints(
    analysis: Analysis, earlier: Survey, news: News
) -> Iterator[tuple[str, pd.Timestamp, str]]:
    """Yield the id of each suspect drifter, when it last disagreed, and what to say of it."""
    for name, date in news.aboard.items():
        if date + QUIET > earlier.period[1]:
            message = (
                f"The drifter {name} moved at a ship's speed at {date:%Y-%m-%d %H:%M} UTC, so it "
                "may have been picked up. Its fixes on deck are not used."
            )
            yield name, date, message
    with torch.no_grad():
        departures = find_suspects(analysis.model, first_change(earlier, analysis.survey))
    for each in departures:
        name = analysis.survey.ids[each.platform]
        times = torch.tensor([each.onset, each.end], dtype=torch.float64)
        onset, end = pd.DatetimeIndex(analysis.frame.date_of(times))
        message = (
            f"Since {onset:%Y-%m-%d %H:%M} UTC, the drifter {name} has disagreed with the others "
            f"by {each.speed:.2g} m/s. It may have lost its drogue, or been picked up. Its fixes "
            "are still used."
        )
        yield name, end, message


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=4)
