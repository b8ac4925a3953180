"""Two modes of the linearised shallow-water equations."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchlda.core.draws import batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_reals, register, require
from torchlda.flows.base import Flow, at_points
from torchlda.geo.grid import Grid


class TwoModeFlow(Flow):
    """Steady geostrophic cells and an inertia-gravity wave: equations (6) and (7) of Apte, Jones and Stuart (2008).

    The state is the amplitudes `(u0, u1, v1, h1)`, and it is advanced exactly. Positions are in the whole plane.

    Args:
        start: The mean of the first state, `[..., 4]`.
        spread: The standard deviation of each of its values.
        wavenumbers: `k` and `l` of the cells, and `m` of the wave.

    >>> TwoModeFlow().velocity(torch.tensor([1.0, 0.0, 0.0, 0.0]), torch.tensor([[0.25, 0.0]]))
    tensor([[-6.2832,  0.0000]])
    """

    start: Tensor
    spread: Tensor

    def __init__(
        self, start: Values = (1.0, 0.0, 0.0, 0.0), spread: Values = 1.0, wavenumbers: tuple[int, int, int] = (1, 1, 1)
    ) -> None:
        super().__init__(4, names=["u0", "u1", "v1", "h1"])
        self.to(start := as_reals("start", start))
        register(self, "start", start)
        register(self, "spread", as_reals("spread", spread, start))
        if start.shape[-1:] != (4,) or self.spread.shape[-1:] not in ((), (1,), (4,)) or len(wavenumbers) != 3:
            raise InputError("start must have 4 values, spread 1 or 4, and wavenumbers 3.")
        require(self.spread >= 0, "spread must not be negative.")
        self.batch_shape = batch_shape(start.shape[:-1], self.spread.shape[:-1])
        self.k, self.l, self.m = (math.tau * number for number in wavenumbers)
        self.frequency = math.hypot(1, self.m)

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        return self.start + self.spread * noise

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        return self.path(state, time[None], dt[None], noise[None])[1]

    def path(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        u0, u1, v1, h1 = state.unbind(-1)
        phase = self.frequency * torch.cat([dt.new_zeros(1), dt.cumsum(0)]).view(-1, *[1] * u0.ndim)
        cos, sin = phase.cos().to(state), phase.sin().to(state)
        # v1 is a harmonic oscillator, and the other two change by its integral.
        swing = -(u1 + self.m * h1) / self.frequency
        integral = (v1 * sin + swing * (1 - cos)) / self.frequency
        values = u0.expand_as(integral), u1 + integral, v1 * cos + swing * sin, h1 + self.m * integral
        return torch.stack(values, 1).movedim(1, -1)  # each value stays contiguous, which the velocity is faster for

    def velocity(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        return at_points(partial(self._velocity, state[..., None, :].unbind(-1)), where)

    def velocity_series(self, states: Tensor) -> list[Callable[[Tensor], Tensor]]:
        amplitudes = (series.unbind() for series in states[..., None, :].unbind(-1))
        return [partial(self._velocity, now) for now in zip(*amplitudes, strict=True)]

    def height(self, state: Tensor, points: Tensor) -> Tensor:
        """The surface's height at points `[..., N, 2]`, as `[..., N]`."""
        (u0, _, _, h1), (x, y) = state[..., None, :].unbind(-1), points.unbind(-1)
        return (self.k * x).sin() * (self.l * y).sin() * u0 + (self.m * y).sin() * h1

    def _velocity(self, amplitudes: tuple[Tensor, ...], points: Tensor) -> Tensor:
        (u0, u1, v1, _), (x, y) = amplitudes, points.unbind(-1)
        across, along = self.k * x, self.l * y
        cos = along.cos()
        wave = cos if self.m == self.l else (self.m * y).cos()
        u = (wave * u1).addcmul(across.sin() * cos, u0, value=-self.l)
        v = (wave * v1).addcmul(across.cos() * along.sin(), u0, value=self.k)
        return torch.view_as_real(torch.complex(u, v))  # several times faster than `stack`
