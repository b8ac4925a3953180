"""The conditional-Gaussian filter and its gradient, beside Dynamax's jitted Kalman filter.

Both get the same tracks, in float32. Dynamax takes every step exactly, so it is checked against our
`window=1`. The RMSE shows what our default window costs. In a row that is `compiled`, `ratio` is
for our compiled filter, and `eager_ratio` is for the same with no compiler.
"""

from copy import deepcopy
from functools import partial
from importlib.util import find_spec
from typing import Literal

import numpy as np
import torch
from torch import nn

import torchlda as lda
from benchmarks.linear import DT, NOISE, SPIN_UP
from benchmarks.peers.race import ROUNDS, compiled, race, relative_difference
from benchmarks.timing import Row, best, seconds
from torchlda.core.layout import to_complex, to_real
from torchlda.particles.simulator import Twin

SKIPPED: Row = {"skipped": "Dynamax is not installed: pip install dynamax"}


def make_twin(kmax: int, tracers: lda.Tracers, steps: int) -> tuple[lda.LinearFlow, Twin]:
    """Return the flow of the other filters' rows, and one experiment in it."""
    flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax))
    generator = torch.Generator().manual_seed(0)
    return flow, lda.simulate(flow, tracers, steps=steps, dt=DT, generator=generator)


def for_dynamax(flow: lda.LinearFlow, observations: lda.Observations) -> tuple[tuple, tuple]:
    """Return the flow's law and the experiment, as arrays."""
    from benchmarks.peers.dynamax_kalman import Experiment, Law

    law = Law(flow.process.damping.numpy(), flow.process.noise.numpy())
    experiment = Experiment(
        wavevectors=flow.basis.wavevectors.numpy(),
        polarisation=flow.basis.polarisation.numpy(),
        position=observations.position.numpy(),
        displacement=observations.displacement.numpy(),
        tracer_noise=np.float32(NOISE),
        dt=np.float32(DT),
    )
    return law, experiment


def measure_filter(
    device: torch.device,
    kmax: int,
    tracer_count: int,
    steps: int,
    window: int | Literal["auto"],
    target: float,
    compile_ours: bool = False,
) -> Row:
    """Return the time of a step and the RMSE, for Dynamax and for torchlda."""
    if find_spec("dynamax") is None:
        return SKIPPED
    from benchmarks.peers.dynamax_kalman import FORMS, means

    tracers = lda.Tracers(tracer_count, NOISE)
    flow, twin = make_twin(kmax, tracers, steps)
    arguments = for_dynamax(flow, twin.observations)
    peers = {name: compiled(partial(means, form), *arguments) for name, form in FORMS.items()}
    their_means = {name: np.array(peer.run()) for name, peer in peers.items()}

    seen = twin.observations.to(device)
    kalman = lda.ConditionalGaussianFilter(flow, tracers, window=window).to(device)
    exact = lda.ConditionalGaussianFilter(flow, tracers, window=1).to(device)
    exact_means = to_real(lda.run(exact, seen).mean[1:]).cpu()
    differences = {name: relative_difference(their_means[name], exact_means) for name in peers}
    eager = deepcopy(kalman)
    compile_seconds = 0.0
    if compile_ours:
        kalman.compile()
        compile_seconds = seconds(lambda: lda.run(kalman, seen))
    posterior = lda.run(kalman, seen).to("cpu")

    row = race(lambda: lda.run(kalman, seen), peers, differences, steps, target)
    if "failed" in row:
        return row

    eager_ratio = row["ratio"]
    if compile_ours:
        (eager_seconds,) = best(ROUNDS, lambda: seconds(lambda: lda.run(eager, seen)))
        eager_ratio = round(float(row["peer_ms"]) * steps / (1e3 * eager_seconds), 3)

    is_scored = posterior.time > SPIN_UP
    scored_steps = posterior.steps[is_scored]

    def rmse(estimate: torch.Tensor) -> float:
        return round(float((estimate - twin.states[scored_steps]).abs().square().mean().sqrt()), 4)

    their_estimate = to_complex(torch.from_numpy(their_means[row["form"]]))
    return row | {
        "compiled": "yes" if compile_ours else "no",
        "eager_ratio": eager_ratio,
        "torchlda_compile_s": round(compile_seconds, 1),
        "window": kalman.longest_window(seen.edges),
        "peer_rmse": rmse(their_estimate[scored_steps - 1]),
        "torchlda_rmse": rmse(posterior.mean[is_scored]),
    }


def measure_gradient(device: torch.device, kmax: int, tracer_count: int, steps: int) -> Row:
    """Return the time of a step of the exact likelihood's gradient in each damping and noise."""
    if find_spec("dynamax") is None:
        return SKIPPED
    from benchmarks.peers.dynamax_kalman import FORMS, gradient

    with torch.inference_mode(False):
        tracers = lda.Tracers(tracer_count, NOISE)
        flow, twin = make_twin(kmax, tracers, steps)
        arguments = for_dynamax(flow, twin.observations)
        peers = {
            name: compiled(partial(gradient, form), *arguments) for name, form in FORMS.items()
        }

        damping = nn.Parameter(flow.process.damping.clone())
        noise = nn.Parameter(flow.process.noise.clone())
        learned = lda.LinearFlow(flow.basis, lda.OrnsteinUhlenbeck(len(noise), damping, noise))
        kalman = lda.ConditionalGaussianFilter(learned, tracers, window=1).to(device)
        seen = twin.observations.to(device)

        def ours() -> torch.Tensor:
            log_likelihood = lda.run(kalman, seen, every=steps).diagnostics.log_likelihood
            return torch.stack(torch.autograd.grad(log_likelihood, [damping, noise]))

        our_gradient = ours().cpu()
        differences = {
            name: relative_difference(peer.run(), our_gradient) for name, peer in peers.items()
        }
        return race(ours, peers, differences, steps, target=1)


SMALL = {"kmax": 2, "tracer_count": 12}
LARGE = {"kmax": 5, "tracer_count": 60}
measure_compiled = partial(measure_filter, compile_ours=True)
ROWS = {
    "dynamax-25": partial(measure_filter, **SMALL, steps=4_000, window="auto", target=3),
    "dynamax-25-exact": partial(measure_filter, **SMALL, steps=4_000, window=1, target=1),
    "dynamax-121": partial(measure_compiled, **LARGE, steps=1_000, window="auto", target=10),
    "dynamax-121-exact": partial(measure_compiled, **LARGE, steps=1_000, window=1, target=2),
}
GRADIENTS = {
    "dynamax-25-gradient": partial(measure_gradient, **SMALL, steps=500),
    "dynamax-121-gradient": partial(measure_gradient, **LARGE, steps=200),
}
