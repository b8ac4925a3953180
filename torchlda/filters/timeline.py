"""Interpolation in time between the beliefs that a run has kept."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.data.points import Probes

ROUNDING = 1e-6  # a time may lie outside a run by this share of the run's length


def between_kept_times(
    kept: Tensor, probes: Probes, value: Callable[[int, Probes], Tensor], axis: int
) -> Tensor:
    """Return a value that is known at the kept times, interpolated linearly to each probe's time.

    Args:
        kept: The kept times, `[T]`. A probe before or after them gets the value at the nearest.
        probes: The places and times at which the value is wanted.
        value: A function of the index of a kept time and of some of the probes.
        axis: The axis of the value that runs over the probes, counted from the end.
    """
    total = None
    for index, rows, weight in _interpolation_weights(kept, probes.time):
        found = value(index, probes[rows]).movedim(axis, -1)
        if total is None:
            total = found.new_zeros(*found.shape[:-1], len(probes))
        total = total.index_add(-1, rows, found * weight.to(found.real))
    assert total is not None
    return total.movedim(-1, axis)


def _interpolation_weights(kept: Tensor, time: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Yield each kept time's index, the rows of `time` that it bears on, and its weights there."""
    time = time.clamp(kept[0], kept[-1])
    before = torch.searchsorted(kept, time, right=True) - 1
    after = (before + 1).clamp(max=len(kept) - 1)
    # At the last kept time, `before` and `after` are the same, and this is zero over zero.
    share = ((time - kept[before]) / (kept[after] - kept[before])).nan_to_num(0)

    # Each row is listed twice: with the kept time before it, and with the one after it.
    rows = torch.arange(len(time), device=time.device).repeat(2)
    neighbour = torch.cat([before, after])
    weight = torch.cat([1 - share, share])

    # One sort groups them by kept time, so a device is not waited for at each of those.
    used = (weight > 0).nonzero()[:, 0]
    used = used[neighbour[used].argsort(stable=True)]
    indices, counts = neighbour[used].unique(return_counts=True)
    sizes = counts.tolist()
    return zip(indices.tolist(), rows[used].split(sizes), weight[used].split(sizes), strict=True)


def require_within(kept: Tensor, time: Tensor) -> None:
    """Refuse times before or after those that were kept."""
    slack = ROUNDING * (kept[-1] - kept[0])
    if time.min() < kept[0] - slack or time.max() > kept[-1] + slack:
        raise InputError(
            f"This posterior runs from time {kept[0]:g} to {kept[-1]:g} only. "
            "For later times, use `forecast`."
        )
