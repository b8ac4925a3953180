"""A flow and its tracers as one state, for filters that see a position now and then."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor

from torchlda.core.draws import batch_shape, complex_noise
from torchlda.core.errors import InputError, unknown
from torchlda.core.layout import Values, as_real, as_reals, join, register, require, to_complex, to_real
from torchlda.flows.base import Flow, Sites
from torchlda.flows.equation import euler, runge_kutta
from torchlda.particles.carrier import Carrier
from torchlda.particles.tracers import Tracers

PLASTIC = 1.324717957244746  # its inverse powers step through a square evenly, for any count
SCHEMES = {"runge-kutta": runge_kutta, "euler": euler}


class Carried(Carrier):
    """`flow` with the positions of `tracers` in its state, which is real: the flow's, the positions, any slip.

    Tracers take a step while the flow takes two half steps, and then their noise.

    Args:
        dt: The longest step. The flow's own limit also applies to its half steps.
        positions: Where the tracers start, `[..., L, 2]`. By default, evenly over a periodic domain.
        spread: The standard deviation of each starting coordinate.
        scheme: Of the tracers' steps: fourth-order Runge-Kutta, or Euler-Maruyama.
        noise_along: The axes that the tracers' noise moves them along.

    >>> import torchlda as lda
    >>> system = Carried(lda.LinearFlow.turbulent(lda.IncompressibleBasis(2)), lda.Tracers(5, 0.1), dt=0.05)
    >>> state = system.sample(torch.randn(7, system.width), torch.tensor(0.0))
    >>> system.flow_of(state).shape, system.positions_of(state).shape
    (torch.Size([7, 12]), torch.Size([7, 5, 2]))
    """

    start: Tensor
    spread: Tensor
    axes: Tensor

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
        for name, given, known in ("scheme", scheme, [*SCHEMES]), ("noise_along", noise_along, ["xy", "x", "y"]):
            if given not in known:
                raise unknown(f"{name} cannot be", given, known)
        count, like = tracers.count, flow.domain
        self._noises = [2 * flow.noises, 2 * count, 2 * tracers.slip_width]
        super().__init__(
            flow, count, pose=2, rest=tracers.slip_width, dt=min(dt, 2 * flow.dt), noises=sum(self._noises)
        )
        if math.isinf(self.dt):
            raise InputError("Tracers need a finite dt.")
        if positions is None:
            require(like.isfinite(), "The flow's domain is not periodic, so tracers cannot fill it: give positions.")
            steps = torch.arange(count, dtype=torch.float64)[:, None] * PLASTIC ** -torch.arange(1.0, 3.0)
            positions = (0.5 + steps).frac().to(like) * like
        register(self, "start", as_reals("positions", positions, like))
        register(self, "spread", as_reals("spread", spread, like))
        if self.start.shape[-2:] != (count, 2) or self.spread.shape[-1:] not in ((), (1,)):
            raise InputError(f"positions must end in {[count, 2]}, and spread be a number or [batch, 1].")
        self.tracers, self.scheme = tracers, SCHEMES[scheme]
        self.register_buffer("axes", like.new_tensor([axis in noise_along for axis in "xy"]), persistent=False)
        shapes = flow.batch_shape, tracers.batch_shape, self.start.shape[:-2], self.spread.shape[:-1]
        self.batch_shape = batch_shape(*shapes)
        example = flow.sample(like.new_zeros(*flow.batch_shape, flow.width), like.new_zeros(())).detach()
        flow.velocity(example, self.start)  # a flow without one is refused now
        self._kind = torch.empty(0, dtype=example.dtype)

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        for_flow, for_positions, slip = noise.split(self.widths, -1)
        if self.tracers.slip is not None:
            slip = to_real(self.tracers.slip.equilibrium(time).sample(complex_noise(slip)))
        positions = self.start.flatten(-2) + self.spread * for_positions
        return join([as_real(self.flow.sample(for_flow, time)), positions, slip])

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        return self.forecast(state, time[None], dt[None], noise[None])

    def forecast(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        for_flow, for_positions, for_slip = noise.split(self._noises, -1)
        halves = _halves(time, dt)
        states = self.flow.path(self.flow_of(state), *halves, _in_halves(for_flow))
        velocities, slip, slips = self.flow.velocity_series(states), state.split(self.widths, -1)[2], None
        if self.tracers.slip is not None:
            slips = self.tracers.slip.path(to_complex(slip), *halves, complex_noise(_in_halves(for_slip)))
            slip = to_real(slips[-1])

        def slope(points: Tensor, half: int) -> Tensor:
            velocity = velocities[2 * step + half](points)
            return velocity if slips is None else velocity + torch.view_as_real(slips[2 * step + half])

        positions, kicks = self.positions_of(state).contiguous(), for_positions.unflatten(-1, (-1, 2))
        strength = self.tracers.noise[..., None] * self.axes.expand(self.count, 2)
        for step, length in enumerate(dt.to(state.dtype)):
            positions = self.scheme(slope, positions, length).addcmul(kicks[step], strength * length.sqrt())
        return torch.cat([as_real(states[-1]), positions.flatten(-2), slip], -1)

    @torch.no_grad()
    def traced_back(self, state: Tensor, time: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """Where tracers began, if `state` has the flow before these steps and their positions after, with no noise.

        Also the log of how much a small patch around each has grown since, `[..., L]`. Any slip is left out.
        """
        calm = state.new_zeros(()).expand(2 * len(dt), *state.shape[:-1], self.flow.noises)
        velocities = self.flow.velocity_series(self.flow.path(self.flow_of(state), *_halves(time, dt), calm))
        positions = self.positions_of(state).contiguous()
        later, growth = _divergence(velocities[-1], positions), torch.zeros_like(positions[..., 0])

        def slope(points: Tensor, half: int) -> Tensor:
            return velocities[2 * step + 2 - half](points)

        for step, length in reversed([*enumerate(dt.to(state.dtype))]):
            positions = runge_kutta(slope, positions, -length)
            earlier = _divergence(velocities[2 * step], positions)
            later, growth = earlier, growth + (earlier + later) * length / 2
        return positions, growth

    def check_run(self, state: Tensor, time: Tensor, dt: Tensor) -> None:
        self.flow.check_run(self.flow_of(state), *_halves(time, dt))

    def to_sites(self, state: Tensor) -> list[Sites]:
        each = [
            part.unflatten(-1, (self.tracers.count, -1)) for part in state.split(self.widths, -1)[1:] if part.numel()
        ]
        return [*self.flow.to_sites(self.flow_of(state)), Sites(torch.cat(each, -1), each[0])]

    def from_sites(self, values: Sequence[Tensor]) -> Tensor:
        return torch.cat([self.flow.from_sites(values[:-1]), *(x.flatten(-2) for x in values[-1].split(2, -1))], -1)


def _divergence(velocity: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    with torch.enable_grad():
        both = velocity(points := points.detach().requires_grad_()).unbind(-1)
        if not both[0].requires_grad:
            return torch.zeros_like(points[..., 0])
        slopes = [torch.autograd.grad(x.sum(), points, retain_graph=True, materialize_grads=True)[0] for x in both]
    return slopes[0][..., 0] + slopes[1][..., 1]


def _halves(time: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    return torch.stack([time, time + dt / 2], 1).flatten(), torch.stack([dt / 2, dt / 2], 1).flatten()


def _in_halves(noise: Tensor) -> Tensor:
    """The noise of T steps, `[T, ..., 2n]`, as that of their halves, `[2T, ..., n]`."""
    return torch.stack(noise.tensor_split(2, -1), 1).flatten(0, 1)
