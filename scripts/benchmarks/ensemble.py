"""The LETKF beside DAPPER's, on Lorenz-96 as in Sakov and Oke (2008).

Both assimilate the same measurements, and keep the mean and spread of every analysis. DAPPER runs
as it ships, in float64 with two variables to a local analysis, except that its costlier statistics
are off.
"""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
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


def measure(device: torch.device, members: int, batch: int, cycles: int, target: float) -> Row:
    """Return the time of a cycle of one experiment and the RMSE, for DAPPER and for torchlda."""
    if find_spec("dapper") is None:
        return {"skipped": "DAPPER is not installed: pip install dapper"}
    flow = lda.Lorenz96()
    sensor = lda.Sensor(1.0)
    generators = [torch.Generator().manual_seed(seed) for seed in range(batch)]
    twin = lda.measure(flow, sensor, DT * np.arange(1, CYCLES + 1), generator=generators)
    truth = twin.states[:, 0].double().numpy()
    values = twin.measurements.values[:, 0].double().numpy()
    letkf = lda.LETKF(flow, sensor, members, radius=RADIUS, inflation=INFLATION, rotate=True)
    letkf = letkf.to(device)
    seen = twin.measurements.to(device)

    _, their_errors = dapper_letkf(members, truth, values)
    their_rmse = float(their_errors[BURN_IN:].mean())
    error = lda.run(letkf, seen, generator=generators).mean.cpu() - twin.states
    our_rmse = float(error[BURN_IN + 1 :].square().mean(-1).sqrt().mean())

    def time_theirs() -> float:
        return dapper_letkf(members, truth, values[:DAPPER_CYCLES])[0]

    def time_ours() -> float:
        return seconds(lambda: lda.run(letkf, seen[:cycles], generator=generators)) / cycles / batch

    theirs, ours = best(ROUNDS, time_theirs, time_ours)
    return {
        "ratio": round(theirs / ours, 1),
        "target": target,
        "dapper_ms": round(1e3 * theirs, 3),
        "torchlda_ms": round(1e3 * ours, 4),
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


ROWS = {
    "letkf": partial(measure, members=7, batch=1, cycles=CYCLES, target=8),
    "letkf-batch": partial(measure, members=7, batch=64, cycles=150, target=40),
    "letkf-40": partial(measure, members=40, batch=1, cycles=CYCLES, target=5),
}
SCALING = {"letkf-scaling": partial(scaling, small=1000, large=64_000)}
