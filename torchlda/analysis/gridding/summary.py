"""The statistics that a map holds beside its fields."""

import cmath
import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchlda.analysis.gridding.spectrum import energy_spectrum
from torchlda.analysis.survey import Survey
from torchlda.core.layout import diagonal
from torchlda.data.points import Probes
from torchlda.priors.map_prior import MapPrior
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Eddies, Parts
from torchlda.stored.priors import describe_part

if TYPE_CHECKING:
    from torchlda.analysis.analysis import Analysis

PASSING, LASTING, INERTIAL, TIDAL = range(4)  # the values of `part_kind`


def summarise(analysis: "Analysis") -> xr.Dataset:
    """Return the statistics of the drifters and of the current, with the map's names."""
    survey = analysis.survey
    prior = analysis.prior
    probes = survey.observations.probes
    anywhere = Probes(probes.position[:1], probes.time[:1])
    statistics = drifter_statistics(survey, prior).assign(
        prior_std=math.sqrt(prior.calibration * diagonal(prior.current.variance(anywhere)).mean()),
        widening=prior.calibration,
        speed_share=0.0,
    )
    if survey.observations.rotation is not None:
        statistics["rotation_gain"] = prior.rotation_gain
    if not isinstance(prior.current, MultiscaleKernel):
        return statistics
    kernel = prior.current.at_coriolis(survey.observations.coriolis.mean())
    parts = pd.DataFrame([_described(part) for part in kernel]).astype({"kind": np.int8})
    parts["std"] *= math.sqrt(prior.calibration)  # so that they add up to `prior_std`
    spectrum = energy_spectrum(
        kernel,
        prior.slip,
        prior.observations_of_current(survey.observations),
        analysis.settings.least_neighbours,
    )
    return statistics.assign(
        {f"part_{name}": ("part", parts[name].to_numpy()) for name in parts}
    ).merge(spectrum)


def drifter_statistics(survey: Survey, prior: MapPrior) -> xr.Dataset:
    """Return how drifters slip, and how the wind moves them."""
    slip = prior.slip
    observations = survey.observations
    stated = observations.error[:, :2].square().median()
    unexplained = float(slip.variance + slip.white_variance(survey.step) + stated)
    statistics = xr.Dataset(
        {
            "slip_std": math.sqrt(unexplained),
            "slip_lasting_std": float(slip.variance.sqrt()),
            "slip_memory": float(slip.memory),
            "slip_noise_std": float(slip.noise.sqrt()),
            "fix_std": float(slip.fix.sqrt()),
        }
    )
    if observations.wind is None:
        return statistics

    windage = complex(*slip.windage.tolist())
    drift = pd.Series(windage * torch.complex(*observations.wind.mT).numpy())
    step = ((observations.probes.time - survey.times[0]) / survey.step).round().numpy()
    means = drift.groupby(step).mean()
    series = np.interp(((survey.times - survey.times[0]) / survey.step).numpy(), means.index, means)
    variance = float((drift.abs() ** 2).mean()) / 2
    return statistics.assign(
        slip_std=math.sqrt(unexplained + variance),
        windage=abs(windage),
        windage_angle=-math.degrees(cmath.phase(windage)),
        wind_drift_std=math.sqrt(variance),
        wind_drift_scatter=np.std(drift.to_numpy() - means[step].to_numpy()) / math.sqrt(2),
        x_wind_drift=("time", series.real),
        y_wind_drift=("time", series.imag),
    )


def _described(part: Parts) -> dict[str, float]:
    """Return one part's values, under the names that follow `part_`."""
    entry = describe_part(part)
    if isinstance(part, Eddies):
        kind = LASTING if part.lasting else PASSING
        frequency = 0.0
    else:
        frequency = float(part.frequency)  # type: ignore[attr-defined]
        kind = (
            INERTIAL
            if entry["inertial"]
            else TIDAL
            if frequency or part.length.isfinite()
            else PASSING
        )
    return {
        "kind": kind,
        "length": float(part.length),
        "std": entry["std"],
        "memory": float(part.memory),
        "divergent_share": entry.get("divergent_share", 0.0),
        "elongation": entry.get("elongation", 1.0),
        "direction": entry.get("direction", 0.0),
        "frequency": frequency,
    }
