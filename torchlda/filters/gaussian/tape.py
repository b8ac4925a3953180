"""A filter's run, played backward for the smoother and the sampler.

The run is a chain of links. A window gives a link at the time of its evidence. If time passes
before that evidence, the window also gives a link at its start.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from torchlda.core.errors import InputError
from torchlda.core.overrides import is_built_in
from torchlda.core.records import Record
from torchlda.core.reversal import in_reverse
from torchlda.core.stacks import joined
from torchlda.data.measurements import Measurements
from torchlda.filters.base import Diagnostics, ObservationRecord
from torchlda.filters.gaussian.conditional import ConditionalGaussianFilter
from torchlda.filters.gaussian.state import Gaussian, predict
from torchlda.filters.schedule import Schedule
from torchlda.flows.process import Transition

FEWEST_SLOTS = 8  # this many windows are stored whatever the memory, to limit the recomputing
Later = TypeVar("Later")  # the state of a backward stepper


@dataclass(frozen=True)
class Link(Record):
    """One link of the filter's chain.

    Attributes:
        belief: The filter's belief at some time, once any evidence of that time is taken in.
        transition: The law from that time to the next link.
        diagnostics: The diagnostics of that evidence.
    """

    belief: Gaussian
    transition: Transition
    diagnostics: Diagnostics


class Tape:
    """Runs a filter, and hands back its links from last to first.

    Links that do not fit in memory are recomputed from earlier ones.

    Args:
        kalman: The filter.
        observations: The record that it reads.
        every: Results are wanted once in this many steps, or if None after every window.
        memory: How many bytes to spend on stored links.
        state: The belief to start from, instead of the filter's `init`.

    Attributes:
        diagnostics: The sum over the whole record, which is set once the filter reaches its end.
    """

    def __init__(
        self,
        kalman: ConditionalGaussianFilter,
        observations: ObservationRecord,
        every: int | None,
        memory: float,
        state: Gaussian | None = None,
    ) -> None:
        if not isinstance(kalman, ConditionalGaussianFilter):
            raise InputError(
                f"Smoothing needs a ConditionalGaussianFilter, not {type(kalman).__name__}. "
                "It replays a law that is fixed in advance: for an AdaptiveFlow, smooth with its "
                "`linear` flow. For an ensemble filter, run an EnsembleSmoother."
            )
        if not (kalman.can_plan and is_built_in(kalman, "step", "belief")):
            raise InputError(
                f"This {type(kalman).__name__} has overridden methods or hooks, and the smoother "
                "is exact only for the Kalman filter's own steps. Use `run`, or smooth with a "
                "plain ConditionalGaussianFilter."
            )
        self.kalman = kalman
        self.memory = memory
        self.schedule = Schedule(kalman, observations, every)
        fresh = self.schedule.init()
        self.start = fresh if state is None else kalman.adopt(state, fresh)
        self._reports: list[Diagnostics] = []

    def __iter__(self) -> Iterator[tuple[int | None, Link]]:
        """Yield the links from last to first.

        Each comes with the number of steps before it if its time is kept, and otherwise with None.
        """
        if isinstance(self.schedule.observations, Measurements):
            return self._links_of_measurements()
        return self._links_of_tracks()

    def rewind(
        self,
        init: Callable[[Link], Later],
        step: Callable[[Later, Link], tuple[Later, Diagnostics]],
    ) -> Iterator[tuple[int, Later]]:
        """Drive a backward stepper, which is given as its `init` and its `step`.

        For each kept time, from last to first, yield the number of steps before it and the state.
        """
        state = None
        for kept_step, link in self:
            if state is None:
                state = init(link)
                yield self.schedule.edges[-1], state
            state, _ = step(state, link)
            if kept_step is not None:
                yield kept_step, state

    def _links_of_tracks(self) -> Iterator[tuple[int | None, Link]]:
        """Yield the links of windows whose evidence is at their start or in their middle.

        A link at a window's start has no evidence. Unless its time is kept, it is skipped, and its
        transition is joined to that of the link before it.
        """
        skipped = None
        for edge, at_start, at_evidence in self._windows_in_reverse():
            kept_step = edge if edge in self.schedule.kept else None
            at_evidence = _followed_by(at_evidence, skipped)
            skipped = None
            if at_start is None:
                yield kept_step, at_evidence
                continue
            yield None, at_evidence
            if kept_step is None:
                skipped = at_start.transition
            else:
                yield kept_step, at_start

    def _links_of_measurements(self) -> Iterator[tuple[int | None, Link]]:
        """Yield the links of windows of one step, whose evidence is at their end.

        A window's evidence is at the same time as the next window's start. So the link at a start
        is skipped, unless it is the very first.
        """
        skipped = None
        for edge, at_start, at_evidence in self._windows_in_reverse():
            assert at_start is not None
            end = edge + 1
            # `rewind` yields the end of the record itself.
            is_kept = end in self.schedule.kept and end != self.schedule.edges[-1]
            yield (end if is_kept else None), _followed_by(at_evidence, skipped)
            skipped = at_start.transition
            if edge == 0:
                yield 0, at_start

    def _windows_in_reverse(self) -> Iterator[tuple[int, Link | None, Link]]:
        """Yield each window's first step, any link at its start, and the link at its evidence."""
        first = self._filter_window(self.start, 0)
        bytes_per_window = sum(link.nbytes for link in first)
        slots = max(FEWEST_SLOTS, int(self.memory // bytes_per_window))

        def following(links: list[Link], index: int) -> list[Link]:
            at_window_end = predict(links[-1].belief, links[-1].transition)
            return self._filter_window(at_window_end, index)

        windows = in_reverse(first, following, len(self.schedule), slots)
        for edge, links in zip(reversed(self.schedule.edges[:-1]), windows, strict=True):
            at_start = links[0] if len(links) > 1 else None
            yield edge, at_start, links[-1]

    def _filter_window(self, state: Gaussian, index: int) -> list[Link]:
        """Filter window number `index` from `state`, and return its one or two links in order."""
        window = self.schedule[index]
        forecast = state if window.lead is None else predict(state, window.lead)
        analysis, diagnostics = self.kalman.condition(forecast, window.evidence)
        self._note(index, diagnostics)

        trail = window.trail
        if trail is None:  # the evidence is at the window's end, so nothing more happens in it
            assert window.lead is not None
            trail = window.lead.identity()
        at_evidence = Link(analysis, trail, diagnostics)
        if window.lead is None:
            return [at_evidence]
        at_start = Link(state, window.lead, diagnostics.map(torch.zeros_like))
        return [at_start, at_evidence]

    def _note(self, index: int, diagnostics: Diagnostics) -> None:
        """Keep a window's diagnostics the first time that it is filtered. Sum them at the end."""
        if index == len(self._reports):
            self._reports.append(diagnostics)
            if index == len(self.schedule) - 1:
                self.diagnostics = self.schedule.total(0, joined([self._reports]))


def _followed_by(link: Link, transition: Transition | None) -> Link:
    """Return `link`, with any further `transition` joined to its own."""
    if transition is None:
        return link
    return replace(link, transition=link.transition.then(transition))
