"""Observation operators: what a measurement would be, given the state."""

from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_real, as_reals, register, require, twice, widen
from torchlda.core.records import Record
from torchlda.data.measurements import Measurements
from torchlda.data.observations import Observations
from torchlda.flows.base import Flow, Lengths, as_periods, as_places
from torchlda.particles.tracers import Tracers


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
        return Reading.of(values, ~values.isnan(), self.errors(values.shape[-1]), places)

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


class Velocities(Sensor):
    """Measures `u` and `v` at each of `places` `[Q, 2]`, or at those that come with the measurements.

    >>> import torchlda as lda
    >>> mooring = Velocities(0.1, torch.zeros(1, 2))
    >>> mooring(lda.LinearFlow.uniform(1.0, 1.0), torch.tensor([1 + 2j]))
    tensor([1., 2.])
    """

    def __init__(self, error: Values, places: Tensor | None = None) -> None:
        super().__init__(error, places=places)

    def forward(self, flow: Flow, state: Tensor, places: Tensor | None = None) -> Tensor:
        if (places := self.places if places is None else places) is None:
            raise InputError("Velocities need places: give them to the sensor, or with the measurements.")
        return flow.velocity(state, places).flatten(-2)

    def periods_in(self, flow: Flow) -> None:
        return None

    def places_in(self, flow: Flow) -> Tensor | None:
        return self.places


class Displacements(Velocities):
    """Reads a step of a track as the velocity at its start, with the error `noise / sqrt(dt)`."""

    def __init__(self, tracers: Tracers) -> None:
        super().__init__(1.0)
        if tracers.slip is not None:
            raise InputError(
                "An ensemble filter estimates slip only from fixes, because the flow's state has no room for it: "
                "use Carried(flow, tracers), and Fixes with a small error."
            )
        tracers.require_noise()
        self.tracers = tracers

    @property
    def batch_shape(self) -> torch.Size:
        return self.tracers.batch_shape

    def read(self, record: Measurements | Observations, rank: int) -> Reading:
        if not isinstance(record, Observations):
            raise InputError("With Tracers, a filter reads Observations of whole tracks. Measurements need a sensor.")
        if (count := record.mask.shape[-1]) != self.tracers.count:
            raise InputError(f"The filter is for {self.tracers.count} tracers, but {count} were observed.")
        record, noise = record.widened(rank), self.tracers.noise
        dt, mask = widen(record.dt.to(noise.dtype), rank + 1), twice(record.mask)
        velocity = record.displacement.flatten(-2).where(mask, 0) / dt
        return Reading.of(velocity, mask, twice(noise.expand(*noise.shape[:-1], count)) / dt.sqrt(), record.position)
