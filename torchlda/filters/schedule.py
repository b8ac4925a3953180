"""A record cut into windows, prepared a chunk at a time."""

from collections.abc import Sequence
from typing import Generic

import torch

from torchlda.errors import DivergenceError, InputError
from torchlda.filters.base import Diagnostics, Filter, Prepared, State
from torchlda.particles.observations import Observations
from torchlda.tensors.draws import batch_shape
from torchlda.tensors.layout import require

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
        method: Filter[State, Prepared],
        observations: Observations,
        every: int | None,
        window: int | None = None,
        earlier: int = 0,
    ) -> None:
        if every is not None and not (isinstance(every, int) and every >= 1):
            raise InputError(f"every must be a positive whole number of steps, not {every!r}.")
        method.check(observations)
        _check_values(observations)
        self.method, self.observations, self.earlier = method, observations, earlier
        self.batch = batch_shape(observations.batch_shape, method.process.batch_shape, method.tracers.batch_shape)

        window, steps = window or method.longest_window(observations.edges), len(observations)
        self.edges = [0]
        for start in range(0, steps, every or window):
            length = min(every or window, steps - start)
            count = -(-length // window)
            self.edges += [start + length * (i + 1) // count for i in range(count)]
        self.kept = set(self.edges) if every is None else {*range(0, steps, every), steps}

        budget = CHUNK_ON_CPU if observations.mask.is_cpu else CHUNK_ON_GPU
        self._chunk = max(1, min(LONGEST_CHUNK, budget // (self.batch.numel() * method.footprint(window))))
        self._ready: tuple[int, Sequence[Prepared]] = (-1, [])

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, index: int) -> Prepared:
        chunk, place = divmod(index, self._chunk)
        if self._ready[0] != chunk:
            edges = self.edges[chunk * self._chunk : (chunk + 1) * self._chunk + 1]
            seen = self.observations.mask[edges[0] : edges[-1]].flatten(0, -2).any(0)
            chosen = None if seen.all() else seen.nonzero()[:, 0] if seen.any() else seen.new_zeros(1).long()
            self._ready = (chunk, self.method.prepare(self.observations, edges, chosen))
        return self._ready[1][place]

    def init(self) -> State:
        """The method's belief before the first step."""
        return self.method.init(self.batch, self.observations.time[0])

    def total(self, first: int, steps: Sequence[Diagnostics]) -> Diagnostics:
        """The sum over the windows from `first` on. Raises `DivergenceError` at the first that is not finite."""
        stacked = Diagnostics.combine(torch.stack, steps)
        failed = ~stacked.log_likelihood.isfinite()
        if failed.any():
            window, *experiment = failed.nonzero()[0].tolist()
            raise self.failure(self.edges[first + window], experiment)
        return stacked.map(lambda series: series.sum(0))

    def failure(self, step: int, experiment: list[int]) -> DivergenceError:
        """The error for a run that broke down at `step`."""
        where = f" in experiment {experiment}" if experiment else ""
        return DivergenceError(
            f"{type(self.method).__name__} diverged at step {self.earlier + step} "
            f"(time {self.observations.edges[step]:g}){where}. "
            "Check the parameters and the initial state; an explicit scheme needs a shorter step."
        )


def _check_values(observations: Observations) -> None:
    time, dt = observations.time, observations.dt
    if time.shape != observations.mask.shape[:1] or dt.shape != time.shape:
        raise InputError(f"time and dt need one value for each of the {len(observations.mask)} steps.")
    require((dt > 0) & (time + dt).isfinite(), "Every step needs a finite time and a positive dt.")
    slack = 0.01 * dt[:-1] + 4 * torch.finfo(time.dtype).eps * time[1:].abs()
    require(
        (time.diff() - dt[:-1]).abs() <= slack,
        "Each step must start where the one before ends. Give a gap as a step whose tracers are all masked.",
    )
    # One sum finds NaN and infinity many times faster than a test of each value.
    if not (observations.position.sum() + observations.displacement.sum()).isfinite():
        bad = observations.mask & ~(observations.position + observations.displacement).isfinite().all(-1)
        if bad.any():
            step, *_, tracer = bad.nonzero()[0].tolist()
            raise InputError(f"Tracer {tracer} is not finite at step {step}. Mask the fixes that are missing.")
