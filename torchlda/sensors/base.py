"""Observation operators: what a measurement would be, given the state."""

from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_real, as_reals, register, require, widen
from torchlda.core.records import Record
from torchlda.data.measurements import Measurements
from torchlda.data.observations import Observations
from torchlda.flows.base import Flow, Lengths, as_periods, as_places


@dataclass(frozen=True)
class Reading(Record):
    """Measurements made ready for a filter.

    Attributes:
        values: `[..., P]`, zero where missing.
        weight: One over each value's error, and zero where it is missing.
        count: How many values there are, `[...]`.
        log_scale: The log of the product of their errors.
        places: Where they are, `[..., Q, d]`, if that changes.
        restarts: True where a value is only to be copied into the state, `[..., P]`. Its weight is zero.
    """

    values: Tensor
    weight: Tensor
    count: Tensor
    log_scale: Tensor
    places: Tensor | None
    restarts: Tensor | None = None

    @staticmethod
    def of(values: Tensor, mask: Tensor, error: Tensor, places: Tensor | None) -> "Reading":
        """From a series of `values` `[T, ..., P]`, in the precision of `error`."""
        seen = mask.to(error.dtype)
        places = None if places is None else places.to(error.dtype).nan_to_num(0, 0, 0)
        return Reading(values.where(mask, 0).to(seen), seen / error, seen.sum(-1), (seen * error.log()).sum(-1), places)


class Sensor(nn.Module):
    """Measures `operator(state)`, with independent Gaussian errors.

    Args:
        error: Their standard deviation. It broadcasts to `[..., P]`.
        operator: Any function or module from states `[..., n]` to real values `[..., P]`; it also gets the
            measurements' places if they have any. Or the indices of the state's values to measure, which are
            then at the flow's places. By default, the whole state.
        places: Where the values are, `[Q, d]` or `[Q]`, for the `LETKF`.
        periods: The period of each value, if some are angles, with infinity for the others.

    >>> import torchlda as lda
    >>> every_other, flow = Sensor(1.0, [0, 2]), lda.Lorenz96(4)
    >>> every_other(flow, torch.tensor([5.0, 6.0, 7.0, 8.0])), every_other.places_in(flow).tolist()
    (tensor([5., 7.]), [[0.0], [2.0]])
    """

    error: Tensor
    index: Tensor | None
    places: Tensor | None
    periods: Tensor | None

    def __init__(
        self,
        error: Values,
        operator: Sequence[int] | Tensor | Callable[..., Tensor] | None = None,
        *,
        places: Tensor | None = None,
        periods: Lengths | None = None,
    ) -> None:
        super().__init__()
        register(self, "error", as_reals("error", error))
        require(self.error > 0, "error must be positive.")
        index = None if operator is None or callable(operator) else _as_index(operator)
        self.operator = operator if callable(operator) else None
        cycles = None if periods is None else as_periods("periods", periods, None)
        self.register_buffer("index", index, persistent=False)
        self.register_buffer("places", None if places is None else as_places(places), persistent=False)
        self.register_buffer("periods", cycles, persistent=False)

    @property
    def batch_shape(self) -> torch.Size:
        """The batch over which the error differs."""
        return self.error.shape[:-1]

    def forward(self, flow: Flow, state: Tensor, places: Tensor | None = None) -> Tensor:
        """The values without their errors, `[..., P]`."""
        if self.operator is not None:
            return self.operator(state) if places is None else self.operator(state, places)
        return as_real(state) if self.index is None else as_real(state).index_select(-1, self.index)

    def check(self, flow: Flow) -> None:
        """Refuse a flow that this cannot measure."""
        if self.index is not None:
            require((self.index >= 0) & (self.index < flow.width), f"Indices must be from 0 to {flow.width - 1}.")

    def errors(self, values: int) -> Tensor:
        """The errors of this many `values`, which broadcast to `[..., P]`."""
        for name, given in ("errors", self.error), ("periods", self.periods):
            if given is not None and given.shape[-1:] not in ((), (1,), (values,)):
                raise InputError(f"The sensor has {given.shape[-1]} {name} for {values} values.")
        return self.error

    def read(self, record: Measurements | Observations, rank: int) -> Reading:
        """`record`, with `rank` batch axes after time."""
        if not isinstance(record, Measurements):
            raise InputError("A sensor reads Measurements. To filter whole tracks, give Tracers in its place.")
        if record.restarts is not None:
            raise InputError(f"Only Fixes can restart a track, not {type(self).__name__}.")
        values = widen(record.values, rank + 1)
        places = None if record.places is None else widen(record.places, rank + 2)
        return Reading.of(values, ~values.isnan(), self.total_errors(record, rank), places)

    def total_errors(self, record: Measurements, rank: int) -> Tensor:
        """Return the sensor's errors, combined with any that the measurements state of their own."""
        errors = self.errors(record.values.shape[-1])
        if record.errors is None:
            return errors
        return errors.hypot(widen(record.errors, rank + 1).to(errors).nan_to_num(0, 0, 0))

    def restarts(self, flow: Flow, states: Tensor, times: np.ndarray) -> Tensor | None:
        """The `restarts` of the measurements of all but the first of the true `states`, if it has any."""
        return None

    def restarted(self, flow: Flow, members: Tensor, reading: Reading, noise: Tensor) -> Tensor:
        """`members` with the reading's `restarts` copied in, given unit normal `noise` `[N, ..., P]`."""
        return members

    def periods_in(self, flow: Flow) -> Tensor | None:
        """The period of each value, if any has one."""
        if self.periods is not None or self.operator is not None or flow.periods is None:
            return self.periods
        return flow.periods if self.index is None else flow.periods.expand(flow.width)[self.index]

    def places_in(self, flow: Flow) -> Tensor | None:
        """The places `[Q, d]` of the values, if they are known and fixed."""
        own = flow.places
        if self.places is not None or self.operator is not None or own is None or not flow.state_is_at_places:
            return self.places
        return own if self.index is None else own[self.index // (flow.width // len(own))]


def _as_index(operator: object) -> Tensor:
    index = torch.as_tensor(operator if isinstance(operator, Sized) and not isinstance(operator, str) else [])
    if index.ndim != 1 or not len(index) or index.dtype not in (torch.int32, torch.int64):
        raise InputError(f"operator must be a function, or a list of whole-number indices, not {operator!r}.")
    return index
