"""Twin experiments: a known flow, and the tracks that it makes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.bases.separable import SeparableVelocity
from torchlda.core import draws
from torchlda.core.arrays import as_times, refuse_dates, refuse_mask
from torchlda.core.axes import Axes, Index
from torchlda.core.compiled import accepted, compilation_of
from torchlda.core.draws import Batch, Generators, complex_noise
from torchlda.core.errors import InputError
from torchlda.core.identity import Identified
from torchlda.core.layout import align_batch_axes, require
from torchlda.core.limits import SECONDS_PER_STEP, require_memory, require_time
from torchlda.core.loops import compiled_steps
from torchlda.core.overrides import is_built_in
from torchlda.core.periodic import wrap_position
from torchlda.core.records import Record
from torchlda.core.stacks import Stack
from torchlda.data.observations import Observations
from torchlda.flows.base import Flow
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import JointProcess, LinearProcess
from torchlda.flows.running import require_finite
from torchlda.particles.tracers import Tracers

# Noise is always drawn for this many steps at once, so a seed's run does not depend on its length.
NOISE_CHUNK = 250


def hidden_process(flow: LinearFlow, tracers: Tracers) -> LinearProcess:
    """Return the process of all that tracks do not show directly.

    That is the flow's modes, and then the tracers' slip if they have any.
    """
    if tracers.slip is None:
        return flow.process
    return JointProcess(flow.process, tracers.slip)


@dataclass(frozen=True)
class Truth(Record):
    """The state of a simulation at one time.

    Attributes:
        time: That time, a scalar in float64.
        flow: The flow's state, `[..., n]`.
        position: The tracers' positions, `[..., L, 2]`.
        slip: The tracers' slip `u + iv`, `[..., L]`, if they have any.
    """

    time: Tensor
    flow: Tensor
    position: Tensor
    slip: Tensor | None = None

    _axes = Axes(time="", flow="... n", position="... L 2", slip="... L")


@dataclass(frozen=True)
class Twin(Record):
    """The result of a simulation of `T` steps.

    Attributes:
        observations: What a filter may see: the tracers' positions and displacements.
        states: The flow's true states at the edges of the steps, `[T + 1, ..., n]`.
    """

    observations: Observations
    states: Tensor

    _axes = Axes(indexed="T", states="T+1 ... n")

    def _taken(self, index: Index) -> Twin:
        return Twin(self.observations[index], self.states[self.observations.edge_rows(index)])


@dataclass(frozen=True)
class Driving(Record):
    """The length of one step of a simulation, and its unit normal noise `[..., n]`."""

    dt: Tensor
    noise: Tensor


@dataclass(frozen=True)
class Move(Record):
    """Where the tracers start one step, and how far they go in it. Both are `[..., L, 2]`."""

    start: Tensor
    displacement: Tensor


@dataclass(frozen=True)
class TracerPositions(Record):
    """Where the tracers are between two steps, `[..., L, 2]`, not yet wrapped into the domain."""

    values: Tensor


@dataclass(frozen=True)
class Push(Record):
    """What moves the tracers in one step: the flow's velocity for `dt`, and their own moves."""

    velocity: SeparableVelocity
    dt: Tensor
    own_move: Tensor


def _pushed(start: TracerPositions, push: Push) -> tuple[TracerPositions, Move]:
    """Take one Euler-Maruyama step of the tracers."""
    displacement = torch.addcmul(push.own_move, push.velocity(start.values), push.dt)
    return TracerPositions(start.values + displacement), Move(start.values, displacement)


class Simulator(Identified):
    """A stepper for a flow and its tracers, for runs that are made a piece at a time.

    The tracers are stepped by Euler-Maruyama. Gradients pass through both the flow and the tracers.
    For a whole run in one call, use `simulate`.

    Args:
        flow: Any flow that has a velocity.
        tracers: The `L` tracers, with their noise and any slip.

    Examples:
        >>> import torchlda as lda
        >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2))
        >>> simulator = Simulator(flow, lda.Tracers(6))
        >>> generator = torch.Generator().manual_seed(0)
        >>> state = simulator.init(generator)
        >>> state, twin = simulator.run(state, torch.full((4,), 0.25), generator)
        >>> state.time.item(), twin.observations.position.shape
        (1.0, torch.Size([4, 6, 2]))
    """

    def __init__(self, flow: Flow, tracers: Tracers) -> None:
        super().__init__()
        self.flow = flow
        self.tracers = tracers

    def init(
        self, generator: Generators, batch: Batch = (), positions: Tensor | None = None
    ) -> Truth:
        """Draw the state at time 0.

        Args:
            generator: The source of randomness, or a list with one for each experiment.
            batch: How many experiments to run, or the batch's shape.
            positions: Where the tracers start, `[..., L, 2]`. By default they are drawn uniformly
                over the domain.

        Returns:
            The flow's state, the tracers' positions, and their slip if they have any.

        Raises:
            InputError: If `positions` have the wrong shape, or are not given for a domain that is
                not periodic.
        """
        flow = self.flow
        tracers = self.tracers
        refuse_mask("positions", positions)
        domain = flow.domain
        batch = draws.batch_shape(batch, flow.batch_shape, tracers.batch_shape)
        time = domain.new_zeros((), dtype=torch.float64)
        noise = draws.normal(generator, batch, [flow.width + tracers.slip_width], domain)

        # These are drawn even if positions are given, so that the later draws are the same.
        start = domain * draws.uniform(draws.fork(generator), batch, [tracers.count, 2], domain)
        if positions is None:
            require(
                domain.isfinite(),
                "The flow's domain is not periodic, so tracers cannot fill it: give positions.",
            )
        elif positions.shape[-2:] != start.shape[-2:]:
            raise InputError(
                f"positions must end in {list(start.shape[-2:])}, not {list(positions.shape)}."
            )
        else:
            start = positions.to(start).expand_as(start)

        slip = None
        if tracers.slip is not None:
            slip = tracers.slip.equilibrium(time).sample(complex_noise(noise[..., flow.width :]))
        return Truth(time, flow.sample(noise[..., : flow.width], time), start, slip)

    def draw(self, state: Truth, steps: int, generator: Generators) -> Tensor:
        """Draw unit normal noise `[steps, ..., n]` for the flow, the slip and the positions.

        The positions' noise has a generator of its own, so its size does not change the flow's.
        """
        batch = state.position.shape[:-2]
        like = state.position
        position_generator = draws.fork(generator)
        hidden_width = self.flow.noises + self.tracers.slip_width
        position_width = 2 * self.tracers.count
        hidden_noise = draws.normal(generator, batch, [steps, hidden_width], like)
        position_noise = draws.normal(position_generator, batch, [steps, position_width], like)
        return torch.cat([hidden_noise, position_noise], -1).movedim(-2, 0)

    def forward(self, state: Truth, dt: Tensor, noise: Tensor) -> tuple[Truth, Twin]:
        """Take `T` steps that are driven by given noise.

        Args:
            state: The state to start from.
            dt: The length of each step, `[T]`.
            noise: The noise that `draw` gives for `T` steps.

        Returns:
            The state after the last step.
            The observations of the steps, with the flow's true states.
        """
        flow = self.flow
        tracers = self.tracers
        edges = torch.cat([state.time[None], state.time + dt.cumsum(0)])
        noise_widths = [flow.noises, tracers.slip_width, 2 * tracers.count]
        flow_noise, slip_noise, position_noise = noise.split(noise_widths, -1)
        flow_states = flow.path(state.flow, edges[:-1], dt, flow_noise)

        # What a tracer moves apart from the flow does not depend on where it is, so it comes first.
        lengths = align_batch_axes(dt.to(noise.dtype), state.position.ndim)
        position_noise = position_noise.unflatten(-1, (-1, 2))
        own_moves = tracers.noise[..., None] * lengths.sqrt() * position_noise
        slip = state.slip
        if tracers.slip is not None and slip is not None:
            slips = tracers.slip.path(slip, edges[:-1], dt, complex_noise(slip_noise))
            own_moves = own_moves + torch.view_as_real(slips[:-1]) * lengths
            slip = slips[-1]

        velocities = flow.velocity_series(flow_states[:-1])
        positions, displacements = self._carry(state.position, velocities, lengths, own_moves)
        track = wrap_position(positions, flow.domain)
        seen = torch.ones_like(track[:-1, ..., 0], dtype=torch.bool)
        observations = Observations(edges[:-1], dt, track[:-1], displacements, seen)
        return Truth(edges[-1], flow_states[-1], track[-1], slip), Twin(observations, flow_states)

    def run(self, state: Truth, dt: Tensor, generator: Generators) -> tuple[Truth, Twin]:
        """Take `T` steps, and draw their noise.

        Args:
            state: The state to start from.
            dt: The length of each step, `[T]`.
            generator: The source of randomness, or a list with one for each experiment.

        Returns:
            The state after the last step.
            The observations of the steps, with the flow's true states.

        Raises:
            InputError: If the flow cannot take these steps.
            DivergenceError: If the flow's state stops being finite.
        """
        refuse_dates("dt", dt)
        self.flow.check_steps(dt)
        flow_states = [state.flow[None]]
        observations = []
        for chunk_dt in dt.split(NOISE_CHUNK):
            start_times = state.time + chunk_dt.cumsum(0) - chunk_dt
            self.flow.check_run(state.flow, start_times, chunk_dt)
            noise = self.draw(state, NOISE_CHUNK, generator)[: len(chunk_dt)]
            state, chunk = self._take_chunk(state, chunk_dt, noise)
            require_finite(self.flow, chunk.states[1:], chunk.observations.edges[1:])
            flow_states.append(chunk.states[1:])
            observations.append(chunk.observations)
        return state, Twin(Observations.combine(torch.cat, observations), torch.cat(flow_states))

    def _carry(
        self,
        start: Tensor,
        velocities: Sequence[Callable[[Tensor], Tensor]],
        lengths: Tensor,
        own_moves: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Return the tracers' positions `[T + 1, ..., L, 2]`, and their `T` displacements."""
        if isinstance(velocities, Stack) and not torch.compiler.is_compiling():
            pushes = Stack(Push(velocities.whole, lengths, own_moves), len(lengths))
            compiled = compiled_steps(self, _pushed, TracerPositions(start), pushes)
            if compiled is not None:
                ends, moves = compiled
                return torch.cat([start[None], ends.whole.values]), moves.whole.displacement

        positions = [start]
        displacements = []
        for velocity, length, own_move in zip(velocities, lengths, own_moves, strict=True):
            displacement = torch.addcmul(own_move, velocity(positions[-1]), length)
            displacements.append(displacement)
            positions.append(positions[-1] + displacement)
        return torch.stack(positions), torch.stack(displacements)

    def _take_chunk(self, state: Truth, dt: Tensor, noise: Tensor) -> tuple[Truth, Twin]:
        """Call the simulator. If it is compiled, give the compiler one step in a loop instead."""
        is_plain = is_built_in(self, "forward") and is_built_in(self.flow, "path")
        if compilation_of(self) is None or not is_plain:
            return self(state, dt, noise)
        # The compiler cannot fuse complex operations, so on a CPU they are faster a path at a time.
        # Then it is given the tracers' loop alone.
        if state.flow.is_complex() and state.flow.is_cpu:
            return self.forward(state, dt, noise)
        compiled = compiled_steps(self, self._step, state, Stack(Driving(dt, noise), len(dt)))
        if compiled is None:
            return self.forward(state, dt, noise)

        states, moves = compiled
        after = states.whole
        time = torch.cat([state.time[None], after.time[:-1]])
        seen = torch.ones_like(after.position[..., 0], dtype=torch.bool)
        observations = Observations(time, dt, moves.whole.start, moves.whole.displacement, seen)
        return states.copy_of(-1), Twin(observations, torch.cat([state.flow[None], after.flow]))

    def _step(self, state: Truth, driving: Driving) -> tuple[Truth, Move]:
        """Take one step."""
        state, twin = self.forward(state, driving.dt[None], driving.noise[None])
        return state, Move(twin.observations.position[0], twin.observations.displacement[0])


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
    """Simulate a flow and the tracks of its tracers, as the truth of a twin experiment.

    The run starts from a state that the flow draws. For a `LinearFlow` that is its equilibrium.

    Args:
        flow: Any flow that has a velocity.
        tracers: The `L` tracers, with their noise and any slip.
        steps: The number of steps, `T`.
        dt: Their length, in the flow's unit of time. It is one number, or `[T]`.
        generator: The source of randomness. Given a list, the batch has one experiment for each,
            and each is the same as when it is run alone.
        batch: How many experiments to run, or the batch's shape.
        positions: Where the tracers start, `[..., L, 2]`. By default they are drawn uniformly over
            the domain.

    Returns:
        A record of the tracers' `observations` in each step, and of the flow's true `states` at the
            edges of the steps, `[T + 1, ..., n]`.

    Raises:
        InputError: If there are no steps, a step is not positive or is too long for the flow, or
            `positions` have the wrong shape or are not given for a domain that is not periodic.
        DivergenceError: If the flow's state stops being finite.

    Examples:
        >>> import torchlda as lda
        >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2))
        >>> seed = torch.Generator().manual_seed(0)
        >>> twin = lda.simulate(flow, lda.Tracers(6), steps=100, dt=0.002, batch=4, generator=seed)
        >>> twin.states.shape, twin.observations.position.shape
        (torch.Size([101, 4, 12]), torch.Size([100, 4, 6, 2]))
    """
    flow = accepted(flow)
    tracers = accepted(tracers)
    lengths = as_times("dt", dt).to(flow.domain.device)
    if steps < 1 or lengths.shape not in ((), (steps,)):
        raise InputError(
            f"Expected at least one step, and one dt or one for each of the {steps} steps."
        )
    require((lengths > 0) & lengths.isfinite(), "dt must be positive.")
    what = f"Simulating {tracers.count:,} tracers for {steps:,} steps"
    advice = "Choose fewer `steps`, tracers or modes, or a smaller `batch`."
    if flow.domain.is_cpu:
        # Each step keeps the flow's state, and a position and a displacement of each tracer. They
        # are held twice, in pieces and joined.
        runs = draws.batch_for(generator, batch, flow.batch_shape, tracers.batch_shape).numel()
        numbers = 2 * steps * runs * (flow.width + 4 * tracers.count)
        require_memory(numbers * flow.domain.element_size(), what, advice)
    require_time(SECONDS_PER_STEP * steps, what, advice)
    simulator = Simulator(flow, tracers)
    start = simulator.init(generator, draws.batch_for(generator, batch), positions)
    _, twin = simulator.run(start, lengths.expand(steps), generator)
    return twin
