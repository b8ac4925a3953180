"""Known forcing of a linear process."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchlda.core.layout import Values, as_reals, as_values, cis, register


def _integral(rate: Tensor, dt: Tensor) -> Tensor:
    """`∫ exp(rate s) ds` from 0 to `dt`, accurate for short steps."""
    return torch.expm1(rate * dt) / rate


class Forcing(nn.Module, ABC):
    """A term `f(t)` in `dû/dt = rate û + f`. Times have a last axis of length 1, to meet the modes."""

    @abstractmethod
    def forward(self, time: Tensor) -> Tensor:
        """`f(time)`."""

    @abstractmethod
    def response(self, rate: Tensor, time: Tensor, dt: Tensor) -> Tensor:
        """What the forcing adds to `û` between `time` and `time + dt`."""

    @abstractmethod
    def equilibrium(self, rate: Tensor, time: Tensor) -> Tensor:
        """`û(time)` after the forcing has acted for ever."""


class HarmonicForcing(Forcing):
    """`amplitude exp(i frequency t)`, integrated exactly. Both broadcast against the modes, `[..., M]`.

    >>> cosine = [HarmonicForcing(0.5, 3.0), HarmonicForcing(0.5, -3.0)]  # cos 3t
    >>> sum(term(torch.zeros(1)) for term in cosine)
    tensor([1.+0.j])
    """

    amplitude: Tensor
    frequency: Tensor

    def __init__(self, amplitude: Values, frequency: Values = 0.0, *, like: Tensor | None = None) -> None:
        super().__init__()
        values = as_values("The forcing", amplitude, like)
        self._is_complex = values.is_complex()
        register(self, "amplitude", values)
        register(self, "frequency", as_reals("The forcing's frequency", frequency, values))

    def forward(self, time: Tensor) -> Tensor:
        amplitude = torch.view_as_complex(self.amplitude) if self._is_complex else self.amplitude
        return amplitude * cis(self.frequency * time).to(amplitude.dtype.to_complex())

    def response(self, rate: Tensor, time: Tensor, dt: Tensor) -> Tensor:
        return self(time + dt) * _integral(rate - 1j * self.frequency, dt)

    def equilibrium(self, rate: Tensor, time: Tensor) -> Tensor:
        return self(time) / (1j * self.frequency - rate)


class FunctionForcing(Forcing):
    """Any function or module of time, held at its midpoint value over a step: second-order accurate."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, time: Tensor) -> Tensor:
        return self.function(time)

    def response(self, rate: Tensor, time: Tensor, dt: Tensor) -> Tensor:
        return self(time + dt / 2) * _integral(rate, dt)

    def equilibrium(self, rate: Tensor, time: Tensor) -> Tensor:
        """The function's past is unknown, so it counts as constant until `time`."""
        return -self(time) / rate
