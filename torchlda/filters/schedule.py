"""A record cut into windows, prepared a chunk at a time."""

import warnings
from collections.abc import Sequence
from typing import Generic

import torch

from torchlda.core.draws import Generators, batch_shape
from torchlda.core.errors import DivergenceError, FilterWarning, InputError
from torchlda.filters.base import Diagnostics, Filter, Prepared, Seen, State

# How many numbers to prepare at once: what fits a CPU's cache, or keeps a GPU busy.
CHUNK_ON_CPU, CHUNK_ON_GPU = 3_000_000, 50_000_000
LONGEST_CHUNK = 256


class Schedule(Generic[State, Prepared]):
    """The windows in which `method` takes `observations`. `schedule[i]` is the input to step `i`.

    For one part of a longer record, give that record's `window`, and the number of `earlier` steps.

    Attributes:
        edges: The step at which each window starts, and the last one's end.
        kept: The edges at which results are wanted: each multiple of `every` and the end, or all.
    """

    def __init__(
        self,
        method: Filter[State, Prepared, object],
        observations: Seen,
        every: int | None,
        window: int | None = None,
        earlier: int = 0,
        generator: Generators | None = None,
    ) -> None:
        if every is not None and not (isinstance(every, int) and every >= 1):
            raise InputError(f"every must be a positive whole number of steps, not {every!r}.")
        method.check(observations)
        observations.check_values()
        self.method, self.observations, self.earlier, self.generator = method, observations, earlier, generator
        self.batch = batch_shape(observations.batch_shape, method.batch_shape)
        if generator is not None and not isinstance(generator, torch.Generator) and not self.batch:
            self.batch = batch_shape(len(generator))

        window, steps = window or method.longest_window(observations.edges), len(observations)
        self.edges = [0]
        for start in range(0, steps, every or window):
            length = min(every or window, steps - start)
            count = -(-length // window)
            self.edges += [start + length * (i + 1) // count for i in range(count)]
        self.kept = set(self.edges) if every is None else {*range(0, steps, every), steps}

        budget = CHUNK_ON_CPU if method.flow.domain.is_cpu else CHUNK_ON_GPU
        self._chunk = max(
            1, min(LONGEST_CHUNK, budget // (self.batch.numel() * method.footprint(observations, window)))
        )
        self._ready: tuple[int, Sequence[Prepared]] = (-1, [])
        self._warned = False

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, index: int) -> Prepared:
        chunk, place = divmod(index, self._chunk)
        if self._ready[0] != chunk:
            edges = self.edges[chunk * self._chunk : (chunk + 1) * self._chunk + 1]
            self._ready = (chunk, self.method.plan(self.observations, edges, self.batch, self.generator))
        return self._ready[1][place]

    def init(self) -> State:
        """The method's belief before the first step."""
        return self.method.init(self.batch, self.observations.edges[0], self.generator)

    def total(self, first: int, steps: Sequence[Diagnostics]) -> Diagnostics:
        """The sum over the windows from `first` on.

        Raises `DivergenceError` at the first that is not finite, and warns once if the filter has lost track.
        """
        stacked = Diagnostics.combine(torch.stack, steps)
        failed = ~stacked.log_likelihood.isfinite()
        if failed.any():
            window, *experiment = failed.nonzero()[0].tolist()
            raise self.failure(self.edges[first + window], experiment)
        if not self._warned and (trouble := self.method.trouble(stacked)):
            window, *experiment = trouble[0].nonzero()[0].tolist()
            place, self._warned = self._place(self.edges[first + window], experiment), True
            warnings.warn(f"{type(self.method).__name__} lost track {place}. {trouble[1]}", FilterWarning, stacklevel=4)
        return stacked.map(lambda series: series.sum(0))

    def failure(self, step: int, experiment: list[int]) -> DivergenceError:
        """The error for a run that broke down at `step`."""
        return DivergenceError(
            f"{type(self.method).__name__} diverged {self._place(step, experiment)}. "
            "Check the parameters and the initial state; an explicit scheme needs a shorter step."
        )

    def _place(self, step: int, experiment: list[int]) -> str:
        where = f" in experiment {experiment}" if experiment else ""
        return f"at step {self.earlier + step} (time {self.observations.edges[step]:g}){where}"
