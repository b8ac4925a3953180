"""From measured velocities and their fitted statistics to a filter and its observations."""

import heapq
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.errors import InputError
from torchlda.filters.conditional import ConditionalGaussianFilter
from torchlda.flows.process import OrnsteinUhlenbeck
from torchlda.inference.blocks import Velocities
from torchlda.inference.scales import Scales
from torchlda.mapping.modes import choose_modes
from torchlda.particles.observations import Observations
from torchlda.particles.tracers import Tracers

# The default effort, in arithmetic operations rather than seconds so that every machine makes the same map.
BUDGET = 8e12
FEWEST_MODES, USUAL_MOST_MODES, MOST_MODES = 100, 1200, 4000
MOST_SLOTS = 2000


@dataclass(frozen=True)
class Problem:
    """What the smoother needs.

    Attributes:
        steps: The clock's step at each of the `observations`, which hold the same velocities as `data`.
        unresolved: The part of the current that the filter's modes leave out.
        resolution: The shortest wavelength among those modes.
    """

    data: Velocities
    steps: Tensor
    dt: float
    kalman: ConditionalGaussianFilter
    observations: Observations
    unresolved: Scales
    resolution: float

    def to(self, device: torch.device, dtype: torch.dtype) -> "Problem":
        """Move the filter and the observations. Positions and times stay in float64."""
        return replace(self, kalman=self.kalman.to(device, dtype), observations=self.observations.to(device))


def pose(data: Velocities, steps: Tensor, dt: float, scales: Scales, extent: Tensor, shortest: float | None) -> Problem:
    """The problem at the ascending `steps`, in a box of `extent`, resolved to `shortest` or as is affordable."""
    slot = _slots(data, rest=math.ceil(min(3 * float(scales.slip_memory) / dt, 12)))
    slots = int(slot.max()) + 1
    if slots > MOST_SLOTS:
        raise InputError(f"{slots} drifters are afloat at once, and the limit is {MOST_SLOTS}: choose a --region.")
    if shortest is None:
        modes = choose_modes(scales, extent, _affordable(data, len(steps), slots))
    elif len((modes := choose_modes(scales, extent, 2 * MOST_MODES, shortest)).variance) > MOST_MODES:
        finest = float(modes.wavelength.sort(descending=True).values[MOST_MODES - 1])
        raise InputError(
            f"A resolution of {shortest / 1e3:g} km needs more than {MOST_MODES} modes over this area. "
            f"Choose a --resolution of {1.15 * finest / 1e3:.3g} km or more, or a smaller --region."
        )
    unresolved = modes.remainder(scales)
    tracers = _tracers(slots, unresolved, data.speed, dt)
    kalman = ConditionalGaussianFilter(modes.flow(scales), tracers, window=1, form="observation")
    observations = _observations(data, slot, steps, dt)
    return Problem(data, steps, dt, kalman, observations, unresolved, float(modes.wavelength.min()))


def _slots(data: Velocities, rest: int) -> Tensor:
    """Which tracer each velocity is given to. A drifter takes over one that has been idle for `rest` steps,
    so that the state grows with the drifters afloat at once and not with all that ever were."""
    count = int(data.drifter.max()) + 1
    first, last = (
        data.step.new_zeros(count).scatter_reduce(0, data.drifter, data.step, end, include_self=False).tolist()
        for end in ("amin", "amax")
    )
    slots, busy = [0] * count, list[tuple[int, int]]()
    for drifter in sorted(range(count), key=first.__getitem__):
        slots[drifter] = heapq.heappop(busy)[1] if busy and busy[0][0] + rest < first[drifter] else len(busy)
        heapq.heappush(busy, (last[drifter], slots[drifter]))
    return torch.tensor(slots)[data.drifter]


def _affordable(data: Velocities, steps: int, slots: int) -> int:
    """How many modes fit the budget, and are no more than the velocities could tell apart."""
    rows = 2 * len(data.step) / steps
    per_entry = steps * (14 * rows + 2500)  # matrix products, and passes over memory, for each of K² entries
    modes = int(math.sqrt(BUDGET / per_entry) / 2) - slots
    return max(FEWEST_MODES, min(modes, USUAL_MOST_MODES, len(data.step) // 4))


def _tracers(slots: int, scales: Scales, speed: float, dt: float) -> Tracers:
    """To the filter, the `scales` that it does not resolve are more slip, renewed as a drifter crosses them."""
    variance = torch.cat([scales.variance[:-1], scales.slip_variance[None]])
    damping = torch.cat([1 / scales.memory[:-1] + speed / scales.length, 1 / scales.slip_memory[None]])
    rate = variance.sum() / (variance / damping).sum()
    slip = OrnsteinUhlenbeck(slots, rate, (4 * rate * variance.sum()).sqrt())
    return Tracers(slots, (scales.noise_variance * dt).sqrt(), slip)


def _observations(data: Velocities, slot: Tensor, steps: Tensor, dt: float) -> Observations:
    """A step that is followed by a gap lasts to the gap's end. It never holds a velocity."""
    row, shape = torch.searchsorted(steps, data.step), (len(steps), int(slot.max()) + 1)
    position, displacement = data.position.new_zeros(2, *shape, 2)
    mask = torch.zeros(shape, dtype=torch.bool)
    position[row, slot], displacement[row, slot], mask[row, slot] = data.position, data.velocity * dt, True
    time = dt * (steps - steps[0]).double()
    return Observations(time, time.diff(append=time[-1:] + dt), position, displacement, mask)
