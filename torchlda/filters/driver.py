"""The forward loop over time, for every filter."""

from collections.abc import Callable
from typing import cast

from torchlda.filters.base import Diagnostics, Filter, Prepared, State
from torchlda.filters.posterior import Belief, History, Keep, Posterior
from torchlda.filters.schedule import Schedule
from torchlda.particles.observations import Observations
from torchlda.tensors.draws import Generators

# Looking for a failure waits for the device, so it is done once in this many windows.
CHECK_EVERY = 256


def advance(
    schedule: Schedule[State, Prepared], state: State, visit: Callable[[int, State], None]
) -> tuple[State, Diagnostics]:
    """Take every window from `state`, calling `visit(steps so far, state)` after each that is kept."""
    sums = []
    for first in range(0, len(schedule), CHECK_EVERY):
        block = []
        for index in range(first, min(first + CHECK_EVERY, len(schedule))):
            state, diagnostics = schedule.method.step(state, schedule[index])
            block.append(diagnostics)
            if schedule.edges[index + 1] in schedule.kept:
                visit(schedule.edges[index + 1], state)
        sums.append(schedule.total(first, block))
    return state, sum(sums[1:], sums[0])


def run(
    method: Filter[State, Prepared],
    observations: Observations,
    *,
    every: int | None = None,
    keep: Keep = "variance",
    state: State | None = None,
    generator: Generators | None = None,
) -> Posterior:
    """Filter: the belief at each kept time, given the tracks up to that time.

    Args:
        every: Keep the start, every multiple of this many steps, and the end. By default, every window's
            end. No window reaches across a kept time, so a small `every` costs speed.
        keep: `"covariance"` also keeps the whole covariance, at `4 M²` numbers a time.
        state: The belief to start from, instead of `method.init()`.
        generator: The source of randomness, for a filter that needs one.

    >>> import torch, torchlda as lda
    >>> flow, tracers = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2)), lda.Tracers(12)
    >>> twin = lda.simulate(flow, tracers, steps=500, dt=0.002, generator=torch.Generator())
    >>> posterior = lda.run(lda.ConditionalGaussianFilter(flow, tracers), twin.observations, every=100)
    >>> posterior.steps.tolist(), posterior.velocity(flow.basis.grid(8)).shape
    ([0, 100, 200, 300, 400, 500], torch.Size([6, 8, 8, 2]))
    """
    schedule, history = (
        Schedule(method, method.select(observations, generator), every),
        History(method.flow.basis, keep),
    )
    start = schedule.init()
    if state is not None:
        start = start.combine(lambda pair: pair[0].expand_as(pair[1]), [state, start])

    def visit(step: int, belief: State) -> None:
        history.add(step, cast(Belief, belief))

    visit(0, start)
    return history.posterior(observations.edges, advance(schedule, start, visit)[1])
