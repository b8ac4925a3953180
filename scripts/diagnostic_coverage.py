"""How often the diagnostics' 90 % intervals hold the truth, in twin experiments.

    python scripts/diagnostic_coverage.py [--twins 50] [--prior fitted|true]

Each twin draws a current of eddies and a tide, lets it carry some drifters, and maps their tracks.
The true value of each diagnostic is computed here, from that current and without the package's
diagnostics.
"""

import argparse
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
import xarray as xr

import torchlda as lda
from torchlda.core.units import HOUR
from torchlda.flows.fields import RandomFields
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Eddies, Oscillations

KM = 1e3
START = pd.Timestamp("2024-05-01")
DRIFTERS = 25
HOURS = 48
SIDE = 40 * KM  # of the square in which the drifters start
SCALE = 8.0  # km, of the strain
STEPS_PER_HOUR = 3  # by which the drifters are moved
TIDAL_HOURS = np.array([12.4206012, 23.9344696, 6.2103006])  # M2, K1 and M4
SLIP = lda.Slip(variance=0.01**2, memory=6 * HOUR, noise=0.005**2, fix=20.0**2)


def _values(*numbers: float) -> torch.Tensor:
    return torch.tensor(numbers, dtype=torch.float64)


KERNEL = MultiscaleKernel(
    [
        Eddies(
            length=KM * _values(5, 15),
            variance=_values(0.06, 0.08) ** 2,
            memory=HOUR * _values(24, 120),
            divergent=_values(0.1, 0.02),
            elongation=_values(0, 0),
        ),
        Oscillations(
            length=KM * _values(40, 40),
            variance=_values(0.06, 0.1) ** 2,
            memory=HOUR * _values(300, 300),
            frequency=math.tau / (HOUR * TIDAL_HOURS[0]) * _values(1, -1),
            inertial=_values(0, 0).bool(),
        ),
    ]
)


@dataclass(frozen=True)
class Twin:
    """One true current."""

    draw: RandomFields

    def velocity(self, place: np.ndarray, hours: np.ndarray | float) -> np.ndarray:
        """Return `u + iv` at places `x + iy` and times that broadcast together."""
        place, hours = np.broadcast_arrays(place, hours)
        points = np.stack([place.real.ravel(), place.imag.ravel()], -1)
        u, v = self.draw(lda.Probes.at(points, HOUR * hours.ravel(), "velocity"))[0].double().mT
        return (u + 1j * v).numpy().reshape(place.shape)

    def fixes(self, random: np.random.Generator, hours: int) -> pd.DataFrame:
        """Return the hourly fixes of drifters that slip and err as `SLIP` says."""

        def noise(variance: torch.Tensor | float) -> np.ndarray:
            return math.sqrt(variance) * (random.normal(size=(DRIFTERS, 2)) @ [1, 1j])

        place = random.uniform(0, SIDE, (DRIFTERS, 2)) @ [1, 1j]
        slip = noise(SLIP.variance)
        kept = math.exp(-HOUR / SLIP.memory)
        dt = HOUR / STEPS_PER_HOUR
        tables = []
        for hour in range(hours + 1):
            fix = place + noise(SLIP.fix)
            time = START + pd.Timedelta(hours=hour)
            columns = {"id": range(DRIFTERS), "time": time, "x_m": fix.real, "y_m": fix.imag}
            tables.append(pd.DataFrame(columns))
            slip = kept * slip + noise((1 - kept**2) * SLIP.variance)
            own = slip + noise(SLIP.noise)
            for now in hour + np.arange(STEPS_PER_HOUR) / STEPS_PER_HOUR:  # the midpoint rule
                middle = place + dt / 2 * (self.velocity(place, now) + own)
                place = place + dt * (self.velocity(middle, now + dt / 2 / HOUR) + own)
        return pd.concat(tables)

    def transport(self, start: complex, end: complex, hours: np.ndarray) -> np.ndarray:
        """Return the transport to the right of a line, by Gauss and Legendre's rule."""
        nodes, weights = np.polynomial.legendre.leggauss(16)
        velocity = self.velocity(start + (end - start) * (nodes + 1) / 2, hours[:, None])
        return (velocity.conj() * (end - start)).imag @ weights / 2

    def strain(self, place: np.ndarray, hours: float) -> np.ndarray:
        """Return the strain under a Gaussian weight, by parts and Gauss and Hermite's rule."""
        std = KM * SCALE / math.sqrt(8 * math.log(2))
        nodes, weights = np.polynomial.hermite_e.hermegauss(7)
        offset = np.add.outer(nodes, 1j * nodes).ravel()
        weight = np.outer(weights, weights).ravel() / math.tau
        return (
            np.abs(self.velocity(place[..., None] + std * offset, hours) @ (weight * offset)) / std
        )

    def semi_axes(self, place: np.ndarray, hours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the axes of M2, from a fit of the three tides and a parabola to `u` and to `v`."""
        angle = math.tau * hours[:, None] / TIDAL_HOURS
        design = np.c_[np.cos(angle), np.sin(angle), np.vander(hours / hours[-1], 3)]
        fitted = np.linalg.lstsq(design, self.velocity(place, hours[:, None]))[0]
        of_cos, of_sin = fitted[[0, len(TIDAL_HOURS)]]
        matrices = np.array([[of_cos.real, of_sin.real], [of_cos.imag, of_sin.imag]]).T
        major, minor = np.linalg.svd(matrices, compute_uv=False).T
        return major, minor * np.sign(np.linalg.det(matrices))


def trial(seed: int, is_fitted: bool) -> Iterator[tuple[str, float]]:
    """Yield the name of each quantity, and the share of one twin's truths that are held."""
    twin = Twin(KERNEL.sample(1, torch.Generator().manual_seed(seed)))
    fixes = twin.fixes(np.random.default_rng(seed), HOURS)
    prior = None if is_fitted else lda.MapPrior(KERNEL, SLIP)
    analysis = lda.assimilate(lda.read_tracks(fixes), prior=prior)
    # The seed differs from the truth's, or the first sample would be drawn from the truth itself.
    diagnostics = lda.CurrentDiagnostics(analysis, seed=10**6 + seed)

    def held(result: xr.Dataset, name: str, truth: np.ndarray) -> float:
        return float(((result[f"{name}_low"] <= truth) & (truth <= result[f"{name}_high"])).mean())

    def hours_of(result: xr.Dataset) -> np.ndarray:
        return ((pd.DatetimeIndex(result.time) - START) / pd.Timedelta(hours=1)).to_numpy()

    sites = SIDE * np.array([0.25 + 0.25j, 0.75 + 0.25j, 0.75 + 0.75j, 0.25 + 0.75j])
    pairs = np.c_[sites.real, sites.imag]
    for side in range(len(sites)):
        result = diagnostics.transport(pairs[[side - 1, side]])
        hours = hours_of(result)
        truth = twin.transport(sites[side - 1], sites[side], hours)
        yield "transport at one time", held(result, "transport", truth)
        yield (
            "mean transport",
            held(result, "mean_transport", np.trapezoid(truth) / (len(truth) - 1)),
        )

    times = [START + pd.Timedelta(hours=hour) for hour in (12, 24, 36)]
    fields = diagnostics.kinematics(times, region=(0, SIDE, 0, SIDE), scale=SCALE)
    fields = fields.isel(x=slice(1, None, 4), y=slice(1, None, 4))
    places = fields.x.values + 1j * fields.y.values[:, None]
    truth = np.array([twin.strain(places, hour) for hour in hours_of(fields)])
    yield "strain", held(fields, "strain", truth)

    ellipses = diagnostics.tidal_ellipses(pairs).sel(constituent="M2")
    major, minor = twin.semi_axes(sites, hours)
    yield "semi-major axis", held(ellipses, "semi_major", major)
    yield "semi-minor axis", held(ellipses, "semi_minor", minor)


def coverage(twins: int, is_fitted: bool) -> pd.DataFrame:
    """Return the share of each quantity's truths that are held, and its standard error."""
    rows = [(seed, *each) for seed in range(twins) for each in trial(seed, is_fitted)]
    table = pd.DataFrame(rows, columns=["twin", "quantity", "held"])
    by_twin = table.pivot_table("held", "twin", "quantity", sort=False)
    return pd.DataFrame({"held": by_twin.mean(), "standard error": by_twin.sem()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--twins", type=int, default=50)
    parser.add_argument("--prior", choices=["fitted", "true"], default="fitted")
    options = parser.parse_args()
    print(coverage(options.twins, options.prior == "fitted").round(3))
