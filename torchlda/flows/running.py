"""Running a flow on its own."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.draws import Generators
from torchlda.core.errors import DivergenceError
from torchlda.flows.base import Flow


def subdivided(start: float, end: float, steps: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The times and lengths of `steps` equal steps from `start` to `end`, in float64 on the device of `like`."""
    dt = (end - start) / max(steps, 1)
    time = torch.linspace(start, end - dt, steps, dtype=torch.float64, device=like.device)
    return time, torch.full_like(time, dt)


def first_state(flow: Flow, time: float, batch: torch.Size, generator: Generators) -> Tensor:
    """A state `[*batch, n]` that the flow draws."""
    noise = draws.normal(generator, batch, [flow.width], flow.domain)
    return flow.sample(noise, noise.new_tensor(time, dtype=torch.float64)).expand(*batch, -1)


def trajectory(flow: Flow, state: Tensor, times: np.ndarray, generator: Generators) -> Tensor:
    """The states at `times`, from `state` at the first of them."""
    states, batch, like = [state], state.shape[:-1], flow.domain
    for before, after in pairwise(times.tolist()):
        if steps := flow.steps(after - before):
            noise = draws.normal(generator, batch, [steps, flow.noises], like).movedim(-2, 0)
            time, dt = subdivided(before, after, steps, like)
            flow.check_run(state, time, dt)
            state = flow.forecast(state, time, dt, noise)
        states.append(state)
    require_finite(flow, path := torch.stack(states), times.tolist())
    return path


def require_finite(flow: Flow, states: Tensor, time: Sequence[float] | Tensor) -> None:
    """Raise `DivergenceError` if a simulated series of `states` has broken down."""
    if not states.is_meta and not states[-1].isfinite().all():
        first = int((~states.isfinite()).flatten(1).any(1).nonzero()[0])
        raise DivergenceError(f"The simulated {type(flow).__name__} diverged at time {time[first]:g}: shorten its dt.")
