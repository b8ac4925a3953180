"""Drifters in a made-up sea, whose current is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlda.bases.families import IncompressibleBasis
from torchlda.core.units import DAY, HOUR
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import OrnsteinUhlenbeck
from torchlda.geo.plane import Plane
from torchlda.particles.simulator import simulate
from torchlda.particles.tracers import Tracers

START = "2024-05-01"
SIDE = 240e3  # metres, of the periodic sea
RELEASE = 70e3  # metres, of the square in which the drifters start
HIGHEST_WAVENUMBER = 10  # waves across the sea
TYPICAL_WAVENUMBER = 4  # so the eddies are some 60 km apart
SPEED = 0.2  # m/s, the standard deviation of one component of the current
LONGEST_MEMORY = 8 * DAY
SLIP = 0.02  # m/s, the error of a drifter's velocity over an hour
STEPS_PER_HOUR = 12


@dataclass(frozen=True)
class SyntheticSea:
    """Hourly fixes of made-up drifters, and the flow that carried them.

    Attributes:
        fixes: A table with the columns `id`, `time`, `lon` and `lat`.
        plane: The projection on which the sea is a square.
        flow: The model of the current.
        coefficients: Its true modes at every step of the simulation, `[T, M]`.
        centre: The longitude and latitude of the sea's origin.
    """

    fixes: pd.DataFrame
    plane: Plane
    flow: LinearFlow
    coefficients: Tensor
    centre: tuple[float, float]

    @staticmethod
    def make(
        drifters: int = 40, hours: int = 72, lon: float = -40.0, lat: float = 35.0, seed: int = 0
    ) -> "SyntheticSea":
        """Release `drifters` around `lon` and `lat`, and follow them for some `hours`."""
        flow = _eddying_flow()
        generator = torch.Generator().manual_seed(seed)
        start = RELEASE * (torch.rand(drifters, 2, generator=generator, dtype=torch.float64) - 0.5)
        twin = simulate(
            flow,
            Tracers(drifters, SLIP * HOUR**0.5).double(),
            steps=hours * STEPS_PER_HOUR,
            dt=HOUR / STEPS_PER_HOUR,
            generator=generator,
            positions=start,
        )

        # Summing the displacements gives tracks that do not wrap round the periodic sea.
        tracks = torch.cat([start[None], twin.observations.displacement]).cumsum(0)
        plane = Plane.around(np.array([lon]), np.array([lat]))
        places = tracks[::STEPS_PER_HOUR].numpy() + plane.project(np.array(lon), np.array(lat))
        lons, lats = plane.locate(*places.reshape(-1, 2).T)

        times = pd.date_range(START, periods=hours + 1, freq="h")
        names = [f"D{number:02}" for number in range(drifters)]
        rows = pd.MultiIndex.from_product([times, names], names=["time", "id"])
        fixes = rows.to_frame(index=False).assign(lon=lons, lat=lats).sort_values(["id", "time"])
        fixes = fixes[["id", "time", "lon", "lat"]]
        return SyntheticSea(fixes, plane, flow, twin.states, (lon, lat))

    def velocity(self, points: pd.DataFrame) -> np.ndarray:
        """Return the true eastward and northward current, `[N, 2]`, at points like the `fixes`."""
        on_plane = torch.view_as_complex(self.flow.velocity(*self._located(points))[:, 0])
        turned = on_plane.numpy() / self.plane.east(points.lon.to_numpy())
        return np.stack([turned.real, turned.imag], -1)

    def vorticity(self, points: pd.DataFrame) -> np.ndarray:
        """Return the true vorticity, `[N]`, at points like the `fixes`."""
        return self.flow.basis.vorticity(*self._located(points))[:, 0].numpy()

    def _located(self, points: pd.DataFrame) -> tuple[Tensor, Tensor]:
        """Return the modes at each point's time, and the point's place in the sea."""
        hours = (points.time - self.fixes.time.min()).dt.total_seconds().to_numpy() / HOUR
        steps = np.round(hours * STEPS_PER_HOUR).astype(int)
        origin = self.plane.project(*np.array(self.centre))
        places = self.plane.project(points.lon.to_numpy(), points.lat.to_numpy()) - origin
        return self.coefficients[steps], torch.tensor(places)[:, None]


def _eddying_flow() -> LinearFlow:
    """Return a flow whose spectrum peaks at one size of eddies. Smaller ones fade sooner."""
    basis = IncompressibleBasis(HIGHEST_WAVENUMBER, SIDE).double()
    wavenumber = basis.wavenumbers.double().norm(dim=-1) / TYPICAL_WAVENUMBER
    spectrum = wavenumber / (1 + wavenumber**6)
    damping = (1 + wavenumber) / LONGEST_MEMORY
    noise = (2 * damping * SPEED**2 * spectrum / spectrum.sum()).sqrt()
    return LinearFlow(basis, OrnsteinUhlenbeck(basis.modes, damping, noise))
