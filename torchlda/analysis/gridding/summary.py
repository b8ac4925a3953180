"""The statistics that a map holds beside its fields."""

import cmath
import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchlda.analysis.gridding.sources import source_statistics
from torchlda.analysis.gridding.spectrum import energy_spectrum
from torchlda.analysis.survey import Survey
from torchlda.core.layout import diagonal
from torchlda.data.points import Probes
from torchlda.priors.forecast import WEATHER_MEMORY
from torchlda.priors.map_prior import MapPrior
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Eddies, Oscillations, Parts
from torchlda.stored.priors import describe_part

if TYPE_CHECKING:
    from torchlda.analysis.analysis import Analysis

# A part is one of the independent currents that add up to the prior. These are the values of a
# map's `part_kind`.
PASSING = 0  # short-lived eddies, and any uniform flow that does not turn
LASTING = 1  # long-lived eddies
INERTIAL = 2  # an oscillation that turns at the local inertial frequency
TIDAL = 3  # any other oscillation


def summarise(analysis: "Analysis", earlier: xr.Dataset | None = None) -> xr.Dataset:
    """Return the statistics of the drifters and of the current, with the map's names.

    The spectrum takes long and changes slowly, so it is that of the `earlier` map if one is given.
    """
    survey = analysis.survey
    prior = analysis.prior
    probes = survey.observations.probes
    anywhere = Probes(probes.position[:1], probes.time[:1])
    statistics = drifter_statistics(survey, prior).assign(
        prior_std=math.sqrt(prior.calibration * diagonal(prior.current.variance(anywhere)).mean()),
        widening=prior.calibration,  # the name under which maps store the calibration
        speed_share=0.0,  # always zero, and kept for readers of maps of format 1
    )
    statistics = statistics.merge(source_statistics(survey, prior))
    if analysis.settings.forecast is not None:
        is_forecast = (survey.times > survey.span[1]).numpy().astype(np.int8)
        statistics["forecast"] = "time", is_forecast
    if survey.observations.rotation is not None:
        statistics["rotation_gain"] = prior.rotation_gain
    if not isinstance(prior.current, MultiscaleKernel):
        return statistics
    kernel = prior.current.at_coriolis(survey.observations.coriolis.mean())
    parts = pd.DataFrame([_part_statistics(part) for part in kernel]).astype({"kind": np.int8})
    parts["std"] *= math.sqrt(prior.calibration)  # so that their variances add up to the prior's
    if earlier is None:
        spectrum = energy_spectrum(kernel, analysis.model)
    else:
        spectrum = earlier[[name for name in earlier if "wavenumber" in earlier[name].dims]]
    by_part = {f"part_{name}": ("part", parts[name].to_numpy()) for name in parts}
    return statistics.assign(by_part).merge(spectrum)


def drifter_statistics(survey: Survey, prior: MapPrior) -> xr.Dataset:
    """Return how drifters slip, and how the wind moves them.

    A drifter's slip is its velocity relative to the current. The map's `slip_std` is that of one
    component, from all causes together. Its `slip_lasting_std` is that of the slow motion alone,
    which is correlated over the time `slip_memory`.
    """
    slip = prior.slip
    observations = survey.observations
    stated = observations.error[survey.is_drifter(), :2]  # of `u` and `v`, in the file
    stated_variance = stated.square().median() if len(stated) else 0.0
    slip_variance = float(slip.variance + slip.white_variance(survey.step) + stated_variance)
    statistics = xr.Dataset(
        {
            "slip_std": math.sqrt(slip_variance),
            "slip_lasting_std": float(slip.variance.sqrt()),
            "slip_memory": float(slip.memory),
            "slip_noise_std": float(slip.noise.sqrt()),
            "fix_std": float(slip.fix.sqrt()),
        }
    )
    if observations.wind is None:
        return statistics

    # Vectors are complex numbers `x + iy` here, so one product both scales and turns the wind.
    windage = complex(*slip.windage.tolist())
    if survey.wind is not None:  # the map then has the wind-driven current
        windage -= prior.wind_driven.factor
    drift = pd.Series(windage * torch.complex(*observations.wind.mT).numpy())

    # Average the drift over the drifters in each time step, and interpolate to the map's times.
    start = survey.times[0]
    step_index = ((observations.probes.time - start) / survey.step).round().numpy()
    map_step_index = ((survey.times - start) / survey.step).numpy()
    step_means = drift.groupby(step_index).mean()
    mean_drift = np.interp(map_step_index, step_means.index, step_means)
    lead = (survey.times - survey.span[1] - survey.step).clamp(min=0)
    mean_drift *= torch.exp(-lead / WEATHER_MEMORY).numpy()  # In a forecast, the wind is forgotten.
    departures = drift.to_numpy() - step_means[step_index].to_numpy()

    # A squared modulus is the sum over two components, so half of it is that of one component.
    drift_variance = float((drift.abs() ** 2).mean()) / 2
    scatter = np.std(departures) / math.sqrt(2)
    return statistics.assign(
        slip_std=math.sqrt(slip_variance + drift_variance),
        windage=abs(windage),
        # A phase is anticlockwise, and the map gives the angle to the right of the wind.
        windage_angle=-math.degrees(cmath.phase(windage)),
        wind_drift_std=math.sqrt(drift_variance),
        wind_drift_scatter=scatter,
        x_wind_drift=("time", mean_drift.real),
        y_wind_drift=("time", mean_drift.imag),
    )


def _kind_of(part: Parts) -> int:
    """Return a part's value of `part_kind`."""
    if isinstance(part, Eddies):
        return LASTING if part.lasting else PASSING
    assert isinstance(part, Oscillations)
    if part.inertial:
        return INERTIAL
    is_uniform_flow = part.frequency == 0 and not part.length.isfinite()
    return PASSING if is_uniform_flow else TIDAL


def _part_statistics(part: Parts) -> dict[str, float]:
    """Return one part's values, under the names that follow `part_` in a map."""
    entry = describe_part(part)
    frequency = float(part.frequency) if isinstance(part, Oscillations) else 0.0
    return {
        "kind": _kind_of(part),
        "length": float(part.length),
        "std": entry["std"],
        "memory": float(part.memory),
        "onset": 0.0 if part.onset is None else float(part.onset),
        "divergent_share": entry.get("divergent_share", 0.0),
        "elongation": entry.get("elongation", 1.0),
        "direction": entry.get("direction", 0.0),
        "frequency": frequency,
    }
