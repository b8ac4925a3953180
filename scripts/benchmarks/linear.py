"""The closed-form filters beside the printed one.

The printed filter is equation (6) of Chen and Fu (2023) in NumPy: complex128, both modes of each conjugate
pair, dense Λ and ΣΣ*, explicit Euler, A rebuilt at each step, and the last term as (R A*)(R A*)*.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

import torchlda as lda
from benchmarks.timing import Row, best, matmul_peak, seconds

DT, NOISE, ROUNDS = 0.002, 0.25, 15


@dataclass(frozen=True)
class Case:
    """RMSE is scored over `steps`. A round of timing takes the first `timed_steps`, or `printed_steps`."""

    name: str
    kmax: int
    tracers: int
    batch: int
    steps: int
    timed_steps: int
    printed_steps: int
    target: float
    method: Callable[[lda.LinearFlow, lda.Tracers], lda.Filter] = lda.ConditionalGaussianFilter


LARGE = Case("filter-1089", kmax=16, tracers=64, batch=1, steps=1_200, timed_steps=144, printed_steps=2, target=100)
CASES = [
    Case("filter-121", kmax=5, tracers=60, batch=1, steps=20_000, timed_steps=2_700, printed_steps=200, target=20),
    Case("filter-121-batch", kmax=5, tracers=60, batch=16, steps=2_000, timed_steps=360, printed_steps=200, target=40),
    LARGE,
    replace(LARGE, name="diagonal-1089", timed_steps=1_200, target=1000, method=lda.ConstantDiagonalFilter),
]


def printed_filter(flow: lda.LinearFlow, observations: lda.Observations) -> Iterator[np.ndarray]:
    """Yield the mean after each step of one experiment, over all modes and then their conjugates."""
    basis, tendency = flow.basis, flow.process.tendency(torch.tensor(0.0))
    k, r = basis.wavevectors.double().numpy(), basis.polarisation.cdouble().numpy()
    k, r = np.concatenate([k, -k]), np.concatenate([r, r.conj()])
    damping, diffusion = (np.tile(x.double().numpy(), 2) for x in (-tendency.rate, tendency.diffusion))
    positions, displacements = (observations.position.double().numpy(), observations.displacement.double().numpy())

    Lambda, SigmaSigma = np.diag(-damping).astype(complex), np.diag(diffusion).astype(complex)
    settled = diffusion / (damping + np.sqrt(damping**2 + positions.shape[1] * diffusion / NOISE**2))
    mu, R = np.zeros(len(k), complex), np.diag(settled).astype(complex)
    for x, dx in zip(positions, displacements, strict=True):
        A = (np.exp(1j * (x @ k.T))[:, None, :] * r.T).reshape(-1, len(k))
        RA = R @ A.conj().T
        mu = mu + Lambda @ mu * DT + RA @ (dx.ravel() - A @ mu * DT) / NOISE**2
        R = R + (Lambda @ R + R @ Lambda.conj().T + SigmaSigma - RA @ RA.conj().T / NOISE**2) * DT
        yield mu


def operations(method: lda.Filter, window: int, terms: int | None) -> float:
    """Of one step, in matrix products and inversions alone."""
    width, legs = method.flow.width, method.tracers.count
    if not isinstance(method, lda.ConditionalGaussianFilter):
        return 8 * width * legs
    if terms:
        rows = 2 * legs * terms
        return (4 * rows * width**2 + 3 * rows**2 * width + rows**3 / 3) / window
    return 2 * width**3 / window + 6 * legs * (4 * method.flow.basis.reach[0] + 2) ** 2


def growth(name: str, values: list[int], device: torch.device) -> Row:
    """Microseconds for a step of one experiment, as one of the sizes of `filter-121` takes `values`."""

    def cost(kmax: int = 5, tracers: int = 60, batch: int = 1) -> float:
        flow, steps = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax)), 100 + 10**5 // (batch * kmax**3)
        kalman = lda.ConditionalGaussianFilter(flow, lda.Tracers(tracers, NOISE)).to(device)
        seen = lda.simulate(flow, kalman.tracers, steps=steps, dt=DT, batch=batch, generator=torch.Generator())
        return 1e6 * best(5, lambda: seconds(lambda: lda.run(kalman, seen.observations)))[0] / steps / batch

    return {"values": str(values), "microseconds": str([round(cost(**{name: value})) for value in values])}


def measure(case: Case, device: torch.device) -> Row:
    flow, tracers = (lda.LinearFlow.turbulent(lda.IncompressibleBasis(case.kmax)), lda.Tracers(case.tracers, NOISE))
    generators = [torch.Generator().manual_seed(seed) for seed in range(case.batch)]
    twin = lda.simulate(flow, tracers, steps=case.steps, dt=DT, generator=generators)
    first = twin.observations[: case.printed_steps + 1].map(lambda x: x[:, 0] if x.ndim > 1 else x)
    parts, twin = (deepcopy(flow).to(device), tracers.to(device)), twin.to(device)
    kalman, exact, observations = (
        case.method(*parts),
        lda.ConditionalGaussianFilter(*parts, window=1),
        twin.observations,
    )

    def time_printed() -> float:
        steps = printed_filter(flow, first)
        next(steps)  # setting up is not timed
        return seconds(lambda: list(steps)) / case.printed_steps

    def time_tuned() -> float:
        return seconds(lambda: lda.run(kalman, observations[: case.timed_steps])) / case.timed_steps / case.batch

    printed, tuned = best(ROUNDS, time_printed, time_tuned)

    window, terms = kalman.longest_window(observations.edges), kalman.terms(observations.edges)

    def rmse(method: lda.Filter) -> float:
        posterior = lda.run(method, observations, every=window)
        error = posterior.mean - twin.states[posterior.steps]
        return float(error[posterior.time > 1].abs().square().mean().sqrt())

    return {
        "ratio": round(printed / tuned, 1),
        "target": case.target,
        "printed_ms": round(1e3 * printed, 3),
        "torchlda_ms": round(1e3 * tuned, 4),
        "window": window,
        "sums": terms or "",
        "peak_gflops": round(matmul_peak(device) / 1e9),
        "percent_of_peak": round(100 * operations(kalman, window, terms) / tuned / matmul_peak(device), 1),
        "rmse_excess_percent": round(100 * (rmse(kalman) / rmse(exact) - 1), 2),
    }


ROWS = {case.name: partial(measure, case) for case in CASES}
SIZES = {"kmax": [3, 5, 8, 11, 16], "tracers": [4, 15, 60, 240, 960], "batch": [1, 4, 16, 64]}
GROWTH = {f"filter-by-{name}": partial(growth, name, values) for name, values in SIZES.items()}
