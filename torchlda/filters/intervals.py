"""A filter's diagnostics as a series: their sum over each interval between two kept times."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Generic

import torch

from torchlda.core.axes import Axes
from torchlda.core.stacks import joined
from torchlda.filters.base import Diagnostics, Prepared, State
from torchlda.filters.schedule import Schedule

# The diagnostics of this many windows are added at once, which costs far less than one by one.
WINDOWS_AT_ONCE = 256


@dataclass(frozen=True)
class DiagnosticsSeries(Diagnostics):
    """Diagnostics at T times, each `[T, ...]`. Indexing selects times, and `select` experiments."""

    _axes = Axes(
        indexed="T", log_likelihood="T ...", misfit="T ...", count="T ...", sample_size="T ..."
    )


class IntervalSums(Generic[State, Prepared]):
    """Sums the diagnostics of a schedule's windows, which are given to `add` in order.

    Its memory grows with the number of kept times, and not with that of the windows.
    """

    def __init__(self, schedule: Schedule[State, Prepared]) -> None:
        self.kept_steps = sorted(schedule.kept)
        self._sums: Diagnostics | None = None
        self._waiting: list[Sequence[Diagnostics]] = []
        self._waiting_steps: list[int] = []

    def add(self, step: int, diagnostics: Diagnostics) -> None:
        """Add the diagnostics of the window that ends after `step` steps."""
        self.add_many([step], [diagnostics])

    def add_many(self, steps: Sequence[int], diagnostics: Sequence[Diagnostics]) -> None:
        """Add the diagnostics of the windows that end after these numbers of `steps`."""
        self._waiting.append(diagnostics)
        self._waiting_steps += steps
        if len(self._waiting_steps) >= WINDOWS_AT_ONCE:
            self._add_waiting()

    def series(self) -> DiagnosticsSeries:
        """Return the sum over the interval that ends at each kept time, `[T, ...]`.

        No interval ends at the first time, so its entry is zero.
        """
        self._add_waiting()
        sums = self._sums
        assert sums is not None
        return DiagnosticsSeries(sums.log_likelihood, sums.misfit, sums.count, sums.sample_size)

    def at(self, step: int) -> Diagnostics:
        """Return the sum over the interval that ends after `step` steps, which is a kept time."""
        self._add_waiting()
        assert self._sums is not None
        return self._sums.map(itemgetter(bisect_left(self.kept_steps, step)))

    def _add_waiting(self) -> None:
        if not self._waiting:
            return
        stacked = joined(self._waiting)
        if self._sums is None:
            count = len(self.kept_steps)
            self._sums = stacked.map(lambda values: values.new_zeros(count, *values.shape[1:]))
        intervals = torch.tensor([bisect_left(self.kept_steps, end) for end in self._waiting_steps])
        for sums, values in zip(self._sums.tensors(), stacked.tensors(), strict=True):
            sums.index_add_(0, intervals.to(sums.device, non_blocking=True), values)
        self._waiting = []
        self._waiting_steps = []
