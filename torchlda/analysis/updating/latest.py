"""Mapping only the latest times of a long record, from a number of observations that does not grow.

A new fix changes the whole posterior a little, and the last few hours a lot. So those hours are
mapped again, and the earlier times of the map are left as they are. The hours are kriged from all
their own observations, and from a fixed number of older ones that show the tides and the lasting
eddies. Their error bars are those of that smaller set, so they still hold.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchlda.analysis.analysis import Analysis
from torchlda.filters.posterior import FieldPosterior
from torchlda.geo.grid import Grid
from torchlda.geo.plane import Flat, Mercator, Plane
from torchlda.kriging.neighbours import Neighbourhoods
from torchlda.kriging.tiles import krige

REMAPPED_STEPS = 2  # before the first new observation
LEAD_IN_STEPS = 6  # before those, whose observations are all used too
OLDER_OBSERVATIONS = 800


@dataclass(frozen=True, eq=False, repr=False)
class LatestAnalysis(Analysis):
    """An analysis that is solved only for the times from `since` on."""

    since: float = 0.0

    @staticmethod
    def of(analysis: Analysis, first_change: float, neighbours: int) -> "LatestAnalysis":
        """Return the part of an analysis that observations from a time on have changed most.

        Each variance is to come from as many `neighbours` as in the rest of the map.
        """
        survey = analysis.survey
        since = first_change - REMAPPED_STEPS * survey.step
        settings = analysis.settings.changed(
            least_neighbours=neighbours, most_neighbours=neighbours
        )
        return LatestAnalysis(survey, analysis.prior, settings, analysis.device, since=since)

    @property
    def times(self) -> Tensor:
        """Those of the map's times that it is for."""
        return self.survey.times[self.survey.times >= self.since]

    @property
    def is_recent(self) -> Tensor:
        """Whether each observation is among those that are all used, `[N]`."""
        return self.observations.probes.time >= self.since - LEAD_IN_STEPS * self.survey.step

    @cached_property
    def posterior(self) -> FieldPosterior:
        """The correction from kriging the recent observations, and the older that matter most."""
        evidence = self.model.evidence
        recent = np.flatnonzero(self.is_recent)
        index = Neighbourhoods(self.model.kernel, evidence.probes)
        older = index.nearest(
            index.box_of(recent), OLDER_OBSERVATIONS, among=np.flatnonzero(~self.is_recent)
        )
        used = evidence[torch.from_numpy(np.union1d(older, recent))].to(self.device)
        kernel, errors = self.model.kernel.to(self.device), self.model.errors.to(self.device)
        return krige(kernel, errors, used, self.settings)


def grid_of(skeleton: xr.Dataset, plane: Plane) -> Grid:
    """Return the grid of an earlier map on a `plane`. A polar one must be that map's own."""
    if isinstance(plane, Mercator):
        lon, lat = skeleton.lon.values, skeleton.lat.values
        x = plane.project(lon, np.zeros_like(lon))[:, 0]
        y = plane.project(np.full_like(lat, plane.lon), lat)[:, 1]
        return Grid(torch.tensor(x), torch.tensor(y))
    origin_x, origin_y = plane.centre if isinstance(plane, Flat) else (0.0, 0.0)
    return Grid(
        torch.tensor(skeleton.x.values - origin_x), torch.tensor(skeleton.y.values - origin_y)
    )
