"""Random-walk Metropolis on the in-cell case of Apte, Jones and Stuart (2008), beside one chain in NumPy.

Both have the same posterior (20 fixes), proposal and Runge-Kutta step, and start from the same draws. The baseline
integrates the paper's (7) and (8) with scalar sines and cosines, which are several times faster than NumPy's there.
"""

import math
import warnings

import numpy as np
import torch

import torchlda as lda
from benchmarks.timing import Row, best, seconds

TRUTH, PRIOR_MEAN = (1.0, 0.5, 0.5, 0.5, 0.2, 0.35), np.array([1.0, 0.0, 0.0, 0.0, 0.25, 0.25])
FIXES, INTERVAL, SUBSTEPS, ERROR, STEP = 20, 0.025, 3, 0.005, 0.47
CHAINS, DRAWS, BASELINE_DRAWS, ROUNDS = 16_000, 20, 1000, 5


def tendency(state: np.ndarray) -> np.ndarray:
    u0, u1, v1, h1, x, y = state.tolist()
    x, y, tau = math.tau * x, math.tau * y, math.tau
    cos = math.cos(y)
    u, v = cos * (u1 - tau * math.sin(x) * u0), tau * math.cos(x) * math.sin(y) * u0 + cos * v1
    return np.array([0.0, v1, -u1 - tau * h1, tau * v1, u, v])


def log_density(state: np.ndarray, fixes: np.ndarray) -> float:
    total, dt = -np.sum((state - PRIOR_MEAN) ** 2) / 2, INTERVAL / SUBSTEPS
    for fix in fixes:
        for _ in range(SUBSTEPS):
            first = tendency(state)
            second = tendency(state + dt / 2 * first)
            third = tendency(state + dt / 2 * second)
            state = state + dt / 6 * (first + 2 * (second + third) + tendency(state + dt * third))
        gap = (state[4:] - fix) / ERROR
        total -= gap @ gap / 2
    return total


def one_chain(state: np.ndarray, jump: np.ndarray, fixes: np.ndarray, random: np.random.Generator) -> float:
    """The share of proposals that it accepts."""
    current, accepted = log_density(state, fixes), 0
    for _ in range(BASELINE_DRAWS):
        proposal = state + jump @ random.standard_normal(6)
        if math.log(random.random()) < (proposed := log_density(proposal, fixes)) - current:
            state, current, accepted = proposal, proposed, accepted + 1
    return accepted / BASELINE_DRAWS


def measure(device: torch.device, target: float) -> Row:
    warnings.simplefilter("ignore", lda.ConvergenceWarning)
    seed, random, sensor = torch.Generator().manual_seed(0), np.random.default_rng(0), lda.Fixes(ERROR)
    start, times = torch.tensor(PRIOR_MEAN[None, 4:]).float(), INTERVAL * np.arange(1, FIXES + 1)
    flow = lda.Carried(lda.TwoModeFlow(), lda.Tracers(1, 0.0), dt=INTERVAL / SUBSTEPS, positions=start, spread=1.0)
    seen = lda.measure(flow, sensor, times, state=torch.tensor(TRUTH), generator=seed).measurements
    posterior = lda.InitialPosterior(flow, sensor, seen)
    draws = lda.tempered_smc(posterior, particles=CHAINS, runs=1, generator=seed).pooled
    covariance, rates, found = draws.double().T.cov(), [], []
    sampler, jump = lda.RandomWalk(posterior, STEP, covariance), np.linalg.cholesky(2 * STEP * covariance.numpy())
    sampler, starts = sampler.to(device), draws.to(device)

    def baseline() -> None:
        rates.append(one_chain(draws[0].double().numpy(), jump, seen.values.double().numpy(), random))

    def ours() -> None:
        found.append(lda.run_chains(sampler, starts, draws=DRAWS, warmup=0, generator=seed).acceptance.mean())

    slow, fast = best(ROUNDS, lambda: seconds(baseline) / BASELINE_DRAWS, lambda: seconds(ours) / (CHAINS * DRAWS))
    speeds = {"ratio": round(slow / fast), "target": target, "numpy_per_s": round(1 / slow), "per_s": round(1 / fast)}
    return speeds | {"numpy_acceptance": round(float(np.mean(rates)), 3), "acceptance": round(float(found[0]), 3)}


ROWS = {"mcmc": lambda device: measure(device, target=50)}
