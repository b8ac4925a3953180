"""Flows given by a differential equation."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchlda.core.draws import batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_values, register, require
from torchlda.flows.base import Flow, Lengths


def euler(slope: Callable[[Tensor, int], Tensor], state: Tensor, dt: Tensor) -> Tensor:
    """One explicit first-order step, with `slope` as for `runge_kutta`."""
    return state.addcmul(slope(state, 0), dt)


def runge_kutta(slope: Callable[[Tensor, int], Tensor], state: Tensor, dt: Tensor) -> Tensor:
    """One step of the classical fourth-order method. `slope(state, i)` is the tendency after `i` half steps."""
    first = slope(state, 0)
    second = slope(state.addcmul(first, dt, value=0.5), 1)
    third = slope(state.addcmul(second, dt, value=0.5), 1)
    fourth = slope(state.addcmul(third, dt), 2)
    return state.addcmul((first + fourth).add(second + third, alpha=2), dt, value=1 / 6)


class DifferentialEquation(Flow):
    """`dx = tendency(x, t) dt + noise dW`, by fourth-order Runge-Kutta with the noise added after each step.

    A subclass gives `tendency`. `start`, `spread` and `noise` broadcast against the state, `[..., n]`.

    Args:
        start: The mean of the first state, real `[..., n]`.
        spread: The standard deviation of each of its values.
        dt: The longest step.
        noise: By default, none.
        places: As for `Flow`; `domain`, `periods` and `names` likewise.

    >>> class Decay(DifferentialEquation):
    ...     def tendency(self, state, time):
    ...         return -state
    >>> Decay(torch.ones(1), dt=0.1)(torch.ones(1), torch.tensor(0.0), torch.tensor(0.1), torch.empty(0))
    tensor([0.9048])
    """

    start: Tensor
    spread: Tensor
    noise: Tensor

    def __init__(
        self,
        start: Tensor,
        spread: Values = 1.0,
        *,
        dt: float,
        noise: Values | None = None,
        places: Tensor | None = None,
        domain: Lengths = math.inf,
        periods: Lengths | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        start = as_values("start", start)
        if not start.ndim or start.is_complex():
            raise InputError("start must be a real vector, with one value for each of the state's.")
        width = start.shape[-1]
        super().__init__(
            width, dt=dt, noises=width * (noise is not None), places=places, domain=domain, periods=periods, names=names
        )
        self.to(start)
        self.add_values(start=start, spread=spread, noise=0.0 if noise is None else noise)
        require((self.spread >= 0).all() & (self.noise >= 0).all(), "spread and noise must not be negative.")

    def add_values(self, **named: Values) -> None:
        """Store real parameters that broadcast against the state, and widen `batch_shape` to hold them."""
        for name, given in named.items():
            values = as_values(name, given, self.domain)
            if values.is_complex() or values.shape[-1:] not in ((), (1,), (self.width,)):
                raise InputError(
                    f"{name} must be real, with a last axis of 1 or the state's {self.width} values, but has shape "
                    f"{list(values.shape)}. A value for each experiment of a batch has shape [batch, 1]."
                )
            register(self, name, values)
            self.batch_shape = batch_shape(self.batch_shape, values.shape[:-1])

    @abstractmethod
    def tendency(self, state: Tensor, time: Tensor) -> Tensor:
        """`dx/dt` without the noise, `[..., n]`."""

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        return self.start + self.spread * noise

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        times = time, time.add(dt, alpha=0.5), time + dt
        state = runge_kutta(lambda x, halves: self.tendency(x, times[halves]), state, dt)
        return torch.addcmul(state, self.noise * dt.sqrt(), noise) if self.noises else state
