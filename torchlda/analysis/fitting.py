"""Fitting a map's prior to a survey, and calibrating it."""

from collections.abc import Callable
from dataclasses import replace

import torch

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.calibration import calibration_factor, effective_drifters, student_factor
from torchlda.analysis.model import SurveyModel, background_at_observations
from torchlda.analysis.regression import with_regression
from torchlda.analysis.resolution import without_unresolved
from torchlda.analysis.settings import MapSettings
from torchlda.analysis.survey import Survey
from torchlda.core.devices import HOST
from torchlda.core.progress import progress_bar
from torchlda.kriging.posterior import Kriging
from torchlda.priors.fitting.context import FitContext
from torchlda.priors.fitting.fit import fit_statistics
from torchlda.priors.forecast import ForecastError
from torchlda.priors.local.energy import CLUES, Variation
from torchlda.priors.local.mixing import interpolated
from torchlda.priors.map_prior import MapPrior
from torchlda.priors.wind import WindDrift
from torchlda.stored.priors import prior_as_text, prior_from_text, rounded_as_stored

FEWEST_TO_VARY = 8  # platforms. Fewer cannot tell an energetic place from an unusual drifter.
FEWEST_TO_CALIBRATE = 3  # drifters. With fewer, the other instruments calibrate the map too.
# Floes' rotation is used only if it follows the vorticity by this many standard errors.
SIGNIFICANT = 4.0


def fit_prior(
    survey: Survey, settings: MapSettings, progress: bool, device: torch.device = HOST
) -> MapPrior:
    """Fit the statistics of the current and of the platforms, and calibrate them.

    The work is done on the `device`, and the prior is returned on the host.
    """
    with progress_bar("fitting the flow's statistics", progress) as advance:
        prior = _most_probable_prior(survey, settings, advance, device)
    prior = without_unresolved(SurveyModel(survey, prior, settings, device))
    if settings.calibrate:
        prior = _calibrated(SurveyModel(survey, prior, settings, device))
    prior = with_regression(SurveyModel(survey, prior, settings, device))
    if survey.observations.rotation is not None and settings.method == "kriging":
        prior = with_rotation(Analysis(survey, prior, settings, device))
    # The prior is rounded as its file rounds it, so that a stored analysis is this very one.
    return prior_from_text(prior_as_text(prior))


def _most_probable_prior(
    survey: Survey, settings: MapSettings, advance: Callable[[float], object], device: torch.device
) -> MapPrior:
    """Return the prior that the fit of the kernel gives."""
    observations = survey.observations
    variation = None
    can_vary = settings.method == "kriging" and effective_drifters(observations) >= FEWEST_TO_VARY
    if settings.vary and can_vary:
        # Rounded as the prior will be, it lets the map use the clues that the fit has worked out.
        variation = rounded_as_stored(Variation.usual_for(observations, survey.domain.box.numpy()))
    context = _context_of(survey, settings, variation)
    found = fit_statistics(observations, survey.step, settings, advance, context, device)

    if variation is not None:
        exponents = zip(CLUES, found.exponents.tolist(), strict=True)
        variation = replace(variation, exponents={name: tuple(pair) for name, pair in exponents})
    slips = {survey.kinds[0]: found.slip}
    if observations.kind is not None:
        slips = dict(zip(survey.kinds, found.slip.unbind(len(survey.kinds)), strict=True))
    drifts = {kind.name: WindDrift(complex(*slip.windage.tolist())) for kind, slip in slips.items()}
    return MapPrior(
        found.kernel,
        found.drifter_slip,
        instruments={kind.name: slip for kind, slip in slips.items() if not kind.is_drifter},
        wind_drifts={} if observations.wind is None else drifts,
        background_gain=1.0 if survey.background is None else found.gain,
        variation=variation,
        steering=found.steering if context.steering is not None else 1.0,
    )


def _context_of(survey: Survey, settings: MapSettings, variation: Variation | None) -> FitContext:
    """Return what the fit needs to know of the survey at each observation."""
    instruments = [kind for kind in survey.kinds if not kind.is_drifter]
    groups = tuple(0 if kind.is_drifter else 1 + instruments.index(kind) for kind in survey.kinds)
    surroundings = survey.surroundings
    context = FitContext(groups, background_at_observations(survey), surroundings.largest_small)
    if variation is not None:
        context = replace(context, clues=survey.clues(variation).from_others)
    if settings.method != "kriging" or not surroundings.has_shore:
        return context
    box, position = surroundings.grid_box, survey.observations.probes.position
    steering = interpolated(box, surroundings.steering.flatten(1, 2), position)
    basins = interpolated(box, surroundings.basins[None], position)[0]
    return replace(context, steering=steering.transpose(0, 1).unflatten(-1, (2, 2)), basins=basins)


def _calibrated(model: SurveyModel) -> MapPrior:
    """Return the model's prior with the factor that makes its intervals hold for a new drifter."""
    evidence = model.evidence
    settings = model.settings
    scored = model.survey.is_drifter()
    if not scored.any() or effective_drifters(evidence[scored]) < FEWEST_TO_CALIBRATE:
        scored = torch.ones_like(scored)
    neighbours = settings.least_neighbours
    factor = calibration_factor(*model.on_device, neighbours, scored.to(model.device))
    slip = model.prior.slip
    if settings.method == "kriging":
        own_variance = float(slip.variance + slip.white_variance(model.survey.step))
        factor /= Kriging(*model.on_device, settings).overstatement(own_variance)
    # The next drifter may slip more than the few that were seen.
    doubt = student_factor(effective_drifters(evidence[scored]))
    wider_slip = slip.scaled(doubt)
    # The calibration is measured between drifters, so it gives no reason to narrow a forecast.
    forecast = ForecastError.after(evidence, max(factor, doubt))
    return replace(model.prior, slip=wider_slip, calibration=factor, forecast=forecast)


def with_rotation(of_tracks: Analysis) -> MapPrior:
    """Return the prior with the gain in `rotation = gain × vorticity + error`, by least squares.

    The vorticity is that which the floes' tracks alone give. The gain also finds the file's sign
    convention. It stays zero if the two are not clearly related.
    """
    observations = of_tracks.observations
    assert observations.rotation is not None
    known = observations.rotation.isfinite()
    rotation = observations.rotation[known]
    probes = replace(observations.probes[known], quantities=("vorticity",))
    vorticity = of_tracks.mean_at(probes)[:, 0].cpu().double()
    gain = vorticity @ rotation / (vorticity @ vorticity)
    scatter = (rotation - gain * vorticity).square().mean().sqrt()
    # The gain's standard error is scatter / |vorticity|.
    is_significant = abs(gain) * vorticity.norm() > SIGNIFICANT * scatter > 0
    if len(rotation) > SIGNIFICANT**2 and is_significant:
        return replace(of_tracks.prior, rotation_gain=float(gain), rotation_error=float(scatter))
    return of_tracks.prior
