"""The likelihood of a record, with a gradient that takes little memory."""

import torch
from torch.utils.checkpoint import checkpoint

from torchlda.filters.base import Diagnostics, Filter, ObservationRecord, Prepared, State, summed
from torchlda.filters.driver import advance, keep_nothing
from torchlda.filters.schedule import Schedule

SEED_LIMIT = 2**62  # seeds are drawn below this, which fits a signed 64-bit integer


def filter_with_checkpointing(
    method: Filter[State, Prepared, object],
    state: State | None,
    observations: ObservationRecord,
    block: int | None,
    generator: torch.Generator,
) -> tuple[State, Diagnostics]:
    """Filter `observations` with gradient checkpointing. Return the last state and the diagnostics.

    For the gradient, only the belief before each `block` of steps is stored, and the steps between
    are taken again. With no `block`, everything is stored. With no `state`, the filter starts from
    its own first belief.
    """
    length = block or len(observations)
    is_checkpointed = block is not None and torch.is_grad_enabled()

    def take_block(before: State | None, first: int, seed: int) -> tuple[State, Diagnostics]:
        # The generator is made here, so that a block draws the same noise when it is taken again.
        own_generator = torch.Generator().manual_seed(seed)
        selected = method.select(observations[first : first + length], own_generator)
        schedule = Schedule(method, selected, every=None, earlier=first, generator=own_generator)
        start = schedule.init() if before is None else before
        return advance(schedule, start, keep_nothing)

    reports = []
    for first in range(0, len(observations), length):
        seed = int(torch.randint(SEED_LIMIT, (), generator=generator))
        if is_checkpointed:
            state, diagnostics = checkpoint(take_block, state, first, seed, use_reentrant=False)
        else:
            state, diagnostics = take_block(state, first, seed)
        reports.append(diagnostics)
    assert state is not None
    return state, summed(reports)
