"""What a drift needs of a current, and how an analysis provides it."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.gridding.summary import drifter_statistics
from torchlda.data.points import Probes
from torchlda.geo.earth import EQUATORIAL_PROJECTION
from torchlda.geo.plane import Flat, Polar
from torchlda.products.drift.slip import Timeline

# Gives the current `u + iv` in each member, from the longitudes and latitudes `[members, starts]`
# and the time.
Currents = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
LAST_LATITUDE = 89.999  # Mercator's projection never reaches a pole
EDGE = 1.0  # metres. A start on the map's edge may be rounded to just outside it.


class Water(Protocol):
    """A current with its uncertainty.

    Places are in degrees, even for a plain x and y, which `EQUATORIAL_PROJECTION` converts.

    Attributes:
        epoch: The date of time zero.
        timeline: The times that were mapped.
        statistics: The variables that describe the drifters' slip and wind drift.
        origin: The middle of a plain x and y, or None for places on the Earth.
    """

    epoch: pd.Timestamp
    timeline: Timeline
    statistics: xr.Dataset
    origin: np.ndarray | None

    def outside(self, lon: np.ndarray, lat: np.ndarray) -> str | None:
        """If any place is outside the map, return a clause that says where the map is."""

    def east(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return the direction of east on the map's axes, as `x + iy`."""

    def draw(self, members: int, random: np.random.Generator) -> Currents:
        """Draw a current for each member."""


def describe_span(names: tuple[str, str], low: np.ndarray, high: np.ndarray) -> str:
    """Return the clause for a map between two corners, on axes with these `names`."""
    spans = (
        f"{name} {first:g} to {last:g}" for name, first, last in zip(names, low, high, strict=True)
    )
    return f"which spans {' and '.join(spans)}, in {'degrees' if 'lon' in names else 'metres'}"


class SampledWater:
    """The `Water` of an analysis, whose members are true samples of its posterior.

    If the analysis came from a map, the drifters' slip is read from the map, since a user may have
    changed it there.
    """

    def __init__(self, analysis: Analysis, currents: xr.Dataset | None = None) -> None:
        self.analysis = analysis
        self.frame = analysis.frame
        self.epoch = self.frame.epoch
        self.timeline = Timeline(analysis.survey.times.numpy(), analysis.survey.step)
        self.statistics = drifter_statistics(analysis.survey, analysis.prior)
        if currents is not None:
            scalars = [name for name, values in self.statistics.items() if values.ndim == 0]
            in_map = [name for name in scalars if name in currents]
            self.statistics = self.statistics.assign(currents[in_map])
        plane = self.frame.plane
        self.origin = np.array(plane.centre) if isinstance(plane, Flat) else None

    def _position(self, lon: np.ndarray, lat: np.ndarray) -> torch.Tensor:
        """Return places in degrees as positions `[..., 2]` on the analysis's plane."""
        if self.origin is not None:
            return torch.tensor(np.stack(EQUATORIAL_PROJECTION(lon, lat), -1))
        is_polar = isinstance(self.frame.plane, Polar)
        return self.frame.project(lon, lat if is_polar else lat.clip(-LAST_LATITUDE, LAST_LATITUDE))

    def outside(self, lon: np.ndarray, lat: np.ndarray) -> str | None:
        domain = self.analysis.domain
        position = self._position(lon, lat)
        if (position - position.clamp(*domain.box)).abs().max() < EDGE:
            return None
        if isinstance(self.frame.plane, Polar):
            middle_lon, middle_lat = self.frame.locate(domain.box.mean(0))
            return f"whose middle is at {middle_lon:.2f},{middle_lat:.2f}"
        names = ("lon", "lat") if self.origin is None else ("x", "y")
        return describe_span(names, *np.transpose(self.frame.locate(domain.box)))

    def east(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        return self.frame.plane.east(lon)

    def draw(self, members: int, random: np.random.Generator) -> Currents:
        """Draw a sample of the posterior for each member, as velocities east and north."""
        seed = int(random.integers(2**62))
        draws = self.analysis.draw(members, torch.Generator().manual_seed(seed))

        def currents(lon: np.ndarray, lat: np.ndarray, time: float) -> np.ndarray:
            probes = Probes.at(self._position(lon, lat).flatten(0, 1), time, "velocity")
            member = torch.arange(members).repeat_interleave(lon.shape[1])
            u, v = draws(probes, member).mT.numpy(force=True).reshape(2, *lon.shape)
            return (u + 1j * v) / self.east(lon, lat)  # from the plane's axes to the Earth's

        return currents
