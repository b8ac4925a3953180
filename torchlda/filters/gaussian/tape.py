"""A filter's run, played backward."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from torchlda.core.errors import InputError
from torchlda.core.records import Record
from torchlda.core.reversal import in_reverse
from torchlda.data.observations import Observations
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.conditional import ConditionalGaussianFilter
from torchlda.filters.gaussian.evidence import Update
from torchlda.filters.gaussian.state import Gaussian, predict
from torchlda.filters.schedule import Schedule
from torchlda.flows.process import Transition

FEWEST_SLOTS = 8
Later = TypeVar("Later")


@dataclass(frozen=True)
class Link(Record):
    """One link of the filter's chain: its `belief` at some time, and the `transition` to the next link.

    `diagnostics` are those of the evidence taken in at that time, and `update` has its factors if the
    update was in observation space.
    """

    belief: Gaussian
    transition: Transition
    diagnostics: Diagnostics
    update: Update | None = None


class Tape:
    """Runs `kalman` and hands back its links last to first, recomputing those that do not fit in `memory`.

    Args:
        memory: The bytes to spend on stored links. At least eight windows are stored.
        progress: Called when a window is computed for the first time.
    """

    def __init__(
        self,
        kalman: ConditionalGaussianFilter,
        observations: Observations,
        every: int | None,
        memory: float,
        progress: Callable[[], object] = lambda: None,
    ) -> None:
        if not isinstance(kalman, ConditionalGaussianFilter):
            raise InputError(
                f"Smoothing needs a ConditionalGaussianFilter, not {type(kalman).__name__}. "
                "It replays a law that is fixed in advance: for an AdaptiveFlow, smooth with its `linear` flow. "
                "For an ensemble filter, run an EnsembleSmoother."
            )
        self.schedule, self.memory, self.progress = Schedule(kalman, observations, every), memory, progress
        self.kalman = kalman
        self._steps: list[Diagnostics] = []

    def __iter__(self) -> Iterator[tuple[int | None, Link]]:
        """Each link, with the number of steps before it if that time is kept."""
        schedule = self.schedule
        first = self._links(schedule.init(), 0)
        slots = max(FEWEST_SLOTS, int(self.memory // sum(link.nbytes for link in first)))

        def following(links: list[Link], index: int) -> list[Link]:
            return self._links(predict(links[-1].belief, links[-1].transition), index)

        windows = in_reverse(first, following, len(schedule), slots)
        skipped = None  # the forecast from a window's start that is not kept, which joins the link before it
        for edge, (*start, last) in zip(schedule.edges[-2::-1], windows, strict=True):
            kept = edge if edge in schedule.kept else None
            last = last if skipped is None else replace(last, transition=last.transition.then(skipped))
            yield None if start else kept, last
            skipped = start[0].transition if start and kept is None else None
            if start and kept is not None:
                yield kept, start[0]

    def rewind(
        self, init: Callable[[Link], Later], step: Callable[[Later, Link], tuple[Later, Diagnostics]]
    ) -> Iterator[tuple[int, Later]]:
        """Drive a backward stepper. Gives its state at each kept time, last to first, with the steps before it."""
        state = None
        for kept, link in self:
            if state is None:
                yield self.schedule.edges[-1], (state := init(link))
            state, _ = step(state, link)
            if kept is not None:
                yield kept, state

    def _links(self, state: Gaussian, index: int) -> list[Link]:
        window = self.schedule[index]
        forecast = state if window.lead is None else predict(state, window.lead)
        analysis, diagnostics, update = self.kalman.condition(forecast, window.evidence)
        if index == len(self._steps):
            self.progress()
            self._steps.append(diagnostics)
            if index == len(self.schedule) - 1:
                self.diagnostics = self.schedule.total(0, self._steps)
        middle = Link(analysis, window.trail, diagnostics, update)
        if window.lead is None:
            return [middle]
        return [Link(state, window.lead, diagnostics.map(torch.zeros_like)), middle]
