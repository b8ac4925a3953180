"""Running a flow on its own, without observations."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.draws import Generators
from torchlda.core.errors import DivergenceError
from torchlda.core.layout import complex_if_like, real_form_if_complex
from torchlda.core.overrides import is_built_in
from torchlda.flows.base import Flow


def equal_steps(start: float, end: float, steps: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the starting times and the lengths of `steps` equal steps from `start` to `end`.

    Both are `[steps]`, in float64, and on the device of `like`.
    """
    dt = (end - start) / max(steps, 1)
    time = torch.linspace(start, end - dt, steps, dtype=torch.float64, device=like.device)
    return time, torch.full_like(time, dt)


def first_state(flow: Flow, time: float, batch: torch.Size, generator: Generators) -> Tensor:
    """Draw a state `[*batch, n]` from the flow's prior at `time`."""
    noise = draws.normal(generator, batch, [flow.width], flow.domain)
    state = flow.sample(noise, noise.new_tensor(time, dtype=torch.float64))
    return state.expand(*batch, -1)


def trajectory(flow: Flow, state: Tensor, times: np.ndarray, generator: Generators) -> Tensor:
    """Run the flow from `state` at the first of the `T` `times`, and return `[T, ..., n]`."""
    batch = state.shape[:-1]
    like = flow.domain
    states = [state]
    for start, end in pairwise(times.tolist()):
        steps = flow.steps(end - start)
        if steps:
            noise = draws.normal(generator, batch, [steps, flow.noises], like).movedim(-2, 0)
            time, dt = equal_steps(start, end, steps, like)
            flow.check_run(state, time, dt)
            state = flow.forecast(state, time, dt, noise)
        states.append(state)
    path = torch.stack(states)
    require_finite(flow, path, times.tolist())
    return path


def forecast_states(flow: Flow, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
    """Return `flow.forecast`, for a `state` that already has the whole batch.

    The compiler would write out every step, and its time grows with their number. So where it can,
    this gives it one step in a loop. That needs a CPU, and no gradients.
    """
    if not (torch.compiler.is_compiling() and len(dt) > 1 and _can_loop(flow, state, noise)):
        return flow.forecast(state, time, dt, noise)

    def carried(values: Tensor) -> Tensor:
        return real_form_if_complex(values).clone(memory_format=torch.contiguous_format)

    def take_step(index: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        one_step = [series.index_select(0, index[None]) for series in (time, dt, noise)]
        return index + 1, carried(flow.forecast(complex_if_like(values, state), *one_step))

    start = time.new_zeros((), dtype=torch.long), carried(state)
    _, last = torch.while_loop(lambda index, _: index < len(dt), take_step, start)
    return complex_if_like(last, state)


def _can_loop(flow: Flow, state: Tensor, noise: Tensor) -> bool:
    """Return whether a compiled loop may take the flow's steps one at a time."""
    tensors = [state, noise, *flow.parameters(), *flow.buffers()]
    needs_gradient = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
    return state.is_cpu and not needs_gradient and is_built_in(flow, "forecast", "path")


def require_finite(flow: Flow, states: Tensor, time: Sequence[float] | Tensor) -> None:
    """Raise `DivergenceError` if a simulated series of `states` `[T, ..., n]` has broken down."""
    if states.is_meta or states[-1].isfinite().all():
        return
    is_broken = (~states.isfinite()).flatten(1).any(1)
    first = int(is_broken.nonzero()[0])
    raise DivergenceError(
        f"The simulated {type(flow).__name__} diverged at time {time[first]:g}: shorten its dt."
    )
