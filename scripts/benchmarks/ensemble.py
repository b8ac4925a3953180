"""The LETKF beside DAPPER's, on Lorenz-96 as in Sakov and Oke (2008).

Both assimilate the same measurements, and keep the mean and spread of every analysis. DAPPER runs as it ships,
in float64 with two variables to a local analysis, but for its costlier statistics, which are off.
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

DT, CYCLES, BURN_IN, ROUNDS = 0.05, 1001, 400, 12
INFLATION, RADIUS, DAPPER_RADIUS = 1.04, 7.28, 4  # DAPPER multiplies its radius by 1.82
DAPPER_CYCLES = 150  # a round of either takes about a second, so that neither is luckier in its best


def dapper_letkf(members: int, truth: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """Run DAPPER's LETKF over `values`. Returns the seconds for each cycle, and each analysis's RMSE."""
    from threadpoolctl import threadpool_limits

    # Importing DAPPER prints, and limits every library to one thread for good, which is how it runs fastest.
    with threadpool_limits(1), redirect_stdout(sys.stderr):
        import dapper
        from dapper.da_methods import LETKF
        from dapper.mods import Chronology
        from dapper.mods.Lorenz96.sakov2008 import HMM
        from dapper.tools import progressbar

        progressbar.disable_progbar, dapper.rc.comps["error_only"], model = True, True, HMM.copy()
        model.tseq = Chronology(DT, dko=1, Ko=len(values) - 1, BurnIn=0)
        dapper.set_seed(1)
        method = LETKF(N=members, rot=True, infl=INFLATION, loc_rad=DAPPER_RADIUS)
        taken = seconds(lambda: method.assimilate(model, truth[: len(values) + 1], values, liveplots=False))
    return taken / len(values), np.asarray(method.stats.err.rms.a)


def measure(device: torch.device, members: int, batch: int, cycles: int, target: float) -> Row:
    if find_spec("dapper") is None:
        return {"skipped": "DAPPER is not installed: pip install dapper"}
    flow, sensor = lda.Lorenz96(), lda.Sensor(1.0)
    generators = [torch.Generator().manual_seed(seed) for seed in range(batch)]
    twin = lda.measure(flow, sensor, DT * np.arange(1, CYCLES + 1), generator=generators)
    truth, values = twin.states[:, 0].double().numpy(), twin.measurements.values[:, 0].double().numpy()
    letkf = lda.LETKF(flow, sensor, members, radius=RADIUS, inflation=INFLATION, rotate=True).to(device)
    seen = twin.measurements.to(device)

    their_rmse = float(dapper_letkf(members, truth, values)[1][BURN_IN:].mean())
    error = lda.run(letkf, seen, generator=generators).mean.cpu() - twin.states
    theirs, ours = best(
        ROUNDS,
        lambda: dapper_letkf(members, truth, values[:DAPPER_CYCLES])[0],
        lambda: seconds(lambda: lda.run(letkf, seen[:cycles], generator=generators)) / cycles / batch,
    )
    return {
        "ratio": round(theirs / ours, 1),
        "target": target,
        "dapper_ms": round(1e3 * theirs, 3),
        "torchlda_ms": round(1e3 * ours, 4),
        "dapper_rmse": round(their_rmse, 3),
        "torchlda_rmse": round(float(error[BURN_IN + 1 :].square().mean(-1).sqrt().mean()), 3),
    }


def scaling(device: torch.device, small: int, large: int) -> Row:
    """The cost of a grid point on a large ring, over that on a small one: 1 if the cost is linear."""

    def timer(variables: int) -> Callable[[], float]:
        flow, sensor, generator = lda.Lorenz96(variables).to(device), lda.Sensor(1.0).to(device), torch.Generator()
        times = DT * np.arange(1, 1 + 3 * large // variables)
        seen = lda.measure(flow, sensor, times, generator=generator.manual_seed(0)).measurements

        def work() -> None:
            lda.run(
                lda.LETKF(flow, sensor, 20, radius=RADIUS, inflation=INFLATION).to(device), seen, generator=generator
            )

        return lambda: seconds(work) / len(seen) / variables

    few, many = best(5, timer(small), timer(large))
    return {"ratio": round(many / few, 2), "points": f"{small} to {large}", "microseconds": round(1e6 * many, 1)}


ROWS = {
    "letkf": partial(measure, members=7, batch=1, cycles=CYCLES, target=8),
    "letkf-batch": partial(measure, members=7, batch=64, cycles=150, target=40),
    "letkf-40": partial(measure, members=40, batch=1, cycles=CYCLES, target=5),
}
SCALING = {"letkf-scaling": partial(scaling, small=1000, large=64_000)}
