"""All that a map holds besides its fields."""

import math

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchlda.geo.grid import Grid
from torchlda.inference.statistics import Statistics, wind_drift
from torchlda.mapping.fields import Solution
from torchlda.mapping.problem import Problem
from torchlda.mapping.spectrum import energy_spectrum
from torchlda.mapping.survey import Survey
from torchlda.stored.maps import describe

# By whether the tracks are of ice, and whether wind drift is taken out.
TITLES = {
    (False, False): "Current that carried the drifters, wind drift included",
    (False, True): "Ocean current, with the drifters' wind drift taken out",
    (True, False): "Drift of sea ice",
    (True, True): "Ocean current under sea ice, with the ice's wind drift taken out",
}


def frame(survey: Survey, grid: Grid, ice: bool) -> xr.Dataset:
    """The map's coordinates and attributes."""
    coordinates = survey.plane.coordinates(grid.x.numpy(), grid.y.numpy())
    windy = bool(survey.data.wind.any())
    attributes: dict[str, object] = {
        "title": TITLES[ice, windy],
        "maps": "ice drift" if ice and not windy else "ocean current",
    }
    attributes |= {"time_step_seconds": survey.clock.dt, **survey.plane.attributes}
    empty = xr.Dataset(coords={"time": survey.clock.middles(survey.steps.numpy()), **coordinates}, attrs=attributes)
    return describe(empty, survey.plane.crs)


class Findings:
    """The fitted statistics, and what the tiles find, averaged by their velocities."""

    def __init__(self, survey: Survey, statistics: Statistics) -> None:
        self.survey, self.statistics, self.scales, self.slip = survey, statistics, statistics.scales, statistics.slip
        self.count, self.sums = 0, dict[str, torch.Tensor]()

    def add(self, problem: Problem, solution: Solution) -> None:
        """Take in one tile."""
        found = energy_spectrum(problem.kalman.flow.cpu(), solution.power, self.scales)
        found |= {"resolution": torch.tensor(problem.resolution), "rotation_gain": torch.tensor(solution.gain)}
        self.sums = {name: self.sums.get(name, 0) + len(problem.data) * x.double() for name, x in found.items()}
        self.count += len(problem.data)

    def dataset(self) -> xr.Dataset:
        """Once every tile is in."""
        scales, slip, data, wider = self.scales, self.slip, self.survey.data, self.statistics.widening
        own = wider * self.statistics.fewness
        blown = wind_drift(slip, data.wind).square().mean()
        values = {name: total / self.count for name, total in self.sums.items()} | {
            "slip_std": (own * (slip.variance + slip.white + data.error.median()) + blown).sqrt(),
            "slip_lasting_std": (own * slip.variance).sqrt(),
            "slip_memory": slip.memory,
            "slip_noise_std": (own * slip.noise).sqrt(),
            "fix_std": (own * slip.fix).sqrt() * self.survey.clock.dt,
            "prior_std": (wider * scales.variance.sum()).sqrt(),
            "widening": torch.tensor(wider),
            "speed_share": torch.tensor(self.statistics.speed_share),
            "part_kind": scales.kind.to(torch.int8),
            "part_length": scales.length,
            "part_std": (wider * scales.variance).sqrt(),
            "part_memory": scales.memory,
            "part_divergent_share": scales.divergent,
            "part_elongation": scales.elongation.norm(dim=0).asinh().exp(),
            "part_direction": (scales.elongation[1].atan2(scales.elongation[0]) / 2).rad2deg(),
            "part_frequency": scales.frequency,
        }
        if not data.rotation.isfinite().any():
            del values["rotation_gain"]
        axes = {name: ["part" if name.startswith("part") else "wavenumber"] * x.ndim for name, x in values.items()}
        dataset = xr.Dataset({name: (axes[name], x.numpy()) for name, x in values.items()})
        return dataset.assign(self._wind(float(blown)) if data.wind.any() else {})

    def _wind(self, variance: float) -> dict[str, object]:
        """The fitted rule, and the drift that it gives at each time, averaged over the drifters."""
        survey, windage = self.survey, complex(*self.slip.windage.tolist())
        drift = windage * torch.view_as_complex(survey.data.wind).numpy()
        means = pd.Series(drift).groupby(survey.data.step.numpy()).mean()
        series = np.interp(survey.steps.numpy(), means.index, means)
        return {
            "windage": abs(windage),
            "windage_angle": -math.degrees(np.angle(windage)),
            "wind_drift_std": math.sqrt(variance),
            "wind_drift_scatter": np.std(drift - means[survey.data.step.numpy()].to_numpy()) / math.sqrt(2),
            "x_wind_drift": ("time", series.real),
            "y_wind_drift": ("time", series.imag),
        }
