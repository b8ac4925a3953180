"""The part of a grid that a page holds: a region, a period, and every so many points and times."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.data.selection import Period, Region, in_region_and_period
from torchlda.products.view.axes import kind_of_axes
from torchlda.stored.lookup import dimensions

# A grid is thinned in space while it has more than this many points for each time, and else in
# time. So a page of 150 times keeps about 150 × 200 points.
POINTS_PER_TIME = 200
VALUES_PER_READ = 4_000_000


def cut(gridded: xr.Dataset, region: Region | None, period: Period | None) -> xr.Dataset | None:
    """Return the part of a grid that covers a region and a period, or None if there is none."""
    if period is not None and "time" in gridded.dims:
        gridded = gridded.isel(time=np.flatnonzero(in_period(gridded.time.values, period)))
        if not gridded.sizes["time"]:
            return None
    if region is None:
        return gridded

    _, rows, columns = dimensions(gridded)
    is_plain = kind_of_axes(gridded) == "plain"
    names = ("x", "y") if is_plain else ("lon", "lat")
    places = xr.broadcast(*(gridded[name] for name in names))
    east, north = (each.transpose(rows, columns).values.ravel() for each in places)
    inside = in_region_and_period(east, north, pd.Series(), region, None, is_plain)
    inside = inside.reshape(gridded.sizes[rows], gridded.sizes[columns])
    if not inside.any():
        return None
    in_rows, in_columns = np.nonzero(inside)
    return gridded.isel({rows: _span(in_rows), columns: _span(in_columns)})


def in_period(dates: np.ndarray, period: Period | None) -> np.ndarray:
    """Return which dates lie in a period."""
    nowhere = np.zeros(len(dates))
    return in_region_and_period(nowhere, nowhere, pd.Series(dates), None, period, planar=True)


def _span(indices: np.ndarray) -> slice:
    """Return the range of some `indices` and one more at each end, which reach a region's edge."""
    return slice(max(indices.min() - 1, 0), indices.max() + 2)


def every(stride: int, count: int) -> np.ndarray:
    """Return one index in every `stride`, and the last one, so that the whole range is kept.

    >>> every(3, 8).tolist()
    [0, 3, 6, 7]
    """
    return np.union1d(np.arange(0, count, stride), [count - 1])


@dataclass(frozen=True)
class Thinning:
    """Which of a grid's times and points are kept. Nothing is averaged.

    Attributes:
        shape: The numbers of times, rows and columns of the whole grid.
        in_time: One time in this many is kept.
        in_space: One row and one column in this many are kept.
    """

    shape: tuple[int, int, int]
    in_time: int = 1
    in_space: int = 1

    @property
    def indices(self) -> list[np.ndarray]:
        """The times, the rows and the columns that are kept."""
        strides = self.in_time, self.in_space, self.in_space
        return [every(stride, count) for stride, count in zip(strides, self.shape, strict=True)]

    @property
    def values(self) -> int:
        """The number of values that one field keeps."""
        return math.prod(map(len, self.indices))

    def within(self, most_values: float) -> "Thinning":
        """Return the next thinning that keeps at most so many values, or else only the corners."""
        thinning = self
        while thinning.values > most_values:
            times, rows, columns = map(len, thinning.indices)
            can_thin_space = max(rows, columns) > 2
            if can_thin_space and (times <= 2 or rows * columns > POINTS_PER_TIME * times):
                thinning = replace(thinning, in_space=thinning.in_space + 1)
            elif times > 2:
                thinning = replace(thinning, in_time=thinning.in_time + 1)
            else:
                break
        return thinning

    def read(self, field: xr.Variable) -> np.ndarray:
        """Return what is kept of a field, `[times, rows, columns]`. It may have no axis of time.

        A field in a file is read a few times at once, so the whole need not fit in memory.
        """
        times, rows, columns = self.indices
        if field.ndim == 2:
            return field.values[None, rows][..., columns].astype(np.float32)
        reads = math.ceil(len(times) * math.prod(self.shape[1:]) / VALUES_PER_READ)
        batches = np.array_split(times, min(reads, len(times)))
        kept = [field[batch].values[:, rows][..., columns] for batch in batches]
        return np.concatenate(kept, dtype=np.float32)

    def in_words(self) -> str:
        """Return what is kept, as a phrase. It is empty if that is everything."""
        of_times = [f"one time in {self.in_time}"] * (self.in_time > 1)
        of_points = [f"one point in {self.in_space} along each axis"] * (self.in_space > 1)
        return " and ".join(of_times + of_points)
