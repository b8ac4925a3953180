"""Deciding when a fitted prior no longer describes the observations."""

import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from torchlda.analysis.calibration import sample_patches
from torchlda.analysis.model import SurveyModel
from torchlda.core.layout import diagonal
from torchlda.priors.fitting.likelihood import leave_platform_out

# A prior is fitted again when the record has grown by this factor. All the fits together then cost
# no more than about twice the last.
GROWTH = 2
JUDGED_STEPS = 24  # It is judged by so many of the latest steps, once all are later than its fit.
PATCHES = 8
FEWEST_ERRORS = 90
# The map is overconfident if its 90 % intervals hold less than this share of the velocities, as
# they do when the errors are twice as large as it states.
LEAST_IN_WIDE = 0.6
# It is too cautious if its 50 % intervals hold more than this, as when they are a third as large.
MOST_IN_NARROW = 0.95


def reason_to_refit(model: SurveyModel) -> str | None:
    """Return why the model's prior should be fitted again, as a clause, or None."""
    survey, prior = model.survey, model.prior
    lineage = survey.lineage
    if not lineage.fitted_count:
        return None
    count = len(survey.observations)
    if count >= GROWTH * lineage.fitted_count:
        return f"they came from {lineage.fitted_count} velocities, and there are now {count}"
    for kind in survey.kinds:
        if not kind.is_drifter and kind.name not in prior.instruments:
            return f"the {kind.name} is new"
    if survey.observations.wind is not None and not prior.wind_drifts:
        return "there is now a wind whose drift can be fitted"

    since_fit = survey.period[1] - pd.Timestamp(lineage.fitted_until)
    if since_fit.total_seconds() < JUDGED_STEPS * survey.step:
        return None
    errors = latest_errors(model).abs()
    if len(errors) < FEWEST_ERRORS:
        return None
    for level, lowest, highest in (0.9, LEAST_IN_WIDE, 1), (0.5, 0, MOST_IN_NARROW):
        held = float((errors < ndtri((1 + level) / 2)).double().mean())
        if not lowest <= held <= highest:
            return (
                f"their {100 * level:.0f} % intervals hold {100 * held:.0f} % of the latest "
                "velocities"
            )
    return None


def latest_errors(model: SurveyModel) -> Tensor:
    """Predict some of the latest velocities from the other platforms, and return the errors.

    They are in the map's standard deviations, for each component on its own.
    """
    kernel, slip, evidence = model.on_device
    time = evidence.probes.time
    latest = evidence[time > time.max() - JUDGED_STEPS * model.survey.step]
    size = model.settings.least_neighbours
    errors = []
    for patch, middle in sample_patches(kernel, slip, latest, size, PATCHES):
        own = patch.observations
        components = own.values.shape[-1]
        same_platform = (own.platform[:, None] == own.platform).repeat(components, components)
        values = own.values.mT.reshape(-1, 1).nan_to_num()
        error, covariance, _ = leave_platform_out(patch.precision.double(), values, same_platform)
        std = (model.prior.calibration * diagonal(covariance)).sqrt()
        standardised = (error[:, 0] / std).where(patch.seen, torch.nan)
        errors.append(standardised.view(components, -1)[:2, :middle].flatten())
    together = torch.cat(errors).cpu()
    return together[together.isfinite()]
