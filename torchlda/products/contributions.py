"""What each source adds to a map, by leaving out one source at a time."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.assimilation import FEWEST_TO_FIT
from torchlda.analysis.fitting import fit_prior
from torchlda.analysis.survey import Survey
from torchlda.data.kinds import DRIFTER
from torchlda.data.points import PointObservations, Probes

FOLDS = 5
# Without drifters, boxes are withheld. The map has this many along its longer side, and each lasts
# for this many steps.
BOXES = 8
BOX_STEPS = 4


def errors_without_each_source(
    analysis: Analysis, withheld: PointObservations, refit: bool
) -> dict[str, float]:
    """Return the error on `withheld` observations of the analysis without each of its sources.

    With `refit`, the prior is fitted again each time, as it would be for a user who lacked that
    source.
    """
    errors = {}
    for name, survey in _without_each_source(analysis.survey):
        prior = analysis.prior
        if refit:
            prior = fit_prior(survey, analysis.settings, progress=False, device=analysis.device)
        error = prediction_errors(replace(analysis, survey=survey, prior=prior), withheld)
        errors[name] = root_mean_square_vector(error)
    return errors


def root_mean_square_vector(components: Tensor) -> float:
    """Return the size of vectors `[N, 2]`, in which a missing component is like the others."""
    return float((2 * components.square().nanmean()).sqrt())


def in_withheld_boxes(survey: Survey, fold: int) -> Tensor:
    """Return which observations lie in every fifth box. No two such boxes share a side."""
    side = float(survey.domain.extent.max()) / BOXES
    sides = torch.tensor([side, side, BOX_STEPS * survey.step], dtype=torch.float64)
    column, row, layer = (survey.observations.probes.events / sides).floor().long().unbind(-1)
    return (column + 2 * row + layer) % FOLDS == fold


def _without_each_source(survey: Survey) -> Iterator[tuple[str, Survey]]:
    """Yield the name of each source that can be left out, and the survey without it."""
    for instrument in dict.fromkeys(kind.instrument for kind in survey.kinds):
        is_other = torch.tensor([kind.instrument != instrument for kind in survey.kinds])
        others = survey.observations[is_other[survey.kind_numbers]]
        if len(others) >= FEWEST_TO_FIT:
            name = "drifters" if instrument == DRIFTER else instrument
            yield name, replace(survey, observations=others)
    if survey.background is not None:
        yield "background", replace(survey, background=None)
    if survey.wind is not None:
        observations = replace(survey.observations, wind=None)
        yield "wind", replace(survey, observations=observations, wind=None)


def prediction_errors(analysis: Analysis, withheld: PointObservations) -> Tensor:
    """Return the errors `[N, 2]` with which an analysis predicts observations."""
    survey = analysis.survey
    prior = analysis.prior
    probes = Probes(withheld.probes.position, withheld.probes.time)
    mean = analysis.mean_at(probes).cpu().double()
    if survey.observations.wind is None:
        withheld = replace(withheld, wind=None)
    elif survey.wind is not None:
        wind = survey.wind(probes).double()
        withheld = replace(withheld, wind=wind)
        # The mean has the wind-driven current, and so has each platform's drift.
        mean -= torch.view_as_real(
            prior.wind_driven.factor * torch.view_as_complex(wind.contiguous())
        )
    # Withheld drifters come without their types.
    is_plain_drifter = withheld.kind is None and any(kind.is_drifter for kind in survey.kinds)
    slip = prior.slip if is_plain_drifter else analysis.model.errors
    return slip.without_wind(withheld)[:, :2] - withheld.along_probes(mean)
