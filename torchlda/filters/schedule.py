"""A record that is cut into windows of steps, which are prepared a chunk at a time."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Generic, cast

import torch

from torchlda.core.compiled import compilation_of
from torchlda.core.draws import Generators, batch_shape
from torchlda.core.errors import DivergenceError, FilterWarning, InputError
from torchlda.core.transforms import refuse_vmap
from torchlda.filters.base import Diagnostics, Filter, ObservationRecord, Prepared, State
from torchlda.filters.stepwise import Stepwise, first_state

CHUNK_ON_CPU = 3_000_000  # this many numbers are prepared at once, which fits a CPU's cache
CHUNK_ON_GPU = 50_000_000  # this many keep a GPU busy
COMPILED_CHUNKS = 4  # compiled code is slow to start and then fast, so it takes this many as one
WHY_NO_VMAP = "it reads its results to see whether the filter has diverged, as one step does not"


def window_edges(steps: int, window: int, every: int | None) -> list[int]:
    """Return the step numbers that cut a record into windows of at most `window` steps.

    Each multiple of `every` is an edge. The stretch between two of them is cut into as few windows
    as will do, of nearly equal lengths.
    """
    stride = every or window
    if stride <= window:
        return [*range(0, steps, stride), steps]
    edges = [0]
    for start in range(0, steps, stride):
        length = min(stride, steps - start)
        count = math.ceil(length / window)
        edges += [start + length * (number + 1) // count for number in range(count)]
    return edges


class Schedule(Generic[State, Prepared]):
    """The windows in which a filter takes a record. `schedule[i]` is the input for window `i`.

    Args:
        method: The filter.
        observations: The record, or one part of a longer record.
        every: Results are wanted once in this many steps, or if None after every window.
        window: The most steps in a window. By default the filter chooses. For one part of a longer
            record, give that record's window.
        earlier: How many steps of a longer record came before this part. Messages count from there.
        generator: The source of randomness, for a filter that needs one.

    Attributes:
        filter: The filter.
        method: What has the `plan` and the `step` to take. That is the filter if it `can_plan`.
            Otherwise it is a `Stepwise`, which calls the filter's `forward`.
        edges: The step at which each window starts, and then the last one's end.
        kept: The edges at which results are wanted.
        budget: About how many numbers to handle at once.
    """

    def __init__(
        self,
        method: Filter[State, Prepared, object],
        observations: ObservationRecord,
        every: int | None,
        window: int | None = None,
        earlier: int = 0,
        generator: Generators | None = None,
    ) -> None:
        if every is not None and not (isinstance(every, int) and every >= 1):
            raise InputError(f"every must be a positive whole number of steps, not {every!r}.")
        if not isinstance(method, Filter):
            raise InputError(f"Expected a torchlda.Filter, not {type(method).__name__}.")
        method.check_definition()
        method.check(observations)
        refuse_vmap("A whole run", WHY_NO_VMAP, observations, method)
        observations.check_values()
        self.filter = method
        self.is_planned = method.can_plan
        self.method = method if self.is_planned else cast(Filter, Stepwise(method))
        self.observations = observations
        self.earlier = earlier
        self.generator = generator

        self.batch = batch_shape(observations.batch_shape, method.batch_shape)
        if generator is not None and not isinstance(generator, torch.Generator) and not self.batch:
            self.batch = batch_shape(len(generator))  # each generator makes one experiment

        window = window or method.steps_per_call(observations.edges)
        steps = len(observations)
        self.edges = window_edges(steps, window, every)
        self.kept = set(self.edges) if every is None else {*range(0, steps, every), steps}

        self.budget = CHUNK_ON_CPU if method.flow.domain.is_cpu else CHUNK_ON_GPU
        footprint = method.footprint(observations, window) if self.is_planned else 1
        numbers_per_window = self.batch.numel() * footprint
        self._chunk_length = max(1, min(method.longest_chunk, self.budget // numbers_per_window))
        # Where a batch shares one generator, its draws depend on where the chunks are cut.
        shares_generator = self.batch.numel() > 1 and isinstance(generator, torch.Generator)
        if compilation_of(method) is not None and not shares_generator:
            self._chunk_length *= COMPILED_CHUNKS
        self._planned_chunk: int | None = None
        self._planned: Sequence[Prepared] = []
        self._has_warned = False

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, index: int) -> Prepared:
        chunk, position = divmod(index, self._chunk_length)
        if chunk != self._planned_chunk:
            self._planned = self._plan_from(chunk * self._chunk_length)
            self._planned_chunk = chunk
        return self._planned[position]

    def chunks(self) -> Iterator[Sequence[Prepared]]:
        """Yield the inputs for all the windows in order, a chunk at a time."""
        return map(self._plan_from, range(0, len(self), self._chunk_length))

    def _plan_from(self, first: int) -> Sequence[Prepared]:
        """Return the inputs for the chunk that starts with window number `first`."""
        edges = self.edges[first : first + self._chunk_length + 1]
        return self.method.plan(self.observations, edges, self.batch, self.generator)

    def init(self) -> State:
        """Return the filter's state before the first step."""
        return first_state(self.filter, self.batch, self.observations.edges[0], self.generator)

    def total(self, first: int, stacked: Diagnostics) -> Diagnostics:
        """Check the diagnostics `[W, ...]` of the windows from number `first` on, and sum them.

        If the filter has lost track, this warns, but only once in a schedule.

        Raises:
            DivergenceError: At the first window in which the filter broke down.
        """
        refuse_vmap("A whole run", WHY_NO_VMAP, stacked)
        log_likelihood = stacked.log_likelihood
        failed = ~log_likelihood.isfinite() if self.is_planned else log_likelihood.isinf()
        if failed.any():
            window, *experiment = failed.nonzero()[0].tolist()
            raise self.failure(self.edges[first + window], experiment)

        trouble = None if self._has_warned else self.filter.lost_track(stacked)
        if trouble is not None:
            is_lost, advice = trouble
            window, *experiment = is_lost.nonzero()[0].tolist()
            where = self._where(self.edges[first + window], experiment)
            self._has_warned = True
            warnings.warn(
                f"{type(self.filter).__name__} lost track {where}. {advice}",
                FilterWarning,
                stacklevel=4,  # past `follow` and `run`, to the user's own line
            )
        return stacked.map(lambda series: series.sum(0))

    def failure(self, step: int, experiment: list[int]) -> DivergenceError:
        """Return the error for a run that broke down at `step`."""
        return DivergenceError(
            f"{type(self.filter).__name__} diverged {self._where(step, experiment)}. "
            "Check the parameters and the initial state; an explicit scheme needs a shorter step."
        )

    def _where(self, step: int, experiment: list[int]) -> str:
        """Return the words that name a step, its time and, in a batch, its experiment."""
        when = f"at step {self.earlier + step} (time {self.observations.edges[step]:g})"
        return f"{when} in experiment {experiment}" if experiment else when
