"""Random-walk Metropolis on the in-cell case of Apte, Jones and Stuart (2008), beside NumPy.

The baseline is one chain. Both have the same posterior (20 fixes), proposal and Runge-Kutta step,
and start from the same draws. The baseline integrates the paper's (7) and (8) with scalar sines and
cosines, which are several times faster than NumPy's there.
"""

import math
import warnings

import numpy as np
import torch

import torchlda as lda
from benchmarks.timing import Row, best, seconds

# A state is the flow's u0, u1, v1 and h1, and then the particle's x and y.
TRUTH = (1.0, 0.5, 0.5, 0.5, 0.2, 0.35)
PRIOR_MEAN = np.array([1.0, 0.0, 0.0, 0.0, 0.25, 0.25])

FIXES = 20
INTERVAL = 0.025  # the time between fixes
SUBSTEPS = 3  # Runge-Kutta steps between fixes
ERROR = 0.005  # the standard deviation of a fix
STEP = 0.47  # a proposal's covariance is twice this times the posterior's

CHAINS = 16_000
DRAWS = 20
BASELINE_DRAWS = 1000
ROUNDS = 5


def tendency(state: np.ndarray) -> np.ndarray:
    """Return the time derivative of the state, by the paper's (7) and (8)."""
    u0, u1, v1, h1, x, y = state.tolist()
    tau = math.tau
    x = tau * x
    y = tau * y
    cos = math.cos(y)
    u = cos * (u1 - tau * math.sin(x) * u0)
    v = tau * math.cos(x) * math.sin(y) * u0 + cos * v1
    return np.array([0.0, v1, -u1 - tau * h1, tau * v1, u, v])


def log_density(state: np.ndarray, fixes: np.ndarray) -> float:
    """Return the log posterior density of a first `state`, up to a constant."""
    total = -np.sum((state - PRIOR_MEAN) ** 2) / 2
    dt = INTERVAL / SUBSTEPS
    for fix in fixes:
        for _ in range(SUBSTEPS):
            first = tendency(state)
            second = tendency(state + dt / 2 * first)
            third = tendency(state + dt / 2 * second)
            fourth = tendency(state + dt * third)
            state = state + dt / 6 * (first + 2 * (second + third) + fourth)
        gap = (state[4:] - fix) / ERROR
        total -= gap @ gap / 2
    return total


def one_chain(
    state: np.ndarray, jump: np.ndarray, fixes: np.ndarray, random: np.random.Generator
) -> float:
    """Run the baseline's chain from `state`, and return the share of proposals that it accepts."""
    current = log_density(state, fixes)
    accepted = 0
    for _ in range(BASELINE_DRAWS):
        proposal = state + jump @ random.standard_normal(6)
        proposed = log_density(proposal, fixes)
        if math.log(random.random()) < proposed - current:
            state = proposal
            current = proposed
            accepted += 1
    return accepted / BASELINE_DRAWS


def measure(device: torch.device, target: float) -> Row:
    """Return the draws a second and the rate of acceptance, for the baseline and for torchlda."""
    warnings.simplefilter("ignore", lda.ConvergenceWarning)
    generator = torch.Generator().manual_seed(0)
    random = np.random.default_rng(0)
    sensor = lda.Fixes(ERROR)
    release = torch.tensor(PRIOR_MEAN[None, 4:]).float()
    flow = lda.Carried(
        lda.TwoModeFlow(),
        lda.Tracers(1, 0.0),
        dt=INTERVAL / SUBSTEPS,
        positions=release,
        spread=1.0,
    )
    times = INTERVAL * np.arange(1, FIXES + 1)
    twin = lda.measure(flow, sensor, times, state=torch.tensor(TRUTH), generator=generator)
    seen = twin.measurements

    posterior = lda.InitialPosterior(flow, sensor, seen)
    draws = lda.tempered_smc(posterior, particles=CHAINS, runs=1, generator=generator).pooled
    covariance = draws.double().T.cov()
    jump = np.linalg.cholesky(2 * STEP * covariance.numpy())
    sampler = lda.RandomWalk(posterior, STEP, covariance).to(device)
    starts = draws.to(device)
    baseline_rates = []
    our_rates = []

    def baseline() -> None:
        rate = one_chain(draws[0].double().numpy(), jump, seen.values.double().numpy(), random)
        baseline_rates.append(rate)

    def ours() -> None:
        samples = lda.run_chains(sampler, starts, draws=DRAWS, warmup=0, generator=generator)
        our_rates.append(samples.acceptance.mean())

    slow, fast = best(
        ROUNDS, lambda: seconds(baseline) / BASELINE_DRAWS, lambda: seconds(ours) / (CHAINS * DRAWS)
    )
    return {
        "ratio": round(slow / fast),
        "target": target,
        "numpy_per_s": round(1 / slow),
        "per_s": round(1 / fast),
        "numpy_acceptance": round(float(np.mean(baseline_rates)), 3),
        "acceptance": round(float(our_rates[0]), 3),
    }


ROWS = {"mcmc": lambda device: measure(device, target=50)}
