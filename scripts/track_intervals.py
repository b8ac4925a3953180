"""Measure how often the 90 % intervals of the tracks' statistics hold the true values.

    python scripts/track_intervals.py

Each drifter's velocity is a Markov process. A share of its variance is common to all the drifters,
as that of an inertial oscillation under one storm is. It takes about a minute.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import torchlda as lda
from torchlda.core.units import DAY, HOUR
from torchlda.geo.plane import Flat
from torchlda.products.diagnostics.paths.tracks.fixes import DrifterFixes, as_pairs
from torchlda.products.diagnostics.paths.tracks.report import CutTracks, TrackChoices
from torchlda.products.drift.noise import normal_pairs

TRIALS = 100
SPEED = 0.1  # m/s, the standard deviation of each component
KEPT = np.exp(-1 / 3)  # the velocity's correlation from one hour to the next
HOURS = 32  # in a stretch
LAG = 8  # hours, at which the diffusivity is judged
FRAME = lda.Frame(Flat(0.0, 0.0), pd.Timestamp("2024-05-01"))
APART = 1e6  # metres from one pair's launch to the next
# Each case has a number of drifters, a number of stretches in the record, and a common share.
CASES = [(1, 8, 0.0), (20, 4, 0.0), (20, 4, 0.8), (20, 16, 0.8), (20, 2, 0.8)]


def markov(random: np.random.Generator, count: int, steps: int) -> np.ndarray:
    noise = np.sqrt(1 - KEPT**2) * normal_pairs(random, (count, steps))
    return SPEED * lfilter([1], [1, -KEPT], noise, zi=KEPT * normal_pairs(random, (count, 1)))[0]


def statistics(velocity: np.ndarray, random: np.random.Generator) -> xr.Dataset:
    """Return the statistics of drifters with this hourly `velocity`, launched two by two."""
    drifter, hour = np.indices(velocity.shape).reshape(2, -1)
    middle = APART * (drifter // 2) + HOUR * (velocity.cumsum(-1) - velocity / 2).ravel()
    values = as_pairs(velocity.ravel())
    probes = lda.Probes(as_pairs(middle), HOUR * (hour + 0.5))
    duration = np.full(len(hour), float(HOUR))
    legs = lda.PointObservations(probes, values, 0 * values, drifter, duration, frame=FRAME)
    choices = TrackChoices(HOURS, separation=1e-3)
    return xr.merge(
        CutTracks(DrifterFixes.of(legs, HOUR), choices, random).observed(), join="outer"
    )


def held(result: xr.Dataset, common: float) -> dict[str, float]:
    """Return the share of each statistic's intervals that hold the truth."""
    turn = np.exp(2j * np.pi * result.frequency * HOUR / DAY)
    covariance = SPEED**2 * KEPT ** np.arange(LAG + 1)
    lags = abs(np.subtract.outer(np.arange(HOURS), np.arange(HOURS)))
    truths = {
        # The lowest frequency is left out, since each stretch loses its mean.
        "spectrum": (2 * SPEED**2 * HOUR / DAY * (1 - KEPT**2) / abs(1 - KEPT * turn) ** 2)[1:],
        "diffusivity": HOUR * (covariance.sum() - covariance[[0, -1]].mean()),
        "dispersion": 4 * (1 - common) * (SPEED * HOUR) ** 2 * (KEPT**lags).sum(),
    }
    where = {"diffusivity": {"axis": "mean", "lag": LAG}, "dispersion": {"lag": HOURS}}
    shares = {}
    for name in truths.keys() & result.keys():
        own = result.sel(where.get(name, {}))
        is_held = (own[f"{name}_low"] <= truths[name]) & (truths[name] <= own[f"{name}_high"])
        shares[name] = float(is_held.mean())
    return shares


def main() -> None:
    random = np.random.default_rng(0)
    rows = {}
    for drifters, stretches, common in CASES:
        trials = []
        for _ in range(TRIALS):
            shared, *own = markov(random, 1 + drifters, stretches * HOURS)
            velocity = np.sqrt(common) * shared + np.sqrt(1 - common) * np.stack(own)
            trials.append(held(statistics(velocity, random), common))
        rows[drifters, stretches, common] = pd.DataFrame(trials).mean()
    table = pd.DataFrame(rows).T.rename_axis(["drifters", "stretches", "common"])
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
