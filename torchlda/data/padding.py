"""Ragged observations as a table with a row for each time step and a column for each platform."""

import heapq
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.errors import InputError

REST = 12  # the steps for which a column stays empty before another platform takes it over
MOST_CELLS = 1e8


@dataclass(frozen=True)
class Table:
    """T rows, at each `time`, which are a `step` apart. The rest are `[T, L, 2]`, with NaN where empty."""

    time: Tensor
    step: float
    position: Tensor
    velocity: Tensor
    error: Tensor
    wind: Tensor


def pad_by_step(time: Tensor, platform: Tensor, vectors: list[Tensor], step: float) -> Table:
    """Return the table of four series of `vectors` `[N, 2]`, in the order of a table's fields."""
    if not 0 < step < math.inf:
        raise InputError(f"The `step` must be positive, not {step}.")
    phase = time.mode().values
    row = ((time - phase) / step).round().long()
    first = int(row.min())
    row = row - first
    column = columns_of(row, platform, REST)
    rows, columns = int(row.max()) + 1, int(column.max()) + 1
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"The table would have {rows} times of {columns} platforms, and the limit is "
            f"{MOST_CELLS:.0e} cells. Choose a longer `step`, or a shorter period."
        )

    def padded(values: Tensor) -> Tensor:
        empty = values.new_full((rows * columns, 2), math.nan)
        cell = (row * columns + column)[:, None].expand(-1, 2)
        return empty.scatter_reduce(0, cell, values, "mean", include_self=False).view(rows, columns, 2)

    times = phase + step * torch.arange(first, first + rows, dtype=torch.float64, device=time.device)
    return Table(times, step, *map(padded, vectors))


def columns_of(row: Tensor, platform: Tensor, rest: int) -> Tensor:
    """Return the column of each observation.

    A platform takes over a column that has been empty for `rest` rows. So a filter's state grows
    with the platforms that are afloat at once, and not with all that ever were.
    """
    names, index = platform.unique(return_inverse=True)
    first, last = (
        torch.zeros_like(names).scatter_reduce(0, index, row, end, include_self=False).tolist()
        for end in ("amin", "amax")
    )
    columns = [0] * len(names)
    in_use: list[tuple[int, int]] = []  # a heap of each column's last row, and the column
    for each in sorted(range(len(names)), key=first.__getitem__):
        is_free = bool(in_use) and in_use[0][0] + rest < first[each]
        columns[each] = heapq.heappop(in_use)[1] if is_free else len(in_use)
        heapq.heappush(in_use, (last[each], columns[each]))
    return torch.tensor(columns, device=row.device)[index]
