"""The LETKF beside a jitted and vmapped one in JAX, on the problem of the rows beside DAPPER.

Both start from the ensemble that ours has after its burn-in, and get the same measurements, in
float32. Their first analyses must agree. After that each draws its own rotations, so only their
RMSEs can be compared. `ratio` is for our compiled filter, and `eager_ratio` for the same with no
compiler.
"""

from functools import partial
from importlib.util import find_spec

import numpy as np
import torch

import torchlda as lda
from benchmarks.ensemble import BURN_IN, DT, INFLATION, RADIUS, compiled_copy, ring_twin
from benchmarks.peers.race import compiled, race, relative_difference
from benchmarks.timing import Row, best, seconds

EAGER_ROUNDS = 3


def measure(
    device: torch.device,
    members: int,
    batch: int,
    cycles: int,
    target: float,
    backend: str | None = None,
) -> Row:
    """Return the time of a cycle of one experiment and the RMSE, for JAX and for torchlda."""
    if find_spec("jax") is None:
        return {"skipped": "JAX is not installed: pip install jax"}
    from benchmarks.peers import jax_letkf

    twin = ring_twin(device, members, batch, BURN_IN + cycles)
    start = lda.run(twin.letkf, twin.measurements[:BURN_IN], generator=twin.generators).last
    seen = twin.measurements[BURN_IN:]

    def run(letkf: lda.LETKF) -> lda.EnsemblePosterior:
        return lda.run(letkf, seen, state=start, generator=twin.generators)

    letkf, compile_seconds = compiled_copy(twin.letkf, run, backend)

    def batch_first(values: torch.Tensor) -> np.ndarray:
        return values.transpose(0, 1).cpu().numpy()

    arguments = (batch_first(start.members), batch_first(seen.values), np.arange(batch))
    settings = {
        "radius": RADIUS,
        "inflation": INFLATION,
        "forcing": float(twin.letkf.flow.forcing),
        "dt": DT,
    }
    peers = {
        name: compiled(jax_letkf.letkf(solver, **settings), *arguments)
        for name, solver in jax_letkf.solvers(members).items()
    }
    analyses = {name: np.array(peer.run()) for name, peer in peers.items()}
    posterior = run(letkf)
    our_mean = batch_first(posterior.mean[1:])
    our_variance = batch_first(posterior.variance[1:])
    truth = batch_first(twin.truth[BURN_IN + 1 :])

    def first_difference(mean: np.ndarray, variance: np.ndarray) -> float:
        # The means are compared as errors, since the state is far larger than any increment.
        of_means = relative_difference((mean - truth)[:, 0], (our_mean - truth)[:, 0])
        of_variances = relative_difference(variance[:, 0], our_variance[:, 0])
        return float(np.maximum(of_means, of_variances))

    def rmse(mean: np.ndarray) -> float:
        return round(float(np.sqrt(np.square(mean - truth).mean(-1)).mean()), 3)

    differences = {name: first_difference(*analysis) for name, analysis in analyses.items()}
    row = race(partial(run, letkf), peers, differences, cycles * batch, target)
    if "failed" in row:
        return row
    their_mean, _ = analyses[row["form"]]
    (eager,) = best(EAGER_ROUNDS, lambda: seconds(partial(run, twin.letkf)) / cycles / batch)
    return row | {
        "eager_ratio": round(row["peer_ms"] / (1e3 * eager), 3),
        "torchlda_compile_s": round(compile_seconds, 1),
        "peer_rmse": rmse(their_mean),
        "torchlda_rmse": rmse(our_mean),
    }


measure_compiled = partial(measure, backend="inductor")
ROWS = {
    "jax-letkf": partial(measure_compiled, members=7, batch=1, cycles=600, target=1),
    "jax-letkf-batch": partial(measure_compiled, members=7, batch=64, cycles=50, target=4),
    "jax-letkf-40": partial(measure_compiled, members=40, batch=1, cycles=200, target=4),
}
