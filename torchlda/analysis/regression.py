"""The background's gain and each kind's drift with the wind, with their standard errors.

Both enter the measurements `y` linearly, as `X β`. With `C` the covariance of all else in them,
generalised least squares gives

    β = P Xᵀ C⁻¹ y,    with the covariance    P = (Xᵀ C⁻¹ X + P₀⁻¹)⁻¹,

where `P₀` is a wide prior. So the errors allow for currents that happen to resemble the wind.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlda.analysis.model import SurveyModel, background_at_observations
from torchlda.data.kinds import DRIFTERS, Kind
from torchlda.data.points import PointObservations
from torchlda.kriging.neighbours import Neighbourhoods
from torchlda.kriging.solver import Vecchia
from torchlda.priors.map_prior import MapPrior
from torchlda.priors.wind import WindDrift, significant_part, wind_driven_current

# These are the standard deviations of the wide prior.
GAIN_STD = 10.0
WINDAGE_STD = 0.05
STEADY_CURRENT_STD = 10.0  # m/s
PERIODS = 20  # A record that is too long is sampled in this many stretches of time.


def with_regression(model: SurveyModel) -> MapPrior:
    """Return the model's prior with the gain and the wind drifts that fit its survey best."""
    survey = model.survey
    prior = model.prior
    observations = survey.observations
    background = background_at_observations(survey)
    windy_kinds = _windy_kinds(model)
    causes: list[tuple[Tensor, float]] = []  # each column of X, `[N, 2]`, and its prior's width
    for number in windy_kinds:
        causes += [(column, WINDAGE_STD) for column in _wind_columns(observations, number)]
    if windy_kinds:
        # The drift of a steady wind cannot be told from a steady current, so that is left free.
        for axis in torch.eye(2, dtype=torch.float64):
            steady = observations.along_probes(axis.expand(len(observations), 2))
            causes.append((steady, STEADY_CURRENT_STD))
    if background is not None:
        causes.append((background, GAIN_STD))
    if not causes:
        return prior

    estimates, stds = _least_squares(model, causes)
    if background is not None:
        gain = significant_part(estimates[-1], stds[-1])
        prior = replace(prior, background_gain=gain, background_gain_std=stds[-1])
    drifts = {
        survey.kinds[number]: WindDrift(complex(*estimates[2 * n : 2 * n + 2]), stds[2 * n])
        for n, number in enumerate(windy_kinds)
    }
    return _with_drifts(prior, model, drifts) if drifts else prior


def _windy_kinds(model: SurveyModel) -> list[int]:
    """Return the numbers of the kinds that the wind may move."""
    observations = model.survey.observations
    if observations.wind is None:
        return []
    present = [0] if observations.kind is None else observations.kind.unique().tolist()
    return [number for number in present if model.survey.kinds[number].instrument != "altimeter"]


def _wind_columns(observations: PointObservations, kind: int) -> list[Tensor]:
    """Return the wind at the observations of one kind, and that wind turned to its left."""
    assert observations.wind is not None
    wind = observations.wind
    if observations.kind is not None:
        wind = wind * (observations.kind == kind)[:, None]
    u, v = wind.unbind(-1)
    return [observations.along_probes(x) for x in (wind, torch.stack([-v, u], -1))]


def _least_squares(
    model: SurveyModel, causes: list[tuple[Tensor, float]]
) -> tuple[list[float], list[float]]:
    """Return the factor on each cause of the measured velocities, and its standard error."""
    rows = _sampled_rows(model.survey.observations, model.settings.tile_size)
    observations = model.survey.observations[rows]
    probes = replace(observations.probes, quantities=("velocity",))
    velocities = replace(
        observations, probes=probes, values=observations.velocity, error=observations.error[:, :2]
    )
    kernel, errors, _ = model.on_device
    kernel = kernel.at_coriolis(velocities.coriolis.mean())
    moved = velocities.to(model.device)
    size = model.settings.least_neighbours
    precision = Vecchia(kernel, errors, moved, Neighbourhoods(kernel, moved.probes), size, size)

    columns, prior_stds = zip(*causes, strict=True)
    design = torch.stack(columns, -1)[rows] * velocities.values.isfinite()[..., None]
    with_values = torch.cat([design, velocities.values.nan_to_num()[..., None]], -1)
    whitened = precision.whiten(with_values.to(model.device)).cpu()
    design, values = whitened[:, :-1].double(), whitened[:, -1].double()
    prior_precision = torch.tensor(prior_stds, dtype=torch.float64).pow(-2).diag()
    covariance = (design.mT @ design + prior_precision).inverse()
    stds = (model.prior.calibration * covariance.diagonal()).sqrt()
    return (covariance @ design.mT @ values).tolist(), stds.tolist()


def _sampled_rows(observations: PointObservations, most: int) -> Tensor:
    """Return all the rows or, if they are too many, evenly spread stretches of them."""
    count = len(observations)
    place_in_period = np.arange(count) % math.ceil(count / PERIODS)
    return torch.from_numpy(np.flatnonzero(place_in_period < most / PERIODS))


def _with_drifts(prior: MapPrior, model: SurveyModel, drifts: dict[Kind, WindDrift]) -> MapPrior:
    """Return the prior with the kinds' `drifts`, and that of a drifter of unknown type."""
    survey = model.survey
    # Ice turns from the wind by its own inertia, which says nothing of the water.
    of_water = WindDrift()
    if not survey.ice:
        of_water = wind_driven_current(drifts, float(survey.observations.coriolis.mean()))

    counts = survey.counts()
    drifters = {kind: counts[kind] for kind in drifts if kind.is_drifter}
    if DRIFTERS in drifts:
        mean = drifts[DRIFTERS].factor
    elif drifters:
        total = sum(drifts[kind].factor * count for kind, count in drifters.items())
        mean = total / sum(drifters.values())
    else:
        mean = of_water.factor
    return replace(
        prior,
        slip=replace(prior.slip, windage=[mean.real, mean.imag]),  # type: ignore[arg-type]
        wind_drifts={kind.name: drift for kind, drift in drifts.items()},
        wind_driven=of_water,
    )
