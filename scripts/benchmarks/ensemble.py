"""The LETKF beside DAPPER's, on Lorenz-96 as in Sakov and Oke (2008).

Both assimilate the same measurements, and keep the mean and spread of every analysis. DAPPER runs
as it ships, in float64 with two variables to a local analysis, except that its costlier statistics
are off. `ratio` is for our compiled filter, and `eager_ratio` for the same with no compiler.
"""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch

import torchlda as lda
from benchmarks.timing import Row, best, seconds

DT = 0.05  # the time between measurements
CYCLES = 1001
BURN_IN = 400  # the RMSE leaves out this many cycles
ROUNDS = 12
INFLATION = 1.04
RADIUS = 7.28
DAPPER_RADIUS = 4  # the same as `RADIUS`, since DAPPER multiplies its radius by 1.82
# With this many, a round of either filter takes about a second, so neither is luckier in its best.
DAPPER_CYCLES = 150

SCALING_MEMBERS = 20
SCALING_ROUNDS = 5
SCALING_CYCLES = 3  # on the large ring. A smaller ring gets more, for the same work in all.


@dataclass(frozen=True)
class RingTwin:
    """A batch of twin experiments on Lorenz-96, and our LETKF for them.

    Attributes:
        truth: The true states, `[T + 1, batch, 40]`, on the CPU.
        measurements: Those of every variable, on the filter's device.
        letkf: The filter.
        generators: One for each experiment.
    """

    truth: torch.Tensor
    measurements: lda.Measurements
    letkf: lda.LETKF
    generators: list[torch.Generator]


def ring_twin(device: torch.device, members: int, batch: int, cycles: int) -> RingTwin:
    """Return the problem of all the rows that compare an LETKF with ours."""
    flow = lda.Lorenz96()
    sensor = lda.Sensor(1.0)
    generators = [torch.Generator().manual_seed(seed) for seed in range(batch)]
    twin = lda.measure(flow, sensor, DT * np.arange(1, cycles + 1), generator=generators)
    letkf = lda.LETKF(flow, sensor, members, radius=RADIUS, inflation=INFLATION, rotate=True)
    return RingTwin(twin.states, twin.measurements.to(device), letkf.to(device), generators)


def compiled_copy(
    letkf: lda.LETKF, work: Callable[[lda.LETKF], object], backend: str | None
) -> tuple[lda.LETKF, float]:
    """Return a copy that `backend` has compiled for `work`, and the seconds of that first run."""
    copy = deepcopy(letkf)
    if backend is None:
        return copy, 0.0
    copy.compile(backend=backend)
    return copy, seconds(lambda: work(copy))


def dapper_letkf(members: int, truth: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """Run DAPPER's LETKF over `values`. Return the seconds a cycle, and each analysis's RMSE."""
    from threadpoolctl import threadpool_limits

    # Importing DAPPER prints. It also limits every library to one thread for good, which is how it
    # runs fastest.
    with threadpool_limits(1), redirect_stdout(sys.stderr):
        import dapper
        from dapper.da_methods import LETKF
        from dapper.mods import Chronology
        from dapper.mods.Lorenz96.sakov2008 import HMM
        from dapper.tools import progressbar

        progressbar.disable_progbar = True
        dapper.rc.comps["error_only"] = True
        model = HMM.copy()
        model.tseq = Chronology(DT, dko=1, Ko=len(values) - 1, BurnIn=0)
        dapper.set_seed(1)
        method = LETKF(N=members, rot=True, infl=INFLATION, loc_rad=DAPPER_RADIUS)

        def work() -> None:
            method.assimilate(model, truth[: len(values) + 1], values, liveplots=False)

        taken = seconds(work)
    return taken / len(values), np.asarray(method.stats.err.rms.a)


def measure(
    device: torch.device,
    members: int,
    batch: int,
    cycles: int,
    target: float,
    backend: str | None = None,
) -> Row:
    """Return the time of a cycle of one experiment and the RMSE, for DAPPER and for torchlda."""
    if find_spec("dapper") is None:
        return {"skipped": "DAPPER is not installed: pip install dapper"}
    twin = ring_twin(device, members, batch, CYCLES)
    truth = twin.truth[:, 0].double().numpy()
    values = twin.measurements.values[:, 0].cpu().double().numpy()

    def run(letkf: lda.LETKF, count: int = cycles) -> lda.EnsemblePosterior:
        return lda.run(letkf, twin.measurements[:count], generator=twin.generators)

    compiled, compile_seconds = compiled_copy(twin.letkf, run, backend)
    _, their_errors = dapper_letkf(members, truth, values)
    their_rmse = float(their_errors[BURN_IN:].mean())
    error = run(compiled, CYCLES).mean.cpu() - twin.truth
    our_rmse = float(error[BURN_IN + 1 :].square().mean(-1).sqrt().mean())

    def time_theirs() -> float:
        return dapper_letkf(members, truth, values[:DAPPER_CYCLES])[0]

    def time_ours(letkf: lda.LETKF) -> float:
        return seconds(lambda: run(letkf)) / cycles / batch

    timers = time_theirs, partial(time_ours, compiled), partial(time_ours, twin.letkf)
    theirs, ours, eager = best(ROUNDS, *timers)
    return {
        "ratio": round(theirs / ours, 1),
        "eager_ratio": round(theirs / eager, 1),
        "target": target,
        "dapper_ms": round(1e3 * theirs, 3),
        "torchlda_ms": round(1e3 * ours, 4),
        "torchlda_compile_s": round(compile_seconds, 1),
        "dapper_rmse": round(their_rmse, 3),
        "torchlda_rmse": round(our_rmse, 3),
    }


def scaling(device: torch.device, small: int, large: int) -> Row:
    """Return the cost of a point on a large ring over that on a small one, 1 if cost is linear."""

    def timer(variables: int) -> Callable[[], float]:
        flow = lda.Lorenz96(variables).to(device)
        sensor = lda.Sensor(1.0).to(device)
        generator = torch.Generator().manual_seed(0)
        times = DT * np.arange(1, 1 + SCALING_CYCLES * large // variables)
        seen = lda.measure(flow, sensor, times, generator=generator).measurements

        def work() -> None:
            letkf = lda.LETKF(flow, sensor, SCALING_MEMBERS, radius=RADIUS, inflation=INFLATION)
            lda.run(letkf.to(device), seen, generator=generator)

        return lambda: seconds(work) / len(seen) / variables

    few, many = best(SCALING_ROUNDS, timer(small), timer(large))
    return {
        "ratio": round(many / few, 2),
        "points": f"{small} to {large}",
        "microseconds": round(1e6 * many, 1),
    }


measure_compiled = partial(measure, backend="inductor")
ROWS = {
    "letkf": partial(measure_compiled, members=7, batch=1, cycles=CYCLES, target=25),
    "letkf-batch": partial(measure_compiled, members=7, batch=64, cycles=150, target=120),
    "letkf-40": partial(measure_compiled, members=40, batch=1, cycles=CYCLES, target=10),
}
SCALING = {"letkf-scaling": partial(scaling, small=1000, large=64_000)}
