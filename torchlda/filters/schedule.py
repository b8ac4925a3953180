"""A record that is cut into windows of steps, which are prepared a chunk at a time."""

import math
import warnings
from collections.abc import Sequence
from typing import Generic

import torch

from torchlda.core.draws import Generators, batch_shape
from torchlda.core.errors import DivergenceError, FilterWarning, InputError
from torchlda.filters.base import Diagnostics, Filter, ObservationRecord, Prepared, State

CHUNK_ON_CPU = 3_000_000  # this many numbers are prepared at once, which fits a CPU's cache
CHUNK_ON_GPU = 50_000_000  # this many keep a GPU busy
LONGEST_CHUNK = 256  # a chunk has at most this many windows, however small they are


def window_edges(steps: int, window: int, every: int | None) -> list[int]:
    """Return the step numbers that cut a record into windows of at most `window` steps.

    Each multiple of `every` is an edge. The stretch between two of them is cut into as few windows
    as will do, of nearly equal lengths.
    """
    stride = every or window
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
        edges: The step at which each window starts, and then the last one's end.
        kept: The edges at which results are wanted.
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
        method.check(observations)
        observations.check_values()
        self.method = method
        self.observations = observations
        self.earlier = earlier
        self.generator = generator

        self.batch = batch_shape(observations.batch_shape, method.batch_shape)
        if generator is not None and not isinstance(generator, torch.Generator) and not self.batch:
            self.batch = batch_shape(len(generator))  # each generator makes one experiment

        window = window or method.longest_window(observations.edges)
        steps = len(observations)
        self.edges = window_edges(steps, window, every)
        self.kept = set(self.edges) if every is None else {*range(0, steps, every), steps}

        budget = CHUNK_ON_CPU if method.flow.domain.is_cpu else CHUNK_ON_GPU
        numbers_per_window = self.batch.numel() * method.footprint(observations, window)
        self._chunk_length = max(1, min(LONGEST_CHUNK, budget // numbers_per_window))
        self._planned_chunk: int | None = None
        self._planned: Sequence[Prepared] = []
        self._has_warned = False

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, index: int) -> Prepared:
        chunk, position = divmod(index, self._chunk_length)
        if chunk != self._planned_chunk:
            first = chunk * self._chunk_length
            edges = self.edges[first : first + self._chunk_length + 1]
            self._planned = self.method.plan(self.observations, edges, self.batch, self.generator)
            self._planned_chunk = chunk
        return self._planned[position]

    def init(self) -> State:
        """Return the filter's belief before the first step."""
        return self.method.init(self.batch, self.observations.edges[0], self.generator)

    def total(self, first: int, steps: Sequence[Diagnostics]) -> Diagnostics:
        """Check the diagnostics of the windows from number `first` on, and return their sum.

        If the filter has lost track, this warns, but only once in a schedule.

        Raises:
            DivergenceError: At the first window whose likelihood is not finite.
        """
        stacked = Diagnostics.combine(torch.stack, steps)
        failed = ~stacked.log_likelihood.isfinite()
        if failed.any():
            window, *experiment = failed.nonzero()[0].tolist()
            raise self.failure(self.edges[first + window], experiment)

        trouble = None if self._has_warned else self.method.lost_track(stacked)
        if trouble is not None:
            is_lost, advice = trouble
            window, *experiment = is_lost.nonzero()[0].tolist()
            where = self._where(self.edges[first + window], experiment)
            self._has_warned = True
            warnings.warn(
                f"{type(self.method).__name__} lost track {where}. {advice}",
                FilterWarning,
                stacklevel=4,  # past `advance` and `run`, to the user's own line
            )
        return stacked.map(lambda series: series.sum(0))

    def failure(self, step: int, experiment: list[int]) -> DivergenceError:
        """Return the error for a run that broke down at `step`."""
        return DivergenceError(
            f"{type(self.method).__name__} diverged {self._where(step, experiment)}. "
            "Check the parameters and the initial state; an explicit scheme needs a shorter step."
        )

    def _where(self, step: int, experiment: list[int]) -> str:
        """Return the words that name a step, its time and, in a batch, its experiment."""
        when = f"at step {self.earlier + step} (time {self.observations.edges[step]:g})"
        return f"{when} in experiment {experiment}" if experiment else when
