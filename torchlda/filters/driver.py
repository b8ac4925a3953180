"""The forward loop over time, which drives every filter."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Literal

from torchlda.core.compiled import accepted
from torchlda.core.draws import Generators
from torchlda.core.errors import InputError
from torchlda.core.progress import progress_bar
from torchlda.core.records import Record
from torchlda.core.stacks import Stack, Stacks, joined
from torchlda.filters.base import (
    Diagnostics,
    Filter,
    Kept,
    ObservationRecord,
    Prepared,
    State,
    summed,
)
from torchlda.filters.beliefs import Belief
from torchlda.filters.intervals import IntervalSums
from torchlda.filters.schedule import Schedule

# Looking for a failure waits for the device, so it is done once in this many windows.
CHECK_EVERY = 256


@dataclass(frozen=True)
class Stretch(Generic[State]):
    """One window that a filter has taken, or several that it has taken together.

    Attributes:
        steps: The number of steps so far, at the end of each window.
        states: The state there.
        diagnostics: The diagnostics of each window.
    """

    steps: Sequence[int]
    states: Sequence[State]
    diagnostics: Sequence[Diagnostics]

    def state(self, index: int) -> State:
        """Return one of the states, in a form that does not keep the others in memory."""
        return self.states.copy_of(index) if isinstance(self.states, Stack) else self.states[index]


def follow(
    schedule: Schedule[State, Prepared], state: State, listen: Callable[[Stretch[State]], None]
) -> tuple[State, Diagnostics]:
    """Take every window of `schedule` from `state`. Return the last state and the diagnostics' sum.

    `listen` is called with each stretch, as soon as it is taken.
    """
    totals = []
    unchecked = []
    checked_count = taken_count = 0
    for chunk in schedule.chunks():
        for windows in _runs(schedule, state, chunk):
            together = None
            if isinstance(windows, Stack):
                together = schedule.method.take_together(state, windows)
            taken = [together] if together else _singly(schedule, state, windows)
            for states, diagnostics in taken:
                ends = schedule.edges[taken_count + 1 : taken_count + 1 + len(states)]
                stretch = Stretch(ends, states, diagnostics)
                listen(stretch)
                state = stretch.state(-1)

                unchecked.append(diagnostics)
                taken_count += len(states)
                if taken_count >= min(checked_count + CHECK_EVERY, len(schedule)):
                    totals.append(schedule.total(checked_count, joined(unchecked)))
                    unchecked = []
                    checked_count = taken_count
    return state, summed(totals)


def _runs(
    schedule: Schedule[State, Prepared], state: State, chunk: Sequence[Prepared]
) -> Iterator[Sequence[Prepared]]:
    """Cut a chunk of windows into runs, whose states fit in the schedule's budget together."""
    if not isinstance(chunk, Stack | Stacks) or not isinstance(state, Record):
        yield list(chunk)
        return
    numbers_per_state = sum(values.numel() for values in state.tensors())
    longest = max(1, schedule.budget // numbers_per_state)
    for stack in chunk.parts if isinstance(chunk, Stacks) else [chunk]:
        for first in range(0, len(stack), longest):
            yield stack[first : first + longest]


def _singly(
    schedule: Schedule[State, Prepared], state: State, windows: Sequence[Prepared]
) -> Iterator[tuple[Sequence[State], Sequence[Diagnostics]]]:
    """Take `windows` one at a time, and yield the state and the diagnostics of each."""
    for window in windows:
        state, diagnostics = schedule.method.step(state, window)
        yield [state], [diagnostics]


def advance(
    schedule: Schedule[State, Prepared],
    state: State,
    visit: Callable[[int, State], None],
    note: Callable[[int, Diagnostics], None] | None = None,
) -> tuple[State, Diagnostics]:
    """Take every window of `schedule` from `state`. Return the last state and the diagnostics' sum.

    After each window, any `note` is called with the number of steps so far and the window's
    diagnostics. At a kept time, `visit` is then called with that number and the state.
    """

    def listen(stretch: Stretch[State]) -> None:
        for index, step in enumerate(stretch.steps):
            if note is not None:
                note(step, stretch.diagnostics[index])
            if step in schedule.kept and visit is not keep_nothing:
                visit(step, stretch.state(index))

    return follow(schedule, state, listen)


def keep_nothing(step: int, state: object) -> None:
    """Do nothing. This is the `visit` for `advance` when only the last state is wanted."""


def check_callback(callback: object) -> None:
    """Refuse a `callback` that is neither a function nor None."""
    if callback is not None and not callable(callback):
        raise InputError(
            "callback must be a function of (step, state, diagnostics), "
            f"not {type(callback).__name__}."
        )


def run(
    method: Filter[State, Prepared, Kept],
    observations: ObservationRecord,
    *,
    every: int | None = None,
    keep: Literal["variance", "covariance", "members"] = "variance",
    state: State | None = None,
    generator: Generators | None = None,
    callback: Callable[[int, State, Diagnostics], object] | None = None,
    progress: bool = False,
) -> Kept:
    """Filter a record: find the belief at each kept time, given what was observed up to then.

    Args:
        method: The filter.
        observations: The `Observations` of tracks or the `Measurements` of a sensor, in the units
            of the filter's flow.
        every: Keep the start, every multiple of this many steps, and the end. By default, the end
            of every window is kept. No window reaches across a kept time, so a small `every` costs
            speed.
        keep: `"variance"` keeps the mean and the variance. `"covariance"` also keeps the whole
            covariance, which for M modes is `4 M²` numbers at each time. For an ensemble filter,
            `"members"` also keeps the members.
        state: The belief to start from, instead of `method.init()`.
        generator: The source of randomness, for a filter that needs one.
        callback: It is called as `callback(step, state, diagnostics)` at each kept time after the
            start, while the run goes on. It gets the number of steps so far, the
            filter's state, and the sum of the diagnostics since the kept time before. It must not
            change them. What it returns is ignored, and an exception from it ends the run.
        progress: Whether to show the progress on standard error.

    Returns:
        A `Posterior`. For an ensemble filter or a nonlinear flow it is an `EnsemblePosterior`.

    Raises:
        InputError: If the observations do not fit the filter, or `every` or `keep` is not valid.
        DivergenceError: If the filter breaks down. The message names the step.

    Examples:
        >>> import torch, torchlda as lda
        >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2))
        >>> tracers = lda.Tracers(12)
        >>> twin = lda.simulate(flow, tracers, steps=500, dt=0.002, generator=torch.Generator())
        >>> kalman = lda.ConditionalGaussianFilter(flow, tracers)
        >>> posterior = lda.run(kalman, twin.observations, every=100)
        >>> posterior.steps.tolist()
        [0, 100, 200, 300, 400, 500]
        >>> posterior.velocity(flow.basis.grid(8)).shape
        torch.Size([6, 8, 8, 2])

        A callback follows the run while it goes on:

        >>> def report(step, state, diagnostics):
        ...     print(step, int(diagnostics.count))
        >>> posterior = lda.run(kalman, twin.observations, every=250, callback=report)
        250 6000
        500 6000
    """
    method = accepted(method)
    check_callback(callback)
    selected = method.select(observations, generator)
    schedule = Schedule(method, selected, every, generator=generator)
    start = schedule.init()
    collector = method.collector(keep)
    if state is not None:
        start = method.adopt(state, start)
    method.check_start(start)

    has_own_beliefs = method.defines("belief") or method.defines("beliefs")
    is_state_the_belief = schedule.is_planned and isinstance(start, Belief) and not has_own_beliefs
    sums = IntervalSums(schedule)
    since_callback: list[Diagnostics] = []

    def collect(step: int, reached: State) -> None:
        is_last = step == len(observations)
        for belief_step, belief in method.beliefs(step, reached, is_last):
            if belief_step in schedule.kept:
                collector.add(belief_step, belief)

    def collect_stretch(stretch: Stretch[State]) -> None:
        if not is_state_the_belief:
            for index, step in enumerate(stretch.steps):
                collect(step, stretch.state(index))
            return
        kept = [index for index, step in enumerate(stretch.steps) if step in schedule.kept]
        if kept and isinstance(stretch.states, Stack):
            collector.add_many([stretch.steps[index] for index in kept], stretch.states.at(kept))
        elif kept:
            collector.add(stretch.steps[0], stretch.states[0])

    def listen(stretch: Stretch[State]) -> None:
        collect_stretch(stretch)
        sums.add_many(stretch.steps, stretch.diagnostics)
        if callback is not None:
            for index, step in enumerate(stretch.steps):
                since_callback.append(stretch.diagnostics[index])
                if step in schedule.kept:
                    callback(step, stretch.state(index), summed(since_callback))
                    since_callback.clear()
        show_share(len(stretch.steps) / len(schedule))

    if is_state_the_belief:
        collector.add(0, start)
    else:
        collect(0, start)
    with progress_bar("Filtering", progress) as show_share:
        last, diagnostics = follow(schedule, start, listen)
    posterior = collector.posterior(observations.edges, diagnostics)
    frame = method.flow.frame or observations.frame
    series = sums.series()
    return replace(posterior, last=last, frame=frame, diagnostics_series=series)  # type: ignore[type-var]
