"""The likelihood of a record, with a gradient that takes little memory."""

import torch
from torch.utils.checkpoint import checkpoint

from torchlda.filters.base import Diagnostics, Filter, Prepared, Seen, State
from torchlda.filters.driver import advance
from torchlda.filters.schedule import Schedule


def recomputed(
    method: Filter[State, Prepared, object],
    state: State | None,
    observations: Seen,
    block: int | None,
    generator: torch.Generator,
) -> tuple[State, Diagnostics]:
    """Filter `observations` from `state`, or from the start. For the gradient, only the belief before each `block` of
    steps is stored, and the steps between are taken again; with no `block`, all is stored."""

    def take(before: State | None, first: int, seed: int) -> tuple[State, Diagnostics]:
        own = torch.Generator().manual_seed(seed)  # made here, so that a block draws the same noise both times
        seen = method.select(observations[first : first + length], own)
        schedule = Schedule(method, seen, None, earlier=first, generator=own)
        return advance(schedule, schedule.init() if before is None else before, lambda step, belief: None)

    length, reports = block or len(observations), []
    for first in range(0, len(observations), length):
        arguments = state, first, int(torch.randint(2**62, (), generator=generator))
        saving = block is not None and torch.is_grad_enabled()
        state, diagnostics = checkpoint(take, *arguments, use_reentrant=False) if saving else take(*arguments)
        reports.append(diagnostics)
    assert state is not None
    return state, sum(reports[1:], reports[0])
