"""Drifters in a made-up sea, whose current is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlda.bases.families import IncompressibleBasis
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import OrnsteinUhlenbeck
from torchlda.geo.plane import Plane
from torchlda.particles.simulator import simulate
from torchlda.particles.tracers import Tracers

HOUR, DAY = 3600.0, 86400.0
SIDE, RELEASE = 240e3, 70e3  # of the periodic sea, and of the square in which drifters start, in metres
STEPS_PER_HOUR = 12


@dataclass(frozen=True)
class SyntheticSea:
    """Hourly `fixes` of drifters among eddies some 60 km apart, and the flow that carried them."""

    fixes: pd.DataFrame
    plane: Plane
    flow: LinearFlow
    coefficients: Tensor
    centre: tuple[float, float]

    @staticmethod
    def make(
        drifters: int = 40, hours: int = 72, lon: float = -40.0, lat: float = 35.0, seed: int = 0
    ) -> "SyntheticSea":
        """Release `drifters` around `lon` and `lat`."""
        basis, generator = IncompressibleBasis(10, SIDE).double(), torch.Generator().manual_seed(seed)
        k = basis.wavenumbers.double().norm(dim=-1) / 4
        variance, damping = k / (1 + k**6), (1 + k) / (8 * DAY)
        noise = (2 * damping * 0.2**2 * variance / variance.sum()).sqrt()
        flow = LinearFlow(basis, OrnsteinUhlenbeck(basis.modes, damping, noise))
        start = RELEASE * (torch.rand(drifters, 2, generator=generator, dtype=torch.float64) - 0.5)
        tracers = Tracers(drifters, 0.02 * HOUR**0.5).double()
        steps, dt = hours * STEPS_PER_HOUR, HOUR / STEPS_PER_HOUR
        twin = simulate(flow, tracers, steps=steps, dt=dt, generator=generator, positions=start)

        plane = Plane.around(np.array([lon]), np.array([lat]))
        track = torch.cat([start[None], twin.observations.displacement]).cumsum(0)[::STEPS_PER_HOUR].numpy()
        lons, lats = plane.locate(*(track + plane.project(np.array(lon), np.array(lat))).reshape(-1, 2).T)
        times = pd.date_range("2024-05-01", periods=hours + 1, freq="h")
        rows = pd.MultiIndex.from_product([times, [f"D{i:02}" for i in range(drifters)]], names=["time", "id"])
        fixes = rows.to_frame(index=False).assign(lon=lons, lat=lats).sort_values(["id", "time"])
        return SyntheticSea(fixes[["id", "time", "lon", "lat"]], plane, flow, twin.states, (lon, lat))

    def velocity(self, points: pd.DataFrame) -> np.ndarray:
        """The true eastward and northward current, `[N, 2]`, at `points` with time, lon and lat."""
        velocity = self.flow.velocity(*self._located(points))
        turned = torch.view_as_complex(velocity[:, 0]).numpy() / self.plane.east(points.lon.to_numpy())
        return np.stack([turned.real, turned.imag], -1)

    def vorticity(self, points: pd.DataFrame) -> np.ndarray:
        """The true vorticity, `[N]`."""
        return self.flow.basis.vorticity(*self._located(points))[:, 0].numpy()

    def _located(self, points: pd.DataFrame) -> tuple[Tensor, Tensor]:
        """The modes at each point's time, and its place in the sea."""
        hours = (points.time - self.fixes.time.min()).dt.total_seconds().to_numpy() / HOUR
        places = self.plane.project(points.lon.to_numpy(), points.lat.to_numpy()) - self.plane.project(
            *np.array(self.centre)
        )
        return self.coefficients[np.round(hours * STEPS_PER_HOUR).astype(int)], torch.tensor(places)[:, None]
