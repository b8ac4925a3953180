"""Two modes of the linearised shallow-water equations."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchlda.core.draws import batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_real_values, register, require, require_fixed
from torchlda.core.overrides import must_defer
from torchlda.flows.base import Flow, evaluate_at
from torchlda.flows.paths import WholePathFlow
from torchlda.geo.grid import Grid


class TwoModeFlow(WholePathFlow):
    """Steady geostrophic cells, and an inertia-gravity wave.

    These are equations (6) and (7) of Apte, Jones and Stuart (2008), and all is dimensionless. The
    state is the amplitudes `(u0, u1, v1, h1)`: that of the cells, and then those of the wave's two
    velocities and its height. It is advanced exactly. Positions are in the whole plane.

    Args:
        start: The mean of the first state, `[..., 4]`.
        spread: The standard deviation of each of its values. It broadcasts to `[..., 4]`.
        wavenumbers: `k` and `l` of the cells and `m` of the wave, in waves per unit length.

    Raises:
        InputError: If an argument has the wrong number of values, or if the spread is negative.

    Examples:
        >>> only_cells = torch.tensor([1.0, 0.0, 0.0, 0.0])
        >>> TwoModeFlow().velocity(only_cells, torch.tensor([[0.25, 0.0]]))
        tensor([[-6.2832,  0.0000]])
    """

    start: Tensor
    spread: Tensor

    def __init__(
        self,
        start: Values = (1.0, 0.0, 0.0, 0.0),
        spread: Values = 1.0,
        wavenumbers: tuple[int, int, int] = (1, 1, 1),
    ) -> None:
        super().__init__(4, names=["u0", "u1", "v1", "h1"])
        require_fixed(wavenumbers=wavenumbers)
        start = as_real_values("start", start)
        self.to(start)
        register(self, "start", start)
        register(self, "spread", as_real_values("spread", spread, start))
        spread_fits = self.spread.shape[-1:] in ((), (1,), (4,))
        if start.shape[-1:] != (4,) or not spread_fits or len(wavenumbers) != 3:
            raise InputError("start must have 4 values, spread 1 or 4, and wavenumbers 3.")
        require(self.spread >= 0, "spread must not be negative.")
        self.batch_shape = batch_shape(start.shape[:-1], self.spread.shape[:-1])
        self.k, self.l, self.m = (math.tau * number for number in wavenumbers)  # in radians
        self.frequency = math.hypot(1, self.m)

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        """Draw Gaussian states around `start`, given unit normal `noise` `[..., 4]`."""
        return self.start + self.spread * noise

    def forecast(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Return the state after `T` steps, without holding those on the way."""
        return Flow.forecast(self, state, time, dt, noise)

    def _whole_path(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Return `state` and the exact states after each of `T` steps, `[T + 1, ..., 4]`."""
        u0, u1, v1, h1 = state.unbind(-1)
        elapsed = torch.cat([dt.new_zeros(1), dt.cumsum(0)])
        phase = self.frequency * elapsed.view(-1, *[1] * u0.ndim)
        cos = phase.cos().to(state)
        sin = phase.sin().to(state)
        # v1 is a harmonic oscillator, and u1 and h1 change by its integral.
        sine_amplitude = -(u1 + self.m * h1) / self.frequency
        v1_integral = (v1 * sin + sine_amplitude * (1 - cos)) / self.frequency
        series = [
            u0.expand_as(v1_integral),
            u1 + v1_integral,
            v1 * cos + sine_amplitude * sin,
            h1 + self.m * v1_integral,
        ]
        # Stacked this way, each amplitude stays contiguous, which makes the velocity faster.
        return torch.stack(series, 1).movedim(1, -1)

    def velocity(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        """Return the velocity at points or on a grid."""
        amplitudes = state[..., None, :].unbind(-1)
        return evaluate_at(partial(self._velocity_at_points, amplitudes), where)

    def velocity_series(self, states: Tensor) -> Sequence[Callable[[Tensor], Tensor]]:
        """Return the velocity of each of the states `[T, ..., 4]`, as a function of points."""
        if must_defer(self, "velocity_series", "velocity"):
            return super().velocity_series(states)
        by_amplitude = [series.unbind() for series in states[..., None, :].unbind(-1)]
        by_time = zip(*by_amplitude, strict=True)
        return [partial(self._velocity_at_points, amplitudes) for amplitudes in by_time]

    def height(self, state: Tensor, points: Tensor) -> Tensor:
        """Return the surface's height at points `[..., N, 2]`, as `[..., N]`."""
        u0, _, _, h1 = state[..., None, :].unbind(-1)
        x, y = points.unbind(-1)
        return (self.k * x).sin() * (self.l * y).sin() * u0 + (self.m * y).sin() * h1

    def _velocity_at_points(self, amplitudes: tuple[Tensor, ...], points: Tensor) -> Tensor:
        """Return the velocity at `points` `[..., N, 2]`, given four amplitudes `[..., 1]`."""
        u0, u1, v1, _ = amplitudes
        x, y = points.unbind(-1)
        kx = self.k * x
        ly = self.l * y
        cos_ly = ly.cos()
        cos_my = cos_ly if self.m == self.l else (self.m * y).cos()
        # u = u1 cos(my) - l u0 sin(kx) cos(ly), and v = v1 cos(my) + k u0 cos(kx) sin(ly).
        u = (cos_my * u1).addcmul(kx.sin() * cos_ly, u0, value=-self.l)
        v = (cos_my * v1).addcmul(kx.cos() * ly.sin(), u0, value=self.k)
        return torch.view_as_real(torch.complex(u, v))  # several times faster than `stack`
