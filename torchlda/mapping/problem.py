"""From measured velocities and their fitted statistics to a filter and its observations."""

import heapq
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.data.observations import Observations
from torchlda.inference.blocks import TrackVelocities
from torchlda.inference.scales import Scales, Slip
from torchlda.mapping.floaters import FloaterFilter
from torchlda.mapping.modes import choose_modes
from torchlda.mapping.slips import Bands
from torchlda.particles.tracers import Tracers

# The effort for a step of a whole tile, in arithmetic operations and not seconds, so that machines make the same map.
BUDGET = 8e9
SHORT, MOST_SPARE = 600, 3.0  # a record of fewer steps has effort to spare for each, up to this many times as much
FEWEST_MODES, MOST_MODES = 100, 1000
MOST_OWN = 0.25  # the drifters' own oscillations may add this share to the modes
TELLING_STEPS = 200  # more of them earn no more modes, so that a longer record costs no more for each step


@dataclass(frozen=True)
class Problem:
    """What the smoother needs.

    Attributes:
        steps: The clock's step at each of the `observations`, which hold the same velocities as `data`.
        unresolved: The part of the current that the filter's modes leave out.
        resolution: The shortest wavelength among those modes.
    """

    data: TrackVelocities
    steps: Tensor
    dt: float
    kalman: FloaterFilter
    observations: Observations
    unresolved: Scales
    slip: Slip
    resolution: float

    def to(self, device: torch.device, dtype: torch.dtype) -> "Problem":
        """Move the filter and the observations. Positions and times stay in float64."""
        return replace(self, kalman=self.kalman.to(device, dtype), observations=self.observations.to(device))


def pose(
    data: TrackVelocities,
    steps: Tensor,
    dt: float,
    scales: Scales,
    slip: Slip,
    extent: Tensor,
    effort: float,
    shortest: float,
) -> Problem:
    """The problem at the ascending `steps` in a box of `extent`, with this share of the `effort` of a whole tile."""
    slot = _slots(data, rest=math.ceil(min(3 * float(slip.memory) / dt, 12)))
    slots, scales = int(slot.max()) + 1, scales.turning(data.coriolis.mean())
    count = _affordable(data, len(steps), slots, effort)
    modes = choose_modes(scales, extent, count, shortest)
    unresolved = modes.remainder(scales)
    bands = Bands.of(unresolved, slip, data.speed, most=1 + int(MOST_OWN * count / slots))
    kalman = FloaterFilter(modes.flow(scales), modes.frequency(scales), Tracers(slots, (slip.white * dt).sqrt()), bands)
    observations = _observations(data, slot, steps, dt)
    resolution = float(modes.wavelength.min().clamp(max=extent.max()))
    return Problem(data, steps, dt, kalman, observations, unresolved, slip, resolution)


def _slots(data: TrackVelocities, rest: int) -> Tensor:
    """Which tracer each velocity is given to. A drifter takes over one that has been idle for `rest` steps,
    so that the state grows with the drifters afloat at once and not with all that ever were."""
    names, drifters = data.drifter.unique(return_inverse=True)
    first, last = (
        torch.zeros_like(names).scatter_reduce(0, drifters, data.step, end, include_self=False).tolist()
        for end in ("amin", "amax")
    )
    slots, busy = [0] * len(names), list[tuple[int, int]]()
    for drifter in sorted(range(len(names)), key=first.__getitem__):
        slots[drifter] = heapq.heappop(busy)[1] if busy and busy[0][0] + rest < first[drifter] else len(busy)
        heapq.heappush(busy, (last[drifter], slots[drifter]))
    return torch.tensor(slots)[drifters]


def _affordable(data: TrackVelocities, steps: int, slots: int, effort: float) -> int:
    """How many modes fit the budget, and are no more than the velocities could tell apart."""
    per_entry = 14 * 2 * len(data) / steps + 2500  # matrix products, and passes over memory, for each of K² entries
    modes = int(math.sqrt(effort * BUDGET * min(max(SHORT / steps, 1), MOST_SPARE) / per_entry) / 2) - slots
    return max(FEWEST_MODES, min(modes, MOST_MODES, len(data) * min(steps, TELLING_STEPS) // steps // 2))


def _observations(data: TrackVelocities, slot: Tensor, steps: Tensor, dt: float) -> Observations:
    """A step that is followed by a gap lasts to the gap's end. It never holds a velocity."""
    row, shape = torch.searchsorted(steps, data.step), (len(steps), int(slot.max()) + 1)
    position, displacement = data.position.new_zeros(2, *shape, 2)
    mask, known = torch.zeros(shape, dtype=torch.bool), data.position.new_zeros(*shape, 4)
    position[row, slot], displacement[row, slot], mask[row, slot] = data.position, data.velocity * dt, True
    known[row, slot] = FloaterFilter.inputs(data)
    time = dt * (steps - steps[0]).double()
    return Observations(time, time.diff(append=time[-1:] + dt), position, displacement, mask, known.flatten(1))
