"""The forward loop over time, for every filter."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from torchlda.core.draws import Generators
from torchlda.filters.base import Diagnostics, Filter, Kept, Prepared, Seen, State
from torchlda.filters.schedule import Schedule

# Looking for a failure waits for the device, so it is done once in this many windows.
CHECK_EVERY = 256


def advance(
    schedule: Schedule[State, Prepared], state: State, visit: Callable[[int, State], None]
) -> tuple[State, Diagnostics]:
    """Take every window from `state`, calling `visit(steps so far, state)` after each."""
    sums = []
    for first in range(0, len(schedule), CHECK_EVERY):
        block = []
        for index in range(first, min(first + CHECK_EVERY, len(schedule))):
            state, diagnostics = schedule.method.step(state, schedule[index])
            block.append(diagnostics)
            visit(schedule.edges[index + 1], state)
        sums.append(schedule.total(first, block))
    return state, sum(sums[1:], sums[0])


def run(
    method: Filter[State, Prepared, Kept],
    observations: Seen,
    *,
    every: int | None = None,
    keep: Literal["variance", "covariance", "members"] = "variance",
    state: State | None = None,
    generator: Generators | None = None,
) -> Kept:
    """Filter: the belief at each kept time, given what was observed up to that time.

    The result is a `Posterior`, or for an ensemble filter an `EnsemblePosterior`.

    Args:
        every: Keep the start, every multiple of this many steps, and the end. By default, every window's
            end. No window reaches across a kept time, so a small `every` costs speed.
        keep: `"covariance"` also keeps the whole covariance, at `4 M²` numbers a time. For an ensemble
            filter, `"members"` also keeps those.
        state: The belief to start from, instead of `method.init()`.
        generator: The source of randomness, for a filter that needs one.

    >>> import torch, torchlda as lda
    >>> flow, tracers = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2)), lda.Tracers(12)
    >>> twin = lda.simulate(flow, tracers, steps=500, dt=0.002, generator=torch.Generator())
    >>> posterior = lda.run(lda.ConditionalGaussianFilter(flow, tracers), twin.observations, every=100)
    >>> posterior.steps.tolist(), posterior.velocity(flow.basis.grid(8)).shape
    ([0, 100, 200, 300, 400, 500], torch.Size([6, 8, 8, 2]))
    """
    schedule = Schedule(method, method.select(observations, generator), every, generator=generator)
    start, collector = schedule.init(), method.collector(keep)

    def visit(step: int, reached: State) -> None:
        for kept, belief in method.beliefs(step, reached, step == len(observations)):
            if kept in schedule.kept:
                collector.add(kept, belief)

    method.check_start(start := start if state is None else method.adopt(state, start))
    visit(0, start)
    last, diagnostics = advance(schedule, start, visit)
    posterior = collector.posterior(observations.edges, diagnostics)
    return replace(posterior, last=last, frame=method.flow.frame or observations.frame)  # type: ignore[type-var]
