"""Twin experiments for any flow and sensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchlda.flows.base import Flow
from torchlda.particles.measurements import Measurements
from torchlda.particles.sensors import Sensor
from torchlda.particles.simulator import require_finite
from torchlda.tensors import draws
from torchlda.tensors.draws import Batch, Generators
from torchlda.tensors.layout import widen


@dataclass(frozen=True)
class MeasuredTwin:
    """T `measurements`, and the true `states` at their start and at each of their times, `[T + 1, ..., n]`."""

    measurements: Measurements
    states: Tensor


def subdivided(start: float, end: float, steps: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The times and lengths of `steps` equal steps from `start` to `end`, in float64 on the device of `like`."""
    dt = (end - start) / max(steps, 1)
    time = torch.linspace(start, end - dt, steps, dtype=torch.float64, device=like.device)
    return time, torch.full_like(time, dt)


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
    sensor.check(flow)
    like, times = flow.domain, Measurements(time, torch.empty(len(time), 0), start=start).times
    batch = len(generator) if batch == () and not isinstance(generator, torch.Generator) else batch
    batch = draws.batch_shape(batch, flow.batch_shape, sensor.batch_shape, () if state is None else state.shape[:-1])
    if state is None:
        state = flow.sample(draws.normal(generator, batch, [flow.width], like), like.new_tensor(start).double())
    states, errors = [state.expand(*batch, -1)], draws.fork(generator)
    for before, after in pairwise(times.tolist()):
        steps = flow.steps(after - before)
        if flow.noises:
            noise = draws.normal(generator, batch, [steps, flow.noises], like).movedim(-2, 0)
        else:
            noise = like.new_empty(steps, *batch, 0)
        states.append(
            flow.forecast(states[-1], *subdivided(before, after, steps, like), noise) if steps else states[-1]
        )
    path = torch.stack(states)
    require_finite(flow, path, times.tolist())
    places = None if places is None else widen(places, len(batch) + 2).expand(-1, *batch, -1, -1)
    exact = sensor(flow, path[1:], places)
    noise = draws.normal(errors, batch, [len(exact), exact.shape[-1]], like).movedim(-2, 0)
    return MeasuredTwin(Measurements(times[1:], exact + sensor.error * noise, places, start), path)
