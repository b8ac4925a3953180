"""Twin experiments: a known flow, and the tracks that it makes."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchlda.core import draws
from torchlda.core.draws import Batch, Generators, complex_noise
from torchlda.core.errors import InputError
from torchlda.core.layout import require, widen
from torchlda.core.periodic import inside
from torchlda.core.records import Record
from torchlda.data.observations import Observations
from torchlda.flows.base import Flow
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import JointProcess, LinearProcess
from torchlda.flows.running import require_finite
from torchlda.particles.tracers import Tracers

# Noise is always drawn for this many steps at once, so a seed's run does not depend on its length.
NOISE_CHUNK = 250


def hidden_process(flow: LinearFlow, tracers: Tracers) -> LinearProcess:
    """All that tracks do not show directly: the flow's modes, then the tracers' slip if they have any."""
    return flow.process if tracers.slip is None else JointProcess(flow.process, tracers.slip)


@dataclass(frozen=True)
class Truth(Record):
    """A simulation at `time`: the `flow`'s state, the tracers' `position` `[..., L, 2]`, and their `slip` if any."""

    time: Tensor
    flow: Tensor
    position: Tensor
    slip: Tensor | None = None


@dataclass(frozen=True)
class Twin(Record):
    """T steps of `observations`, and the flow's true `states` at their edges, `[T + 1, ..., n]`."""

    observations: Observations
    states: Tensor


class Simulator(nn.Module):
    """Steps a flow, and its tracers by Euler-Maruyama. Gradients flow through both."""

    def __init__(self, flow: Flow, tracers: Tracers) -> None:
        super().__init__()
        self.flow, self.tracers = flow, tracers

    def init(self, generator: Generators, batch: Batch = (), positions: Tensor | None = None) -> Truth:
        """Draw the flow's state at time 0. Tracers start at `positions`, or uniformly."""
        flow, slip, size = self.flow, self.tracers.slip, self.flow.domain
        batch = draws.batch_shape(batch, flow.batch_shape, self.tracers.batch_shape)
        time = size.new_zeros((), dtype=torch.float64)
        noise = draws.normal(generator, batch, [flow.width + self.tracers.slip_width], size)
        start = size * draws.uniform(draws.fork(generator), batch, [self.tracers.count, 2], size)
        if positions is None:
            require(size.isfinite(), "The flow's domain is not periodic, so tracers cannot fill it: give positions.")
        elif positions.shape[-2:] != start.shape[-2:]:
            raise InputError(f"positions must end in {list(start.shape[-2:])}, not {list(positions.shape)}.")
        else:
            start = positions.to(start).expand_as(start)
        slips = None if slip is None else slip.equilibrium(time).sample(complex_noise(noise[..., flow.width :]))
        return Truth(time, flow.sample(noise[..., : flow.width], time), start, slips)

    def draw(self, state: Truth, steps: int, generator: Generators) -> Tensor:
        """Unit normal noise `[steps, ..., n]` for the flow, the slip and the tracers. The flow's ignores L."""
        batch, like = state.position.shape[:-2], state.position
        counts = self.flow.noises + self.tracers.slip_width, 2 * self.tracers.count
        sources = zip((generator, draws.fork(generator)), counts, strict=True)
        return torch.cat([draws.normal(one, batch, [steps, count], like) for one, count in sources], -1).movedim(-2, 0)

    def forward(self, state: Truth, dt: Tensor, noise: Tensor) -> tuple[Truth, Twin]:
        """Take the steps `dt` `[T]`, driven by `noise` from `draw`."""
        flow, tracers, slip = self.flow, self.tracers, state.slip
        edges = torch.cat([state.time[None], state.time + dt.cumsum(0)])
        for_flow, for_slip, for_tracers = noise.split([flow.noises, tracers.slip_width, 2 * tracers.count], -1)
        states = flow.path(state.flow, edges[:-1], dt, for_flow)

        lengths = widen(dt.to(noise.dtype), state.position.ndim)
        wander = tracers.noise[..., None] * lengths.sqrt() * for_tracers.unflatten(-1, (-1, 2))
        if tracers.slip is not None and slip is not None:
            slips = tracers.slip.path(slip, edges[:-1], dt, complex_noise(for_slip))
            wander, slip = wander + torch.view_as_real(slips[:-1]) * lengths, slips[-1]
        positions, moves = [state.position], []
        for velocity, length, kick in zip(flow.velocity_series(states[:-1]), lengths, wander, strict=True):
            moves.append(torch.addcmul(kick, velocity(positions[-1]), length))
            positions.append(positions[-1] + moves[-1])

        track = inside(torch.stack(positions), flow.domain)
        seen = torch.ones_like(track[:-1, ..., 0], dtype=torch.bool)
        observations = Observations(edges[:-1], dt, track[:-1], torch.stack(moves), seen)
        return Truth(edges[-1], states[-1], track[-1], slip), Twin(observations, states)

    def run(self, state: Truth, dt: Tensor, generator: Generators) -> tuple[Truth, Twin]:
        """Take the steps `dt` `[T]`, drawing their noise."""
        self.flow.check_steps(dt)
        states, observations = [state.flow[None]], []
        for chunk in dt.split(NOISE_CHUNK):
            self.flow.check_run(state.flow, state.time + chunk.cumsum(0) - chunk, chunk)
            state, part = self(state, chunk, self.draw(state, NOISE_CHUNK, generator)[: len(chunk)])
            require_finite(self.flow, part.states[1:], part.observations.edges[1:])
            states.append(part.states[1:])
            observations.append(part.observations)
        return state, Twin(Observations.combine(torch.cat, observations), torch.cat(states))


def simulate(
    flow: Flow,
    tracers: Tracers,
    *,
    steps: int,
    dt: float | Tensor,
    generator: Generators,
    batch: Batch = (),
    positions: Tensor | None = None,
) -> Twin:
    """Run a twin experiment from a state that the flow draws: a `LinearFlow`'s equilibrium.

    Args:
        steps: The number of steps, T.
        dt: Their length: one number, or `[T]`.
        generator: The source of randomness. Given a list, the batch has one experiment for each, and each
            is the same as when run alone.
        batch: How many experiments to run, or the batch's shape.
        positions: Where the tracers start, `[..., L, 2]`. By default, uniformly over the domain.

    >>> import torchlda as lda
    >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2))
    >>> seed = torch.Generator().manual_seed(0)
    >>> twin = lda.simulate(flow, lda.Tracers(6), steps=100, dt=0.002, batch=4, generator=seed)
    >>> twin.states.shape, twin.observations.position.shape
    (torch.Size([101, 4, 12]), torch.Size([100, 4, 6, 2]))
    """
    lengths = torch.as_tensor(dt, dtype=torch.float64, device=flow.domain.device)
    if steps < 1 or lengths.shape not in ((), (steps,)):
        raise InputError(f"Expected at least one step, and one dt or one for each of the {steps} steps.")
    require((lengths > 0) & lengths.isfinite(), "dt must be positive.")
    simulator, batch = Simulator(flow, tracers), draws.batch_for(generator, batch)
    return simulator.run(simulator.init(generator, batch, positions), lengths.expand(steps), generator)[1]
