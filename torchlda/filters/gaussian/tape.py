"""A filter's run, played backward."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from torchlda.core.errors import InputError
from torchlda.core.records import Record
from torchlda.core.reversal import in_reverse
from torchlda.data.measurements import Measurements
from torchlda.filters.base import Diagnostics, Seen
from torchlda.filters.gaussian.conditional import ConditionalGaussianFilter
from torchlda.filters.gaussian.state import Gaussian, predict
from torchlda.filters.schedule import Schedule
from torchlda.flows.process import Transition

FEWEST_SLOTS = 8
Later = TypeVar("Later")


@dataclass(frozen=True)
class Link(Record):
    """One link of the filter's chain: its `belief` at some time, and the `transition` to the next link.

    `diagnostics` are those of the evidence taken in at that time.
    """

    belief: Gaussian
    transition: Transition
    diagnostics: Diagnostics


class Tape:
    """Runs `kalman` and hands back its links last to first, recomputing those that do not fit in `memory`.

    Args:
        memory: The bytes to spend on stored links. At least eight windows are stored.
        state: The belief to start from, instead of the filter's `init`.
    """

    def __init__(
        self,
        kalman: ConditionalGaussianFilter,
        observations: Seen,
        every: int | None,
        memory: float,
        state: Gaussian | None = None,
    ) -> None:
        if not isinstance(kalman, ConditionalGaussianFilter):
            raise InputError(
                f"Smoothing needs a ConditionalGaussianFilter, not {type(kalman).__name__}. "
                "It replays a law that is fixed in advance: for an AdaptiveFlow, smooth with its `linear` flow. "
                "For an ensemble filter, run an EnsembleSmoother."
            )
        self.schedule = Schedule(kalman, observations, every)
        self.memory = memory
        self.start = self.schedule.init() if state is None else kalman.adopt(state, self.schedule.init())
        self.kalman = kalman
        self._steps: list[Diagnostics] = []

    def __iter__(self) -> Iterator[tuple[int | None, Link]]:
        """Each link, with the number of steps before it if that time is kept."""
        schedule = self.schedule
        first = self._links(self.start, 0)
        slots = max(FEWEST_SLOTS, int(self.memory // sum(link.nbytes for link in first)))

        def following(links: list[Link], index: int) -> list[Link]:
            return self._links(predict(links[-1].belief, links[-1].transition), index)

        windows = in_reverse(first, following, len(schedule), slots)
        skipped = None  # the forecast from a window's start that is not kept, which joins the link before it
        ends_with_evidence = isinstance(schedule.observations, Measurements)
        for edge, (*start, last) in zip(schedule.edges[-2::-1], windows, strict=True):
            kept = edge if edge in schedule.kept else None
            last = last if skipped is None else replace(last, transition=last.transition.then(skipped))
            if ends_with_evidence:  # a window's last link is then also the start of the next window
                yield (edge + 1 if skipped is not None and edge + 1 in schedule.kept else None), last
                skipped = start[0].transition
                if edge == 0:
                    yield 0, start[0]
                continue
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
        analysis, diagnostics = self.kalman.condition(forecast, window.evidence)
        if index == len(self._steps):
            self._steps.append(diagnostics)
            if index == len(self.schedule) - 1:
                self.diagnostics = self.schedule.total(0, self._steps)
        trail = window.trail
        if trail is None:  # the evidence is at the window's end, so nothing more happens in it
            assert window.lead is not None
            nothing = window.lead.map(torch.zeros_like)
            trail = replace(nothing, factor=nothing.factor + 1)
        middle = Link(analysis, trail, diagnostics)
        if window.lead is None:
            return [middle]
        return [Link(state, window.lead, diagnostics.map(torch.zeros_like)), middle]
