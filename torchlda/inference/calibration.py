"""Cheap stochastic models of any spectral flow, from a time series of its modes."""

import math
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from torchlda.bases.lattice import within_radius
from torchlda.core.cache import cached
from torchlda.core.errors import InputError, as_count
from torchlda.core.layout import squared, to_real
from torchlda.flows.densities import fitted
from torchlda.flows.gridded import GriddedFlow
from torchlda.flows.linear import LinearFlow
from torchlda.flows.multiplicative import MultiplicativeFlow, standard_values
from torchlda.flows.recorded import RecordedFlow
from torchlda.flows.running import first_state, trajectory
from torchlda.flows.spectral import SpectralFlow
from torchlda.inference.projection import fit_modes
from torchlda.inference.series import match_statistics

Noise = Literal["additive", "multiplicative"]
RECORDED_REACH = 16  # a record holds at least these wavenumbers, so that smaller models share one cached run
BLOCK = 20  # the states of a run that are in memory whole


def record(
    flow: SpectralFlow | GriddedFlow,
    duration: float,
    interval: float,
    *,
    kmax: float = math.inf,
    skip: float = 0.0,
    runs: int = 1,
    seed: int = 0,
) -> RecordedFlow:
    """Run `flow` freely, and keep its modes with `|k| ≤ kmax` every `interval`. An ocean's run is cached.

    Gridded currents are fitted by incompressible modes and a uniform one. Their `kmax` counts waves along the
    domain's longer side.

    Args:
        skip: Leave out this much at the start of each run.
        runs: Share the `duration` between this many runs, as a batch, and put them end to end.

    >>> import torchlda as lda
    >>> lda.record(lda.TopographicFlow(), duration=2.0, interval=0.1, kmax=2).series.shape
    torch.Size([20, 3])
    """
    if not isinstance(flow, SpectralFlow | GriddedFlow) or flow.batch_shape:
        raise InputError("record needs a spectral or a gridded flow, with no batch of parameters.")
    count, skipped = recorded_times(duration, interval, skip, runs)
    if isinstance(flow, GriddedFlow):
        if runs > 1:
            raise InputError("Gridded currents are one run: runs must be 1.")
        flow.check_run(flow.times, times := interval * torch.arange(skipped, count).double(), torch.zeros(()))
        return RecordedFlow(*fit_modes(flow, times, kmax), interval)
    reach = float(max(kmax, RECORDED_REACH))
    stored = within_radius(flow.basis.wavenumbers, reach)

    def compute() -> Tensor:
        generator, kept = torch.Generator().manual_seed(seed), []
        state = first_state(flow, 0.0, torch.Size([runs]), generator)
        for first in trange(0, count, BLOCK, desc="Recording", leave=False, disable=None):
            states = trajectory(flow, state, interval * np.arange(first, min(first + BLOCK, count) + 1), generator)
            state = states[-1]
            kept.append(states[:-1, :, stored])
        return torch.cat(kept).transpose(0, 1).flatten(0, 1)

    key = {"flow": flow.key, "run": [count, float(interval), reach, int(runs), int(seed), str(flow.domain.dtype)]}
    series = compute() if flow.key is None else cached("record", key, compute).to(stored.device)
    series = series.unflatten(0, (runs, -1))[:, skipped:].flatten(0, 1)
    return RecordedFlow(flow.basis.take(stored), series, interval, runs).truncated(kmax)


def recorded_times(duration: float, interval: float, skip: float, runs: int) -> tuple[int, int]:
    """How many times each run of a record has, and how many of those are skipped."""
    if not (interval > 0 and skip >= 0 and as_count("runs", runs) * (2 * interval + skip) <= duration < math.inf):
        raise InputError("record needs two intervals or more in each run, after what it skips.")
    return round(duration / interval / runs), round(skip / interval)


def calibrate(recorded: RecordedFlow, noise: Noise = "additive") -> LinearFlow | MultiplicativeFlow:
    """Independent modes with the mean, variance and memory of those `recorded`, and if multiplicative their densities.

    These are Propositions 1, 3 and 4 of Chen, Fu and Manucharyan (2021), with the memory fitted as in
    `match_statistics`. Modes with no velocity are left out.

    >>> import torchlda as lda
    >>> wind = lda.record(lda.StochasticWind(), duration=100, interval=0.1, runs=4)
    >>> type(lda.calibrate(wind, "multiplicative")).__name__
    'MultiplicativeFlow'
    """
    if not isinstance(recorded, RecordedFlow) or noise not in get_args(Noise):
        raise InputError(f"calibrate needs a RecordedFlow, which record makes, and a noise from {get_args(Noise)}.")
    seen = recorded.basis.gain.nonzero()[:, 0]
    basis, series = recorded.basis.take(seen), recorded.series[:, seen]
    series = (series.real * (1 + 1j)).where(basis.real, series)  # a real mode's unseen part is like its seen one
    linear = LinearFlow(basis, match_statistics(series, recorded.interval).process())
    if noise == "additive":
        return linear
    samples = to_real(series).cpu().double()
    standard = ((samples - samples.mean(0)) / samples.std(0)).nan_to_num(0, 0, 0)
    return MultiplicativeFlow(linear, standard_values(), fitted(standard_values(), standard))


def lower_layer_factors(recorded: RecordedFlow) -> Tensor:
    """What to multiply each mode of the upper layer by, `[M]`, for the best linear guess of the lower layer's.

    `recorded` is from a `QuasiGeostrophicFlow`. This is the regression in §6.5 of Chen, Fu and Manucharyan (2021).

    >>> import torchlda as lda
    >>> ocean = lda.record(lda.QuasiGeostrophicFlow(points=16, spin_up=0), duration=2, interval=0.5, kmax=1)
    >>> lda.lower_layer_factors(ocean).shape
    torch.Size([2])
    """
    seen = recorded.basis.gain > 0
    if not torch.equal(recorded.basis.wavenumbers[seen], recorded.basis.wavenumbers[~seen]):
        raise InputError("The record has no lower layer: make it from a QuasiGeostrophicFlow.")
    upper, lower = recorded.series[:, seen], recorded.series[:, ~seen]
    return (lower * upper.conj()).sum(0) / squared(upper).sum(0)
