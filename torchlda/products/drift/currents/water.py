"""What a drift needs of a current, and how an analysis provides it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.gridding.summary import drifter_statistics
from torchlda.data.points import Probes
from torchlda.flows.fields import RandomFields
from torchlda.priors.wind import WindDrift
from torchlda.products.drift.chart import MapChart
from torchlda.products.drift.land.coasts import shore_of_survey
from torchlda.products.drift.land.shore import Shore
from torchlda.products.drift.timeline import Timeline
from torchlda.products.drift.wind.layers import GriddedWind, RecordedWind

# Gives the current `u + iv` in each member, from the longitudes and latitudes `[members, starts]`,
# the time, and a mask of the places where it is needed. Its other values mean nothing.
Currents = Callable[[np.ndarray, np.ndarray, float, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class MappedWind:
    """What a map knows of the wind. Each factor is a drift `u + iv` over the wind's `u + iv`.

    Attributes:
        recorded: The mean wind at the drifters. It is None if they had no wind, and their whole
            drift with the wind is then in the map.
        grid: The gridded wind that the map was made with. The map holds the current that it drives.
        windage: The factor for the drifters' motion through the water.
        wind_driven: The factor for the motion of the water.
        has_drifters: Whether any drifters, which the wind pushes, went into the map.
    """

    recorded: RecordedWind | None = None
    grid: GriddedWind | None = None
    windage: complex = 0j
    wind_driven: complex = 0j
    has_drifters: bool = True


class Water(Protocol):
    """A current with its uncertainty.

    Places are in degrees, even for a plain x and y, as `MapChart` describes.

    Attributes:
        epoch: The date of time zero.
        timeline: The times that were mapped, without those of a forecast.
        statistics: The variables that describe the drifters' slip.
        chart: The map's plane and area.
        shore: The land.
        wind: What is known of the wind.
    """

    epoch: pd.Timestamp
    timeline: Timeline
    statistics: xr.Dataset
    chart: MapChart
    shore: Shore
    wind: MappedWind

    def draw(self, members: int, random: np.random.Generator) -> Currents:
        """Draw a current for each member."""


@dataclass
class KeptWork:
    """The work that later drifts through one analysis can use again.

    Attributes:
        draws: The latest samples of the current, by their count and their seed. Much of their cost
            is in the first evaluation in each part of the map.
    """

    shore: Shore
    statistics: xr.Dataset
    wind: MappedWind
    draws: dict[tuple[int, int], RandomFields]


class SampledWater:
    """The `Water` of an analysis, whose members are true samples of its posterior.

    If the analysis came from a map, the drifters' slip is read from the map, since a user may have
    changed it there.
    """

    def __init__(self, analysis: Analysis, currents: xr.Dataset | None = None) -> None:
        self.analysis = analysis
        self.epoch = analysis.frame.epoch
        survey = analysis.survey
        self.timeline = Timeline(survey.times.numpy(), survey.step).until(survey.span[1])
        self.kept = _kept_with(analysis, self.timeline)
        self.shore = self.kept.shore
        self.chart = self.shore.chart
        self.wind = self.kept.wind
        self.statistics = self.kept.statistics
        if currents is not None:
            scalars = [name for name, values in self.statistics.items() if values.ndim == 0]
            in_map = [name for name in scalars if name in currents]
            self.statistics = self.statistics.assign(currents[in_map])

    def draw(self, members: int, random: np.random.Generator) -> "SampledCurrents":
        """Draw a sample of the posterior for each member."""
        seed = int(random.integers(2**62))
        if (members, seed) not in self.kept.draws:
            self.kept.draws.clear()  # first, so that two sets are never in memory together
            generator = torch.Generator().manual_seed(seed)
            self.kept.draws[members, seed] = self.analysis.draw(members, generator)
        return SampledCurrents(self.kept.draws[members, seed], self.chart)


@dataclass(frozen=True)
class SampledCurrents:
    """The `Currents` of some `draws`, which are on the plane of a `chart`."""

    draws: RandomFields
    chart: MapChart

    def __call__(
        self, lon: np.ndarray, lat: np.ndarray, time: float, is_needed: np.ndarray
    ) -> np.ndarray:
        position = self.chart.position(lon[is_needed], lat[is_needed])
        member, _ = np.nonzero(is_needed)
        probes = Probes.at(torch.tensor(position), time, "velocity")
        x, y = self.draws(probes, torch.tensor(member)).mT.numpy(force=True)
        velocity = np.zeros(lon.shape, complex)
        velocity[is_needed] = x + 1j * y
        return velocity / self.chart.plane.east(lon)  # from the plane's axes to the Earth's


def _kept_with(analysis: Analysis, timeline: Timeline) -> KeptWork:
    """Return the work that is kept with an analysis, as its own cached properties are."""
    attributes = vars(analysis)
    if KeptWork.__name__ not in attributes:
        chart = MapChart(analysis.frame.plane, analysis.domain.box.numpy())
        attributes[KeptWork.__name__] = KeptWork(
            shore_of_survey(analysis.survey, chart),
            drifter_statistics(analysis.survey, analysis.prior),
            _wind_of(analysis, chart, timeline),
            draws={},
        )
    return attributes[KeptWork.__name__]


def _wind_of(analysis: Analysis, chart: MapChart, timeline: Timeline) -> MappedWind:
    """Return what an analysis knows of the wind."""
    survey = analysis.survey
    prior = analysis.prior
    if survey.observations.wind is None:
        return MappedWind(has_drifters=survey.drifters > 0)
    # The wind drift of drifters that move at the wind's own velocity is the wind itself.
    with_the_wind = replace(prior.slip, windage=prior.slip.windage.new_tensor([1.0, 0.0]))
    statistics = drifter_statistics(
        survey, replace(prior, slip=with_the_wind, wind_driven=WindDrift())
    )
    recorded = RecordedWind.of_statistics(statistics, 1, chart, analysis.frame.epoch, timeline)
    if survey.wind is not None:
        probes = survey.observations.probes
        shares = pd.Series(survey.wind.covers(probes).numpy()).groupby(probes.time.numpy()).mean()
        covers_most = np.interp(timeline.times, shares.index, shares) > 1 / 2
        recorded = replace(recorded, is_real=covers_most)
    return MappedWind(
        recorded,
        None if survey.wind is None else GriddedWind(survey.wind, analysis.frame),
        complex(*prior.slip.windage.tolist()) - prior.wind_driven.factor,
        prior.wind_driven.factor,
    )
