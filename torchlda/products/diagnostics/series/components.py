"""The current at some sites as a sum of its slow, tidal, inertial and wind-driven parts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from torchlda.analysis.model import along_shore
from torchlda.analysis.survey import Survey
from torchlda.core.units import METRES_PER_KM
from torchlda.data.points import Probes
from torchlda.priors.wind import WindDrift
from torchlda.products.diagnostics import results
from torchlda.products.diagnostics.samples import CurrentSamples, Sampled
from torchlda.products.diagnostics.series import inertial
from torchlda.products.diagnostics.series.harmonics import HarmonicFit
from torchlda.products.diagnostics.series.sites import as_complex, series_on_earth, sites_of
from torchlda.products.diagnostics.times import is_near, notes_on_period, period_attributes

# The error of a factor that no data have tested, as a share of the wind's speed.
USUAL_WIND_DRIFT = 0.01
SAME_WIND = 50 * METRES_PER_KM  # Drifters within about this far of a site count alike for its wind.
NO_WIND = "The map has no wind, so the other parts include whatever the wind drove."
WIND_AT_DRIFTERS = (
    "The wind-driven part follows the wind at the nearest drifters, and is zero outside their "
    "record. The map leaves that part out, so the parts add up to the map's current plus it."
)


@dataclass(frozen=True)
class WindDriven:
    """The current that is the wind of a `survey` times the factor of a `drift`."""

    survey: Survey
    drift: WindDrift

    @property
    def is_in_map(self) -> bool:
        """Whether the map's current includes it, as it does with a gridded wind."""
        return self.survey.wind is not None

    def at(self, position: Tensor, times: Tensor, draws: int, seed: int) -> Sampled:
        """Return its `u + iv` on the Earth, `[..., T, P]`. Its error is that of the factor."""
        wind = self._wind(position, times) / self.survey.domain.frame.east(position)
        # NumPy's stream is unrelated to that of PyTorch, which drew the current from this seed.
        normal = as_complex(torch.tensor(np.random.default_rng(seed).normal(size=(draws, 1, 1, 2))))
        mean = self.drift.factor * wind[None]
        return Sampled(mean, self.drift.std * normal * wind, USUAL_WIND_DRIFT * normal * wind)

    def _wind(self, position: Tensor, times: Tensor) -> Tensor:
        """Return the wind on the plane, `[T, P]`."""
        survey = self.survey
        if survey.wind is not None:
            wind = along_shore(survey.wind, survey)(Probes.of_series(position, times))
            return as_complex(wind).view(len(times), -1)
        return torch.stack([self._wind_of_drifters(site, times) for site in position], -1)

    def _wind_of_drifters(self, site: Tensor, times: Tensor) -> Tensor:
        """Return the drifters' mean wind `[T]`, weighted by the inverse square of their distance.

        It is interpolated between their reports, but not through a silence that the map skips.
        """
        survey = self.survey
        assert survey.observations.wind is not None
        probes = survey.observations.probes
        weight = 1 / ((probes.position - site).square().sum(-1) + SAME_WIND**2)
        step_index = ((probes.time - times[0]) / survey.step).round().numpy()
        wind = as_complex(survey.observations.wind)
        sums = pd.DataFrame({"wind": (weight * wind).numpy(), "weight": weight.numpy()})
        sums = sums.groupby(step_index).sum()
        wanted = ((times - times[0]) / survey.step).numpy()
        at_site = torch.tensor(np.interp(wanted, sums.index, sums.wind / sums.weight))
        is_recorded = (times - times.clamp(*probes.time.aminmax())).abs() <= survey.step
        return at_site * (is_recorded & is_near(times, survey.times, survey.step))


def components(
    samples: CurrentSamples,
    sites: ArrayLike | None,
    times: Tensor,
    wind: WindDriven | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Return each part's velocity through time, and its root-mean-square speed."""
    fit = HarmonicFit(samples, times)
    position = sites_of(samples, sites, times)
    coriolis = samples.frame.coriolis(position)
    notes = [
        *notes_on_period(samples, times),
        *fit.notes,
        *inertial.notes_on_band(coriolis, fit.duration, samples.step),
        *inertial.notes_on_tides(fit, coriolis),
    ]
    rest = series_on_earth(samples, position, times)
    of_wind = {}
    if wind is None:
        notes.append(NO_WIND)
    else:
        of_wind["wind_driven"] = wind.at(position, times, samples.count // 2, seed)
        if wind.is_in_map:
            rest = rest - of_wind["wind_driven"]
        else:
            notes.append(WIND_AT_DRIFTERS)

    slow = rest.map(fit.slow)
    tidal = rest.map(fit.tidal)
    rest = rest - slow - tidal
    is_distinct = inertial.is_distinct(coriolis, fit.duration, samples.step)
    turning = rest.map(lambda series: inertial.inertial_part(series, times, coriolis) * is_distinct)
    parts = {"slow": slow, "tidal": tidal, "inertial": turning, **of_wind, "fast": rest - turning}

    result = xr.concat([_with_errors(part) for part in parts.values()], "part").assign_coords(
        results.time_coordinate(samples, times)
        | results.place_coordinates(samples, position, "site")
        | {"part": ("part", list(parts))}
    )
    attributes = period_attributes(samples, times) | {"tides": " ".join(x.name for x in fit.tides)}
    return results.labelled(result, samples, "components", notes, attributes)


def _with_errors(part: Sampled) -> xr.Dataset:
    """Return the variables of one part, from its `u + iv` `[..., T, P]`."""
    dims = "time", "site"
    speed = part.members.abs().square().mean(1).sqrt()
    return xr.merge(
        [
            results.of_linear("u", part.map(torch.real), dims, "eastward velocity", "m s-1"),
            results.of_linear("v", part.map(torch.imag), dims, "northward velocity", "m s-1"),
            results.with_errors(
                "speed", speed, part.explained(-2), ["site"], "root-mean-square speed", "m s-1"
            ),
        ]
    )
