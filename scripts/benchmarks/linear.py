"""The closed-form filters beside the printed one.

The printed filter is equation (6) of Chen and Fu (2023) in NumPy. It has complex128 numbers, both
modes of each conjugate pair, dense Λ and ΣΣ*, and explicit Euler steps. It rebuilds A at each step,
and computes the last term as (R A*)(R A*)*.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

import torchlda as lda
from benchmarks.timing import Row, best, matmul_peak, seconds

DT = 0.002
NOISE = 0.25  # of the tracers
ROUNDS = 15
GROWTH_ROUNDS = 5
SPIN_UP = 1  # the RMSE leaves out this much time at the start


@dataclass(frozen=True)
class Case:
    """One row of the table: a problem, a filter, and the ratio of speeds that it should reach.

    The RMSE is scored over all the `steps`. A round of timing takes only the first `timed_steps`
    for torchlda, and the first `printed_steps` for the printed filter. If the filter is
    `compiled`, `ratio` is for that, and `eager_ratio` is for the same with no compiler.
    """

    name: str
    kmax: int
    tracers: int
    batch: int
    steps: int
    timed_steps: int
    printed_steps: int
    target: float
    method: Callable[[lda.LinearFlow, lda.Tracers], lda.Filter] = lda.ConditionalGaussianFilter
    compiled: bool = False


LARGE = Case(
    "filter-1089",
    kmax=16,
    tracers=64,
    batch=1,
    steps=1_200,
    timed_steps=144,
    printed_steps=2,
    target=200,
)
CASES = [
    Case(
        "filter-121",
        kmax=5,
        tracers=60,
        batch=1,
        steps=20_000,
        timed_steps=2_700,
        printed_steps=200,
        target=30,
        compiled=True,
    ),
    Case(
        "filter-121-batch",
        kmax=5,
        tracers=60,
        batch=16,
        steps=2_000,
        timed_steps=360,
        printed_steps=200,
        target=100,
    ),
    LARGE,
    replace(
        LARGE,
        name="diagonal-1089",
        timed_steps=1_200,
        target=3000,
        method=lda.ConstantDiagonalFilter,
        compiled=True,
    ),
]


def printed_filter(flow: lda.LinearFlow, observations: lda.Observations) -> Iterator[np.ndarray]:
    """Yield the mean after each step of one experiment, for all modes and then their conjugates."""
    k = flow.basis.wavevectors.double().numpy()
    k = np.concatenate([k, -k])
    r = flow.basis.polarisation.cdouble().numpy()
    r = np.concatenate([r, r.conj()])
    tendency = flow.process.tendency(torch.tensor(0.0))
    damping = np.tile(-tendency.rate.double().numpy(), 2)
    diffusion = np.tile(tendency.diffusion.double().numpy(), 2)
    positions = observations.position.double().numpy()
    displacements = observations.displacement.double().numpy()

    Lambda = np.diag(-damping).astype(complex)
    SigmaSigma = np.diag(diffusion).astype(complex)
    # The covariance starts where it would settle if the modes stayed independent.
    from_tracers = positions.shape[1] * diffusion / NOISE**2
    settled = diffusion / (damping + np.sqrt(damping**2 + from_tracers))
    mu = np.zeros(len(k), complex)
    R = np.diag(settled).astype(complex)
    for x, dx in zip(positions, displacements, strict=True):
        A = (np.exp(1j * (x @ k.T))[:, None, :] * r.T).reshape(-1, len(k))
        RA = R @ A.conj().T
        mu = mu + Lambda @ mu * DT + RA @ (dx.ravel() - A @ mu * DT) / NOISE**2
        R = R + (Lambda @ R + R @ Lambda.conj().T + SigmaSigma - RA @ RA.conj().T / NOISE**2) * DT
        yield mu


def operations(method: lda.Filter, window: int, terms: int | None) -> float:
    """Return the floating-point operations of one step, in matrix products and inversions alone."""
    width = method.flow.width
    legs = method.tracers.count
    if not isinstance(method, lda.ConditionalGaussianFilter):
        return 8 * width * legs
    if terms:
        rows = 2 * legs * terms
        return (4 * rows * width**2 + 3 * rows**2 * width + rows**3 / 3) / window
    return 2 * width**3 / window + 6 * legs * (4 * method.flow.basis.reach[0] + 2) ** 2


def growth(name: str, values: list[int], device: torch.device) -> Row:
    """Return the microseconds for a step of one experiment, as the size `name` takes `values`.

    The other sizes are those of `filter-121`.
    """

    def cost(kmax: int = 5, tracers: int = 60, batch: int = 1) -> float:
        flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax))
        steps = 100 + 10**5 // (batch * kmax**3)  # a cheap step needs more repeats to be timed
        kalman = lda.ConditionalGaussianFilter(flow, lda.Tracers(tracers, NOISE)).to(device)
        twin = lda.simulate(
            flow, kalman.tracers, steps=steps, dt=DT, batch=batch, generator=torch.Generator()
        )
        (taken,) = best(GROWTH_ROUNDS, lambda: seconds(lambda: lda.run(kalman, twin.observations)))
        return 1e6 * taken / steps / batch

    costs = [round(cost(**{name: value})) for value in values]
    return {"values": str(values), "microseconds": str(costs)}


def measure(case: Case, device: torch.device) -> Row:
    """Return a filter's speed beside the printed one's, and its error beside the exact one's."""
    flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(case.kmax))
    tracers = lda.Tracers(case.tracers, NOISE)
    generators = [torch.Generator().manual_seed(seed) for seed in range(case.batch)]
    twin = lda.simulate(flow, tracers, steps=case.steps, dt=DT, generator=generators)
    # The printed filter gets the start of the batch's first experiment, and stays on the CPU.
    first = twin.observations[: case.printed_steps + 1].map(lambda x: x[:, 0] if x.ndim > 1 else x)

    parts = (deepcopy(flow).to(device), tracers.to(device))
    twin = twin.to(device)
    observations = twin.observations
    kalman = case.method(*parts)
    exact = lda.ConditionalGaussianFilter(*parts, window=1)

    def time_printed() -> float:
        steps = printed_filter(flow, first)
        next(steps)  # setting up is not timed
        return seconds(lambda: list(steps)) / case.printed_steps

    def time_ours(method: lda.Filter) -> float:
        taken = seconds(lambda: lda.run(method, observations[: case.timed_steps]))
        return taken / case.timed_steps / case.batch

    timers = [time_printed, partial(time_ours, kalman)]
    compile_seconds = 0.0
    if case.compiled:
        kalman = case.method(*parts)
        kalman.compile()
        compile_seconds = time_ours(kalman) * case.timed_steps * case.batch
        timers.append(partial(time_ours, kalman))
    printed, *ours = best(ROUNDS, *timers)
    eager, tuned = ours[0], ours[-1]

    window = kalman.longest_window(observations.edges)
    terms = kalman.terms(observations.edges)
    share_of_peak = operations(kalman, window, terms) / tuned / matmul_peak(device)

    def rmse(method: lda.Filter) -> float:
        posterior = lda.run(method, observations, every=window)
        error = posterior.mean - twin.states[posterior.steps]
        return float(error[posterior.time > SPIN_UP].abs().square().mean().sqrt())

    return {
        "ratio": round(printed / tuned, 1),
        "eager_ratio": round(printed / eager, 1),
        "target": case.target,
        "compiled": "yes" if case.compiled else "no",
        "torchlda_compile_s": round(compile_seconds, 1),
        "printed_ms": round(1e3 * printed, 3),
        "torchlda_ms": round(1e3 * tuned, 4),
        "window": window,
        "sums": terms or "",
        "peak_gflops": round(matmul_peak(device) / 1e9),
        "percent_of_peak": round(100 * share_of_peak, 1),
        "rmse_excess_percent": round(100 * (rmse(kalman) / rmse(exact) - 1), 2),
    }


ROWS = {case.name: partial(measure, case) for case in CASES}
SIZES = {"kmax": [3, 5, 8, 11, 16], "tracers": [4, 15, 60, 240, 960], "batch": [1, 4, 16, 64]}
GROWTH = {f"filter-by-{name}": partial(growth, name, values) for name, values in SIZES.items()}
