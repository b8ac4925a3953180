"""Flows given by a differential equation, and the schemes that step them."""

from __future__ import annotations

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
    """Take one explicit first-order step, with `slope` as for `runge_kutta`."""
    return state.addcmul(slope(state, 0), dt)


def runge_kutta(slope: Callable[[Tensor, int], Tensor], state: Tensor, dt: Tensor) -> Tensor:
    """Take one step of the classical fourth-order Runge-Kutta method.

    `slope(x, i)` is the tendency of the state `x` at the time `i` half steps into the step.
    """
    # `a.addcmul(b, c, value=s)` is `a + s b c` in one operation.
    k1 = slope(state, 0)
    k2 = slope(state.addcmul(k1, dt, value=0.5), 1)
    k3 = slope(state.addcmul(k2, dt, value=0.5), 1)
    k4 = slope(state.addcmul(k3, dt), 2)
    weighted_sum = (k1 + k4).add(k2 + k3, alpha=2)
    return state.addcmul(weighted_sum, dt, value=1 / 6)


class DifferentialEquation(Flow):
    """The flow `dx = tendency(x, t) dt + noise dW`, for which a subclass defines `tendency`.

    A step is fourth-order Runge-Kutta, with the noise added after it. `start`, `spread` and `noise`
    broadcast against the state, `[..., n]`.

    Args:
        start: The mean of the first state, real `[..., n]`.
        spread: The standard deviation of each value of the first state.
        dt: The longest step, in the equation's unit of time.
        noise: The noise of each value, in its unit per square root of time. By default there is
            none.
        places: Where the state's values are, as for `Flow`.
        domain: The period of each axis of space, as for `Flow`.
        periods: The period of each of the state's values, as for `Flow`.
        names: The names of the state's values, as for `Flow`.

    Raises:
        InputError: If `start` is not a real vector, or if `spread` or `noise` is negative or does
            not fit the state.

    Examples:
        One step of `dx/dt = -x` gives `exp(-0.1)`:

        >>> class Decay(DifferentialEquation):
        ...     def tendency(self, state, time):
        ...         return -state
        >>> decay = Decay(torch.ones(1), dt=0.1)
        >>> decay(torch.ones(1), torch.tensor(0.0), torch.tensor(0.1), torch.empty(0))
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
        noises = 0 if noise is None else width
        super().__init__(
            width, dt=dt, noises=noises, places=places, domain=domain, periods=periods, names=names
        )
        self.to(start)
        self.add_values(start=start, spread=spread, noise=0.0 if noise is None else noise)
        require(
            (self.spread >= 0).all() & (self.noise >= 0).all(),
            "spread and noise must not be negative.",
        )

    def add_values(self, **named: Values) -> None:
        """Store parameters of the equation as attributes, and widen `batch_shape` to hold them.

        Args:
            **named: Real values that broadcast against the state, each under its attribute's name.

        Raises:
            InputError: If a value is complex, is not finite, or does not fit the state.
        """
        for name, given in named.items():
            values = as_values(name, given, self.domain)
            if values.is_complex() or values.shape[-1:] not in ((), (1,), (self.width,)):
                raise InputError(
                    f"{name} must be real, with a last axis of 1 or the state's {self.width} "
                    f"values, but has shape {list(values.shape)}. "
                    "A value for each experiment of a batch has shape [batch, 1]."
                )
            register(self, name, values)
            self.batch_shape = batch_shape(self.batch_shape, values.shape[:-1])

    @abstractmethod
    def tendency(self, state: Tensor, time: Tensor) -> Tensor:
        """Return `dx/dt` without the noise, `[..., n]`, for states `[..., n]` at a scalar time."""

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        """Draw Gaussian states around `start`, given unit normal `noise` `[..., n]`."""
        return self.start + self.spread * noise

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Return the state after one Runge-Kutta step and its noise."""
        stage_times = (time, time.add(dt, alpha=0.5), time + dt)

        def slope(stage: Tensor, half_steps: int) -> Tensor:
            return self.tendency(stage, stage_times[half_steps])

        state = runge_kutta(slope, state, dt)
        if not self.noises:
            return state
        return torch.addcmul(state, self.noise * dt.sqrt(), noise)
