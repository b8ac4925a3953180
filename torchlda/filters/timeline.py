"""Finding any time among those that a run has kept."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.data.points import Probes

ROUNDING = 1e-6  # the share of a run by which a time may lie outside it


def between_kept_times(kept: Tensor, probes: Probes, value: Callable[[int, Probes], Tensor], axis: int) -> Tensor:
    """Return `value(index of a kept time, probes)`, interpolated linearly to each probe's time.

    Probes before or after the `kept` times get the value of the nearest. The probes are the `axis`
    of the value, counted from the end.
    """
    total = None
    for index, rows, weight in _weights(kept, probes.time):
        found = value(index, probes[rows]).movedim(axis, -1)
        if total is None:
            total = found.new_zeros(*found.shape[:-1], len(probes))
        total = total.index_add(-1, rows, found * weight.to(found.real))
    assert total is not None
    return total.movedim(-1, axis)


def _weights(kept: Tensor, time: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Yield each kept time's index, the rows of `time` that it bears on, and its weight there."""
    time = time.clamp(kept[0], kept[-1])
    before = torch.searchsorted(kept, time, right=True) - 1
    after = (before + 1).clamp(max=len(kept) - 1)
    share = ((time - kept[before]) / (kept[after] - kept[before])).nan_to_num(0)
    index, weight = torch.cat([before, after]), torch.cat([1 - share, share])
    rows = torch.arange(len(time), device=time.device).repeat(2)
    for each in index[weight > 0].unique().tolist():
        chosen = (index == each) & (weight > 0)
        yield each, rows[chosen], weight[chosen]


def require_within(kept: Tensor, time: Tensor) -> None:
    """Refuse times before or after those that were kept."""
    slack = ROUNDING * (kept[-1] - kept[0])
    if time.min() < kept[0] - slack or time.max() > kept[-1] + slack:
        raise InputError(
            f"This posterior runs from time {kept[0]:g} to {kept[-1]:g} only. For later times, use `forecast`."
        )
