"""Twin experiments: a known flow, and the tracks that it makes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchlda.errors import InputError
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import JointProcess, LinearProcess, standard_deviation
from torchlda.particles.observations import Observations
from torchlda.particles.tracers import Tracers
from torchlda.tensors import draws
from torchlda.tensors.draws import Batch, Generators
from torchlda.tensors.layout import require, to_complex, widen
from torchlda.tensors.records import Record

# Noise is always drawn for this many steps at once, so a seed's run does not depend on its length.
NOISE_CHUNK = 250


def hidden_process(flow: LinearFlow, tracers: Tracers) -> LinearProcess:
    """All that tracks do not show directly: the flow's modes, then the tracers' slip if they have any."""
    return flow.process if tracers.slip is None else JointProcess(flow.process, tracers.slip)


@dataclass(frozen=True)
class Truth(Record):
    """The state of a simulation: its `time`, the `hidden` modes `[..., M]` and `position` `[..., L, 2]`."""

    time: Tensor
    hidden: Tensor
    position: Tensor


@dataclass(frozen=True)
class Twin(Record):
    """T steps of `observations`, and the flow's true `coefficients` at their edges, `[T + 1, ..., M]`."""

    observations: Observations
    coefficients: Tensor


class Simulator(nn.Module):
    """Steps a flow exactly, and its tracers by Euler-Maruyama. Gradients flow through both."""

    def __init__(self, flow: LinearFlow, tracers: Tracers) -> None:
        super().__init__()
        self.flow, self.tracers = flow, tracers

    def init(self, generator: Generators, batch: Batch = (), positions: Tensor | None = None) -> Truth:
        """Draw the flow from its equilibrium at time 0. Tracers start at `positions`, or uniformly."""
        process, size = hidden_process(self.flow, self.tracers), self.flow.basis.size
        batch = draws.batch_shape(batch, process.batch_shape, self.tracers.batch_shape)
        time = size.new_zeros((), dtype=torch.float64)
        law = process.equilibrium(time)
        noise = to_complex(draws.normal(generator, batch, [2 * process.modes], size)) * math.sqrt(0.5)
        start = size * draws.uniform(draws.fork(generator), batch, [self.tracers.count, 2], size)
        if positions is not None:
            if positions.shape[-2:] != start.shape[-2:]:
                raise InputError(f"positions must end in {list(start.shape[-2:])}, not {list(positions.shape)}.")
            start = positions.to(start).expand_as(start)
        return Truth(time, law.mean + standard_deviation(law.variance) * noise, start)

    def draw(self, state: Truth, steps: int, generator: Generators) -> Tensor:
        """Unit normal noise for `steps` steps, `[steps, ..., 2M + 2L]`. The flow's does not depend on `L`."""
        *batch, modes = state.hidden.shape
        sources = (generator, modes), (draws.fork(generator), self.tracers.count)
        parts = [
            draws.normal(source, torch.Size(batch), [steps, 2 * count], state.position) for source, count in sources
        ]
        return torch.cat(parts, -1).movedim(-2, 0)

    def forward(self, state: Truth, dt: Tensor, noise: Tensor) -> tuple[Truth, Twin]:
        """Take the steps `dt` `[T]`, driven by `noise` from `draw`."""
        basis, modes = self.flow.basis, state.hidden.shape[-1]
        edges = torch.cat([state.time[None], state.time + dt.cumsum(0)])
        shocks = to_complex(noise[..., : 2 * modes]) * math.sqrt(0.5)
        hidden = hidden_process(self.flow, self.tracers).path(state.hidden, edges[:-1], dt, shocks)
        coefficients, slip = hidden[..., : basis.modes], hidden[:-1, ..., basis.modes :]

        lengths = widen(dt.to(noise.dtype), state.position.ndim)
        wander = self.tracers.noise[..., None] * lengths.sqrt() * noise[..., 2 * modes :].unflatten(-1, (-1, 2))
        if self.tracers.slip is not None:
            wander = wander + torch.view_as_real(slip) * lengths
        positions, moves = [state.position], []
        for velocity, length, kick in zip(basis.velocity_series(coefficients[:-1]), lengths, wander, strict=True):
            moves.append(torch.addcmul(kick, velocity(positions[-1]), length))
            positions.append(positions[-1] + moves[-1])

        track = torch.stack(positions).remainder(basis.size)
        seen = torch.ones_like(track[:-1, ..., 0], dtype=torch.bool)
        observations = Observations(edges[:-1], dt, track[:-1], torch.stack(moves), seen)
        return Truth(edges[-1], hidden[-1], track[-1]), Twin(observations, coefficients)

    def run(self, state: Truth, dt: Tensor, generator: Generators) -> tuple[Truth, Twin]:
        """Take the steps `dt` `[T]`, drawing their noise."""
        coefficients, observations = [state.hidden[None, ..., : self.flow.basis.modes]], []
        for chunk in dt.split(NOISE_CHUNK):
            state, part = self(state, chunk, self.draw(state, NOISE_CHUNK, generator)[: len(chunk)])
            coefficients.append(part.coefficients[1:])
            observations.append(part.observations)
        return state, Twin(Observations.combine(torch.cat, observations), torch.cat(coefficients))


def simulate(
    flow: LinearFlow,
    tracers: Tracers,
    *,
    steps: int,
    dt: float | Tensor,
    generator: Generators,
    batch: Batch = (),
    positions: Tensor | None = None,
) -> Twin:
    """Run a twin experiment from the flow's equilibrium.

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
    >>> twin.coefficients.shape, twin.observations.position.shape
    (torch.Size([101, 4, 12]), torch.Size([100, 4, 6, 2]))
    """
    lengths = torch.as_tensor(dt, dtype=torch.float64, device=flow.basis.size.device)
    if steps < 1 or lengths.shape not in ((), (steps,)):
        raise InputError(f"Expected at least one step, and one dt or one for each of the {steps} steps.")
    require((lengths > 0) & lengths.isfinite(), "dt must be positive.")
    if not isinstance(generator, torch.Generator) and batch == ():
        batch = len(generator)
    simulator = Simulator(flow, tracers)
    return simulator.run(simulator.init(generator, batch, positions), lengths.expand(steps), generator)[1]
