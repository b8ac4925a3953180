"""Known forcing of a linear process."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchlda.core.derived import Deriving, Formula, value_of
from torchlda.core.layout import (
    Values,
    as_real_values,
    as_values,
    complex_type,
    convert_as_pairs,
    exp_i,
    register,
)
from torchlda.core.overrides import must_defer


def _integral_of_exp(rate: Tensor, dt: Tensor) -> Tensor:
    """Return `∫ exp(rate s) ds` from 0 to `dt`, in a form that is accurate for short steps."""
    return torch.expm1(rate * dt) / rate


class Forcing(nn.Module, ABC):
    """A term `f(t)` in `dû/dt = rate û + f`.

    Times have a last axis of length 1, so that they broadcast against the modes.
    """

    @abstractmethod
    def forward(self, time: Tensor) -> Tensor:
        """Return `f(time)`."""

    def response(self, rate: Tensor, time: Tensor, dt: Tensor) -> Tensor:
        """Return what the forcing adds to `û` between `time` and `time + dt`.

        By default it is held at its value in the middle of the step.
        """
        return self(time + dt / 2) * _integral_of_exp(rate, dt)

    def equilibrium(self, rate: Tensor, time: Tensor) -> Tensor:
        """Return `û(time)` after the forcing has acted for ever, by default as it does now."""
        return -self(time) / rate


class HarmonicForcing(Forcing, Deriving):
    """The forcing `amplitude exp(i frequency t)`, whose effect on a mode is integrated exactly.

    Args:
        amplitude: The real or complex amplitude, in the modes' unit per unit time. It broadcasts
            to `[..., M]`.
        frequency: The angular frequency, in radians per unit time. It broadcasts to `[..., M]`.
        like: A tensor whose precision and device plain numbers take.

    Raises:
        InputError: If a value is not finite, or if the frequency is complex.

    Examples:
        Two terms add up to `cos 3t`:

        >>> cosine = [HarmonicForcing(0.5, 3.0), HarmonicForcing(0.5, -3.0)]
        >>> sum(term(torch.zeros(1)) for term in cosine)
        tensor([1.+0.j])
    """

    amplitude: Tensor
    frequency: Tensor

    def __init__(
        self, amplitude: Values, frequency: Values = 0.0, *, like: Tensor | None = None
    ) -> None:
        super().__init__()
        values = as_values("The forcing", value_of(amplitude), like)
        self._is_complex = values.is_complex()
        self.register_source("amplitude", amplitude if isinstance(amplitude, Formula) else values)
        register(self, "frequency", as_real_values("The forcing's frequency", frequency, values))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(convert_as_pairs(fn), recurse)

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *others: object) -> None:
        """Accept a complex amplitude in either form: as it is, or as real pairs."""
        key = f"{prefix}amplitude"
        if self._is_complex and key in state_dict and not self._derived:
            stored = state_dict[key]
            if stored.is_complex() and not self.amplitude.is_complex():
                state_dict[key] = torch.view_as_real(stored)
            elif stored.shape == (*self.amplitude.shape, 2) and self.amplitude.is_complex():
                state_dict[key] = torch.complex(*stored.unbind(-1))
        super()._load_from_state_dict(state_dict, prefix, *others)

    def forward(self, time: Tensor) -> Tensor:
        """Return the forcing at `time` `[..., 1]`."""
        amplitude = self.amplitude
        if self._is_complex and not amplitude.is_complex():  # only a parameter is kept as complex
            amplitude = torch.view_as_complex(amplitude)
        return amplitude * exp_i(self.frequency * time).to(complex_type(amplitude))

    def response(self, rate: Tensor, time: Tensor, dt: Tensor) -> Tensor:
        """Return exactly what the forcing adds to a mode between `time` and `time + dt`."""
        if must_defer(self, "response", "forward"):
            return super().response(rate, time, dt)
        return self(time + dt) * _integral_of_exp(rate - 1j * self.frequency, dt)

    def equilibrium(self, rate: Tensor, time: Tensor) -> Tensor:
        """Return the value at `time` of a mode on which the forcing has acted for ever."""
        if must_defer(self, "equilibrium", "forward"):
            return super().equilibrium(rate, time)
        return self(time) / (1j * self.frequency - rate)


class FunctionForcing(Forcing):
    """A forcing that is any function or module of time.

    Over a step it is held at its value in the middle of the step, which is second-order accurate.
    """

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, time: Tensor) -> Tensor:
        """Return the function's value at `time`."""
        return self.function(time)
