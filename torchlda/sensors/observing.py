"""Twin experiments for any flow and sensor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import to_real, widen
from torchlda.data.measurements import Measurements
from torchlda.flows.base import Flow
from torchlda.flows.process import LinearProcess
from torchlda.flows.running import first_state, trajectory
from torchlda.sensors.base import Sensor
from torchlda.sensors.linear import LinearSensor


@dataclass(frozen=True)
class MeasuredTwin:
    """T `measurements`, and the true `states` at their start and at each of their times, `[T + 1, ..., n]`."""

    measurements: Measurements
    states: Tensor


def observe(
    flow: Flow, sensor: Sensor, states: Tensor, times: np.ndarray, generator: Generators, places: Tensor | None = None
) -> Measurements:
    """Measure all but the first of a `trajectory`."""
    batch = states.shape[1:-1]
    if places is not None:
        if places.ndim < 3 or len(places) != len(times) - 1:
            raise InputError(
                f"places must be [{len(times) - 1} times, ..., places, dimensions], not {list(places.shape)}. "
                "Give fixed places to the sensor."
            )
        places = widen(places, len(batch) + 2).expand(-1, *batch, -1, -1)
    exact = sensor(flow, states[1:], places)
    errors, restarts = sensor.errors(exact.shape[-1]).to(exact), sensor.restarts(flow, states, times)
    noise = torch.stack([draws.normal(generator, batch, exact.shape[-1:], exact) for _ in exact])
    values = exact + errors * noise
    if isinstance(sensor, LinearSensor) and (nuisance := sensor.nuisance()) is not None:
        values = values + _lasting_errors(nuisance, times, generator, batch, exact)
    return Measurements(times[1:], values, places, times[0], restarts, frame=flow.frame)


def _lasting_errors(
    nuisance: LinearProcess, times: np.ndarray, generator: Generators, batch: torch.Size, like: Tensor
) -> Tensor:
    """Draw a sensor's `nuisance` at all but the first of `times`, in real form."""
    time = torch.tensor(times, device=like.device)
    noise = draws.complex_noise(draws.normal_around(generator, batch, [len(time)], 2 * nuisance.modes, like))
    start = nuisance.equilibrium(time[0]).sample(noise[0])
    return to_real(nuisance.path(start, time[:-1], time.diff(), noise[1:])[1:])


def measure(
    flow: Flow,
    sensor: Sensor,
    time: Sequence[float] | np.ndarray | Tensor,
    *,
    generator: Generators,
    batch: Batch = (),
    start: float = 0.0,
    state: Tensor | None = None,
    places: Tensor | None = None,
) -> MeasuredTwin:
    """Run `flow` from `start`, and measure it with `sensor` at each `time`.

    Args:
        generator: As for `simulate`; `batch` likewise. A seed's states do not depend on the sensor.
        state: The first state. By default the flow draws it.
        places: Where a moving sensor is, `[T, ..., Q, d]`.

    >>> import torchlda as lda
    >>> twin = lda.measure(lda.Lorenz63(), lda.Sensor(1.0, [0]), [0.25, 0.5], batch=4, generator=torch.Generator())
    >>> twin.states.shape, twin.measurements.values.shape
    (torch.Size([3, 4, 3]), torch.Size([2, 4, 1]))
    """
    if not isinstance(sensor, Sensor) or not len(time):
        raise InputError("measure needs a Sensor and at least one time. For whole tracks of Tracers, use simulate.")
    sensor.check(flow)
    times = Measurements(time, torch.empty(len(time), 0), start=start).times
    shapes = flow.batch_shape, sensor.batch_shape, () if state is None else state.shape[:-1]
    batch = draws.batch_for(generator, batch, *shapes)
    state = first_state(flow, start, batch, generator) if state is None else state.expand(*batch, -1)
    errors = draws.fork(generator)
    states = trajectory(flow, state, times, generator)
    return MeasuredTwin(observe(flow, sensor, states, times, errors, places), states)
