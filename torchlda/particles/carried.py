"""A flow and its tracers as one state, for filters that see a position only now and then."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchlda.core.arrays import refuse_dates
from torchlda.core.draws import batch_shape, complex_noise
from torchlda.core.errors import InputError, unknown_name_error
from torchlda.core.layout import (
    Values,
    as_real_values,
    broadcast_cat,
    real_form_if_complex,
    register,
    require,
    to_complex,
)
from torchlda.core.overrides import is_built_in
from torchlda.flows.base import Flow, Sites
from torchlda.flows.equation import euler, runge_kutta
from torchlda.particles.carrier import Carrier
from torchlda.particles.tracers import Tracers

# This is the real root of x³ = x + 1. Steps of its first two inverse powers fill a square evenly,
# for any number of points.
PLASTIC_NUMBER = 1.324717957244746
SCHEMES = {"runge-kutta": runge_kutta, "euler": euler}
NOISE_AXES = ["xy", "x", "y"]


class Carried(Carrier):
    """A flow with the positions of its tracers in its state.

    The state is real. It holds the flow's state, then the positions, and then any slip. The tracers
    take a step while the flow takes two half steps, and then their noise is added. Lengths and
    times are in the flow's units.

    Args:
        flow: Any flow that has a velocity.
        tracers: The `L` tracers, with their noise and any slip.
        dt: The longest step. The flow's own limit also applies to its half steps.
        positions: Where the tracers start, `[..., L, 2]`. By default they are spread evenly over a
            periodic domain.
        spread: The standard deviation of each starting coordinate: a number, or `[batch, 1]`.
        scheme: How the tracers are stepped: by fourth-order Runge-Kutta, or by Euler-Maruyama.
        noise_along: The axes that the tracers' noise moves them along.

    Raises:
        InputError: If the flow has no velocity, no step is finite, a shape does not fit, a choice
            is unknown, or `positions` are not given for a domain that is not periodic.

    Examples:
        >>> import torchlda as lda
        >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(2))
        >>> system = Carried(flow, lda.Tracers(5, noise=0.1), dt=0.05)
        >>> state = system.sample(torch.randn(7, system.width), torch.tensor(0.0))
        >>> system.flow_of(state).shape, system.positions_of(state).shape
        (torch.Size([7, 12]), torch.Size([7, 5, 2]))
    """

    start: Tensor
    spread: Tensor
    axes: Tensor  # 1 for each of x and y that the noise acts along, and otherwise 0

    def __init__(
        self,
        flow: Flow,
        tracers: Tracers,
        *,
        dt: float,
        positions: Tensor | None = None,
        spread: Values = 0.0,
        scheme: Literal["runge-kutta", "euler"] = "runge-kutta",
        noise_along: Literal["xy", "x", "y"] = "xy",
    ) -> None:
        if scheme not in list(SCHEMES):
            raise unknown_name_error("scheme cannot be", scheme, list(SCHEMES))
        if noise_along not in NOISE_AXES:
            raise unknown_name_error("noise_along cannot be", noise_along, NOISE_AXES)
        refuse_dates("dt", dt)
        count = tracers.count
        like = flow.domain
        # A step's noise is for the flow's two half steps, the positions, and the slip's two.
        self._noise_widths = [2 * flow.noises, 2 * count, 2 * tracers.slip_width]
        super().__init__(
            flow,
            count,
            pose=2,
            rest=tracers.slip_width,
            dt=min(dt, 2 * flow.dt),
            noises=sum(self._noise_widths),
        )
        if math.isinf(self.dt):
            raise InputError("Tracers need a finite dt.")

        if positions is None:
            positions = _spread_evenly(count, flow.domain)
        register(self, "start", as_real_values("positions", positions, like))
        register(self, "spread", as_real_values("spread", spread, like))
        if self.start.shape[-2:] != (count, 2) or self.spread.shape[-1:] not in ((), (1,)):
            raise InputError(
                f"positions must end in {[count, 2]}, and spread be a number or [batch, 1]."
            )
        self.tracers = tracers
        self.scheme = SCHEMES[scheme]
        has_noise = [axis in noise_along for axis in "xy"]
        self.register_buffer("axes", like.new_tensor(has_noise), persistent=False)
        self.batch_shape = batch_shape(
            flow.batch_shape, tracers.batch_shape, self.start.shape[:-2], self.spread.shape[:-1]
        )

        no_noise = like.new_zeros(*flow.batch_shape, flow.width)
        example = flow.sample(no_noise, like.new_zeros(())).detach()
        flow.velocity(example, self.start)  # a flow that has none is refused here, before any run
        self._like_flow_state = torch.empty(0, dtype=example.dtype)

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        """Draw the flow from its prior, positions around their start, and slip in equilibrium."""
        flow_noise, position_noise, slip_noise = noise.split(self.widths, -1)
        if self.tracers.slip is None:
            slip = slip_noise  # it is empty
        else:
            equilibrium = self.tracers.slip.equilibrium(time)
            slip = _real_copy(equilibrium.sample(complex_noise(slip_noise)))
        positions = self.start.flatten(-2) + self.spread * position_noise
        return broadcast_cat(
            [real_form_if_complex(self.flow.sample(flow_noise, time)), positions, slip]
        )

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Return the state after one step."""
        # A user's `forward` or `path` is called by `forecast`, and must not call that in its turn.
        advance = self.forecast if is_built_in(self, "forward", "path") else self._advance
        return advance(state, time[None], dt[None], noise[None])

    def forecast(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Return the state after `T` steps. The other arguments have time as their first axis."""
        if is_built_in(self, "forward", "path"):
            return self._advance(state, time, dt, noise)
        return super().forecast(state, time, dt, noise)

    def _flow_path(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Return the flow's path from its part of `state`, through any `forecast` of a user's."""
        flow = self.flow
        states = [self.flow_of(state)]
        if is_built_in(flow, "forecast") or not is_built_in(flow, "path"):
            return flow.path(states[0], time, dt, noise)
        for step in zip(time.split(1), dt.split(1), noise.split(1), strict=True):
            states.append(flow.forecast(states[-1], *step))
        return torch.stack(states)

    def _velocities(
        self, state: Tensor, flow_states: Tensor
    ) -> Sequence[Callable[[Tensor], Tensor]]:
        """Return the velocity that moves the tracers in each of `flow_states`."""
        flow = self.flow
        if not is_built_in(self, "velocity"):
            rest = state[..., flow.width :]
            states = [broadcast_cat([real_form_if_complex(each), rest]) for each in flow_states]
            return [partial(self.velocity, each) for each in states]
        if is_built_in(flow, "velocity_series") and not is_built_in(flow, "velocity"):
            return [partial(flow.velocity, each) for each in flow_states]
        return flow.velocity_series(flow_states)

    def _advance(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Take `T` built-in steps at once."""
        flow_noise, position_noise, slip_noise = noise.split(self._noise_widths, -1)

        # The flow and the slip do not depend on the positions, so their whole paths come first.
        half_times, half_dt = _half_steps(time, dt)
        flow_noise = _noise_of_half_steps(flow_noise)
        flow_states = self._flow_path(state, half_times, half_dt, flow_noise)
        velocities = self._velocities(state, flow_states)
        _, _, slip = state.split(self.widths, -1)
        slips = None
        if self.tracers.slip is not None:
            slip_noise = complex_noise(_noise_of_half_steps(slip_noise))
            slips = self.tracers.slip.path(to_complex(slip), half_times, half_dt, slip_noise)
            slip = _real_copy(slips[-1])

        def tracer_velocity(points: Tensor, half_steps: int) -> Tensor:
            index = 2 * step + half_steps  # `step` is that of the loop below
            velocity = velocities[index](points)
            if slips is None:
                return velocity
            return velocity + torch.view_as_real(slips[index])

        positions = self.positions_of(state).contiguous()
        position_noise = position_noise.unflatten(-1, (-1, 2))
        strength = self.tracers.noise[..., None] * self.axes.expand(self.count, 2)
        for step, length in enumerate(dt.to(state.dtype)):
            positions = self.scheme(tracer_velocity, positions, length)
            positions = positions.addcmul(position_noise[step], strength * length.sqrt())
        return torch.cat([real_form_if_complex(flow_states[-1]), positions.flatten(-2), slip], -1)

    @torch.no_grad()
    def traced_back(self, state: Tensor, time: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """Follow the tracers backwards through `T` steps, with no noise and no slip.

        Args:
            state: A state that has the flow before the steps, and the positions after them.
            time: The time at which each step starts, `[T]`.
            dt: The length of each step, `[T]`.

        Returns:
            Where the tracers began, `[..., L, 2]`.
            The log of the factor by which a small area around each has grown since, `[..., L]`.
        """
        no_noise = state.new_zeros(()).expand(2 * len(dt), *state.shape[:-1], self.flow.noises)
        flow_states = self._flow_path(state, *_half_steps(time, dt), no_noise)
        velocities = self._velocities(state, flow_states)

        def tracer_velocity(points: Tensor, half_steps: int) -> Tensor:
            end_of_step = 2 * step + 2  # `step` is that of the loop below
            return velocities[end_of_step - half_steps](points)

        # The log of an area grows by the integral of the divergence, here by the trapezoidal rule.
        positions = self.positions_of(state).contiguous()
        later_divergence = _divergence(velocities[-1], positions)
        log_growth = torch.zeros_like(positions[..., 0])
        for step, length in reversed(list(enumerate(dt.to(state.dtype)))):
            positions = runge_kutta(tracer_velocity, positions, -length)
            earlier_divergence = _divergence(velocities[2 * step], positions)
            log_growth = log_growth + (earlier_divergence + later_divergence) * length / 2
            later_divergence = earlier_divergence
        return positions, log_growth

    def check_run(self, state: Tensor, time: Tensor, dt: Tensor) -> None:
        """Raise `InputError` if the flow cannot take the halves of these steps."""
        self.flow.check_run(self.flow_of(state), *_half_steps(time, dt))

    def to_sites(self, state: Tensor) -> list[Sites]:
        """Return the flow's sites, and then one at each tracer with its position and any slip."""
        _, positions, slip = state.split(self.widths, -1)
        positions = positions.unflatten(-1, (self.count, -1))
        columns = [positions]
        if slip.numel():
            columns.append(slip.unflatten(-1, (self.count, -1)))
        tracer_sites = Sites(torch.cat(columns, -1), particles=positions)
        return [*self.flow.to_sites(self.flow_of(state)), tracer_sites]

    def from_sites(self, values: Sequence[Tensor]) -> Tensor:
        """Undo `to_sites`, and return the state `[..., width]`."""
        *flow_values, tracer_values = values
        positions_and_slip = [pairs.flatten(-2) for pairs in tracer_values.split(2, -1)]
        return torch.cat([self.flow.from_sites(flow_values), *positions_and_slip], -1)


def _spread_evenly(count: int, domain: Tensor) -> Tensor:
    """Return `count` points `[count, 2]` that cover a periodic `domain` evenly."""
    require(
        domain.isfinite(),
        "The flow's domain is not periodic, so tracers cannot fill it: give positions.",
    )
    stride = PLASTIC_NUMBER ** -torch.arange(1.0, 3.0)
    offsets = torch.arange(count, dtype=torch.float64)[:, None] * stride
    in_unit_square = (0.5 + offsets).frac()
    return in_unit_square.to(domain) * domain


def _divergence(velocity: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Return the divergence of `velocity` at `points` `[..., 2]`, by automatic differentiation."""

    def gradient(component: Tensor) -> Tensor:
        # Each velocity depends on its own point alone, so the gradient of their sum has them all.
        total = component.sum()
        return torch.autograd.grad(total, points, retain_graph=True, materialize_grads=True)[0]

    with torch.enable_grad():
        points = points.detach().requires_grad_()
        u, v = velocity(points).unbind(-1)
        if not u.requires_grad:  # the velocity is the same everywhere
            return torch.zeros_like(points[..., 0])
        u_gradient = gradient(u)
        v_gradient = gradient(v)
    return u_gradient[..., 0] + v_gradient[..., 1]


def _half_steps(time: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """Return the starting times and the lengths of the halves of `T` steps, each `[2T]`."""
    starts = torch.stack([time, time + dt / 2], 1).flatten()
    lengths = torch.stack([dt / 2, dt / 2], 1).flatten()
    return starts, lengths


def _noise_of_half_steps(noise: Tensor) -> Tensor:
    """Return the noise of `T` steps, `[T, ..., 2n]`, as that of their halves, `[2T, ..., n]`."""
    return torch.stack(noise.tensor_split(2, -1), 1).flatten(0, 1)


def _real_copy(slip: Tensor) -> Tensor:
    """Return the real form of the complex `slip`, as a copy.

    A view would not do. After a flow of odd width, the slip's gradient starts at an odd place in
    memory, where PyTorch cannot view it as complex.
    """
    return torch.stack([slip.real, slip.imag], -1).flatten(-2)
