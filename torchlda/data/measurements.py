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

    Step `i` runs from the time before, or from `start`, to `time[i]`. Indexing selects steps, and keeps the
    time axis. Times stay on the host, so that a filter can count its model's steps without waiting for a device.

    Args:
        time: Increasing times, `[T]`, evenly spaced or not.
        values: `[T, ..., P]`, NaN where one is missing. For `Fixes` or `Velocities`, flatten `[..., L, 2]`.
        places: Where the values were measured, `[T, ..., Q, d]`, if that changes. Each place has `P / Q`
            consecutive values. `Fixes` need none.
        start: The time of the filter's first state. It may equal `time[0]`.
        restarts: For `Fixes`, which particles begin a new track at each time, `[T, ..., L]`: at their first fix, or
            after a collision. A filter moves the particle to such a fix, and learns nothing else from it.
        errors: The standard deviation of an error of each value's own, `[T, ..., P]`. Its variance
            is added to that of the sensor's error.
        frame: What the places, times and units mean, for real measurements.

    >>> measurements = Measurements([1.0, 2.5], torch.tensor([[0.3, torch.nan], [0.1, 0.2]]))
    >>> measurements[1].time.tolist(), measurements[1].edges.tolist(), measurements[0].mask.tolist()
    ([2.5], [1.0, 2.5], [[True, False]])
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
        values, places = torch.as_tensor(values), None if places is None else torch.as_tensor(places)
        if time.ndim != 1 or values.ndim < 2 or len(values) != len(time) or values.is_complex():
            shapes = f"{list(time.shape)} and {list(values.shape)}"
            raise InputError(f"Expected times [T] and real values [T, ..., values], not {shapes}.")
        if not (np.isfinite(time).all() and math.isfinite(start) and (np.diff(time) > 0).all()):
            raise InputError("Times must be finite, and increase from each measurement to the next.")
        if (time[:1] < start).any():
            raise InputError(f"The first measurement, at time {time[0]:g}, is before start ({start:g}).")
        if places is not None and (
            places.shape[:-2] != values.shape[:-1] or not places.numel() or values.shape[-1] % places.shape[-2]
        ):
            raise InputError(
                f"With values {list(values.shape)}, places must be [{', '.join(map(str, values.shape[:-1]))}, places, "
                f"dimensions], with as many values for each place; it is {list(places.shape)}."
            )
        if restarts is not None and (restarts.dtype != torch.bool or restarts.shape[:-1] != values.shape[:-1]):
            raise InputError(f"restarts must be true or false for each time and particle, not {list(restarts.shape)}.")
        if errors is not None and errors.shape != values.shape:
            raise InputError(f"errors must have the values' shape, {list(values.shape)}, not {list(errors.shape)}.")
        self.errors = errors
        self.frame = frame
        self.times, self.places, self.restarts = np.concatenate([[start], time]), places, restarts
        self.values = values if values.is_floating_point() else values.to(torch.get_default_dtype())

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, steps: int | slice) -> Self:
        chosen = range(len(self))[steps]
        chosen = range(chosen, chosen + 1) if isinstance(chosen, int) else chosen
        if chosen.step < 0:
            raise InputError("Measurements cannot be taken in reverse.")
        rows = slice(chosen.start, chosen.stop, chosen.step)
        part = self._map(lambda series: series[rows])
        part.times = np.concatenate([[self.times[chosen.start]], self.times[1:][rows]])
        if self.restarts is not None and chosen.step > 1:  # a track that broke at a skipped time is still broken
            counts = self.restarts[chosen.start : chosen.stop].cumsum(0)[:: chosen.step]
            part.restarts = counts.diff(dim=0, prepend=torch.zeros_like(counts[:1])) > 0
        return part

    def __iter__(self) -> Iterator[Self]:
        return (self[step] for step in range(len(self)))

    @property
    def batch_shape(self) -> torch.Size:
        """The axes between time and values."""
        return self.values.shape[1:-1]

    @property
    def mask(self) -> Tensor:
        """True where a value was measured."""
        return ~self.values.isnan()

    @property
    def time(self) -> Tensor:
        """Of each measurement, `[T]`."""
        return self.edges[1:]

    @property
    def edges(self) -> Tensor:
        """`start` and the times, `[T + 1]`."""
        return torch.tensor(self.times, device=self.values.device)

    def masked(self, seen: Tensor) -> Self:
        """Hide the values where `seen`, which broadcasts against them, is false."""
        hidden = copy(self)
        hidden.values = self.values.where(seen, torch.nan)
        return hidden

    def to(self, device: torch.device | str) -> Self:
        """Move to `device`."""
        return self._map(lambda series: series.to(device))

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        changed = copy(self)
        changed.values = function(self.values)
        for name in "places", "restarts", "errors":
            if (series := getattr(self, name)) is not None:
                setattr(changed, name, function(series))
        return changed

    def check_values(self) -> None:
        """Refuse what is measured but not finite."""
        bad = self.values.isinf()
        if self.errors is not None:
            require(self.errors[self.mask].isfinite(), "The errors of measured values must be finite.")
        if self.places is not None:
            lost = ~self.places.isfinite().all(-1)
            bad = bad | (self.mask & lost.repeat_interleave(bad.shape[-1] // lost.shape[-1], -1))
        if bad.any():
            step, *_, value = bad.nonzero()[0].tolist()
            raise InputError(f"Value {value} or its place is not finite at step {step}. Give a missing value as NaN.")
