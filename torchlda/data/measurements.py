"""Values measured now and then: fixes, currents, or anything else."""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import require
from torchlda.geo.frame import Frame


class Measurements:
    """P values at each of T times, for a batch of experiments that share their times.

    Step `i` runs from the time before, or from `start`, to `time[i]`. Indexing selects steps, and
    keeps the time axis. Times stay on the host, so that a filter can count its model's steps
    without waiting for a device.

    Args:
        time: Increasing times, `[T]`, evenly spaced or not.
        values: What was measured, `[T, ..., P]`, with NaN where a value is missing. For `Fixes` or
            `Velocities`, flatten the last two axes of `[..., L, 2]`.
        places: Where the values were measured, `[T, ..., Q, d]`, if that changes. Each place has
            `P / Q` consecutive values. `Fixes` need none.
        start: The time of the filter's first state. It may equal `time[0]`.
        restarts: For `Fixes`, which particles begin a new track at each time, `[T, ..., L]`: at
            their first fix, or after a collision. A filter moves the particle to such a fix, and
            learns nothing else from it.
        errors: The standard deviation of an error of each value's own, `[T, ..., P]`. Its variance
            is added to that of the sensor's error.
        frame: What the places, times and units mean, for real measurements. Without one, they are
            in the flow model's units.

    Raises:
        InputError: If the shapes do not agree, or the times do not increase from `start` on.

    Examples:
        >>> measurements = Measurements([1.0, 2.5], torch.tensor([[0.3, torch.nan], [0.1, 0.2]]))
        >>> measurements[1].time.tolist(), measurements[1].edges.tolist()
        ([2.5], [1.0, 2.5])
        >>> measurements[0].mask.tolist()
        [[True, False]]
    """

    def __init__(
        self,
        time: Sequence[float] | np.ndarray | Tensor,
        values: Tensor,
        places: Tensor | None = None,
        start: float = 0.0,
        restarts: Tensor | None = None,
        errors: Tensor | None = None,
        frame: Frame | None = None,
    ) -> None:
        time = np.asarray(time.cpu() if isinstance(time, Tensor) else time, dtype=float)
        values = torch.as_tensor(values)
        if time.ndim != 1 or values.ndim < 2 or len(values) != len(time) or values.is_complex():
            raise InputError(
                "Expected times [T] and real values [T, ..., values], "
                f"not {list(time.shape)} and {list(values.shape)}."
            )
        _check_times(time, start)
        if places is not None:
            places = torch.as_tensor(places)
            _check_places(places, values)
        if restarts is not None:
            _check_restarts(restarts, values)
        if errors is not None and errors.shape != values.shape:
            raise InputError(
                f"errors must have the values' shape, {list(values.shape)}, "
                f"not {list(errors.shape)}."
            )
        self.errors = errors
        self.frame = frame
        self.times = np.concatenate([[start], time])  # the `edges`, on the host
        self.places = places
        self.restarts = restarts
        self.values = values if values.is_floating_point() else values.to(torch.get_default_dtype())

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, steps: int | slice) -> Self:
        selected = range(len(self))[steps]  # this resolves negative indices, and checks the range
        if isinstance(selected, int):
            selected = range(selected, selected + 1)
        if selected.step < 0:
            raise InputError("Measurements cannot be taken in reverse.")
        rows = slice(selected.start, selected.stop, selected.step)
        part = self._map(lambda series: series[rows])
        start = self.times[selected.start]
        part.times = np.concatenate([[start], self.times[1:][rows]])
        if self.restarts is not None and selected.step > 1:
            # A track that broke at a skipped time is still broken.
            restarts_so_far = self.restarts[selected.start : selected.stop].cumsum(0)
            counts = restarts_so_far[:: selected.step]
            part.restarts = counts.diff(dim=0, prepend=torch.zeros_like(counts[:1])) > 0
        return part

    def __iter__(self) -> Iterator[Self]:
        return (self[step] for step in range(len(self)))

    @property
    def batch_shape(self) -> torch.Size:
        """The shape of the batch, whose axes are those between time and values."""
        return self.values.shape[1:-1]

    @property
    def mask(self) -> Tensor:
        """Whether each value was measured, `[T, ..., P]`."""
        return ~self.values.isnan()

    @property
    def time(self) -> Tensor:
        """The time of each measurement, `[T]`."""
        return self.edges[1:]

    @property
    def edges(self) -> Tensor:
        """The times at which steps start or end: `start` and then `time`, `[T + 1]`."""
        return torch.tensor(self.times, device=self.values.device)

    def masked(self, seen: Tensor) -> Self:
        """Return a copy that hides the values where `seen` is false. It broadcasts to them."""
        hidden = copy(self)
        hidden.values = self.values.where(seen, torch.nan)
        return hidden

    def to(self, device: torch.device | str) -> Self:
        """Return the same measurements on a `device`."""
        return self._map(lambda series: series.to(device))

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Return a copy with `function` applied to each tensor."""
        changed = copy(self)
        changed.values = function(self.values)
        for name in "places", "restarts", "errors":
            series = getattr(self, name)
            if series is not None:
                setattr(changed, name, function(series))
        return changed

    def check_values(self) -> None:
        """Refuse a measured value that is not finite, or whose error or place is not."""
        bad = self.values.isinf()
        if self.errors is not None:
            errors = self.errors[self.mask]
            require(errors.isfinite(), "The errors of measured values must be finite.")
        if self.places is not None:
            unplaced = ~self.places.isfinite().all(-1)
            values_per_place = bad.shape[-1] // unplaced.shape[-1]
            bad = bad | (self.mask & unplaced.repeat_interleave(values_per_place, -1))
        if bad.any():
            step, *_, value = bad.nonzero()[0].tolist()
            raise InputError(
                f"Value {value} or its place is not finite at step {step}. "
                "Give a missing value as NaN."
            )


def _check_times(time: np.ndarray, start: float) -> None:
    """Refuse times that are not finite, or that do not increase from `start` on."""
    if not (np.isfinite(time).all() and math.isfinite(start) and (np.diff(time) > 0).all()):
        raise InputError("Times must be finite, and increase from each measurement to the next.")
    if len(time) and time[0] < start:
        raise InputError(
            f"The first measurement, at time {time[0]:g}, is before start ({start:g})."
        )


def _check_places(places: Tensor, values: Tensor) -> None:
    """Refuse places among which the values cannot be shared equally."""
    has_same_batch = places.shape[:-2] == values.shape[:-1]
    if has_same_batch and places.numel() > 0 and values.shape[-1] % places.shape[-2] == 0:
        return
    leading_axes = ", ".join(map(str, values.shape[:-1]))
    raise InputError(
        f"With values {list(values.shape)}, places must be [{leading_axes}, places, dimensions], "
        f"with as many values for each place; it is {list(places.shape)}."
    )


def _check_restarts(restarts: Tensor, values: Tensor) -> None:
    """Refuse restarts that are not boolean, or not for the values' times and batch."""
    if restarts.dtype != torch.bool or restarts.shape[:-1] != values.shape[:-1]:
        raise InputError(
            "restarts must be true or false for each time and particle, "
            f"not {list(restarts.shape)}."
        )
