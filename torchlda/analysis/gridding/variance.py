"""The posterior's variances on a grid, computed only where they change quickly.

A variance costs thousands of times more than a mean, but is smooth except near the observations.
So it is computed on a coarse grid in space and time. Its steps are then halved, the longest first.
A halving makes a new point between two old ones. The new point is computed if it is within a few of
the new steps of an observation, and interpolated otherwise.

In this module:

- The *spread* at a point is five numbers: the variances of `u`, `v`, the divergence and the
  vorticity, and then the covariance of `u` with `v`.
- A *stride* is a step of a coarse grid, counted in points of the full grid.
- A *slab* is a run of successive times that are refined together.
- An *event* is a place and a time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlda.core.layout import diagonal
from torchlda.data.points import EVERY_QUANTITY, Probes
from torchlda.geo.grid import Grid
from torchlda.kriging.neighbours import Yardstick

SPREAD_SIZE = 5
TIME_AXIS = 0  # the axes of a slab are time, `y` and `x`
LONGEST_STRIDE = 16
MOST_TIMES = 4 * LONGEST_STRIDE + 1  # in a slab, which is four of the longest strides
VALUES_AT_ONCE = 4_000_000  # the grid points of a slab, over all its times
POINTS_AT_ONCE = 100_000  # slabs wait until they have this many points to compute
# Around each observation, the candidates of a halving reach this many steps each way: as far as
# `MOST_CANDIDATES` allows.
SHORTEST_REACH = 2
LONGEST_REACH = 6
MOST_CANDIDATES = 300_000
MOST_BEND = 0.25  # the share of itself by which a midpoint may depart from the straight line


@dataclass(frozen=True)
class Halving:
    """One refinement of the grid. The axes are time, `y` and `x`.

    Attributes:
        axis: The axis whose step is halved.
        strides: The steps of all three afterwards, in points of the full grid.
        length: The new step along the axis, as a distance.
    """

    axis: int
    strides: tuple[int, ...]
    length: float


def variances_on_grid(
    covariance_at: Callable[[Probes, float], Tensor],
    observed: Probes,
    yardstick: Yardstick,
    grid: Grid,
    times: Tensor,
    budget: int,
) -> Iterator[Tensor]:
    """Yield the spread at each of some evenly spaced `times`, as `[5, ny, nx]`.

    The times are taken in slabs, to bound the memory.

    Args:
        covariance_at: Returns the covariance at probes, and is told what share of all they are.
        observed: Where the observations are.
        yardstick: Compares lags with distances.
        budget: About how many points to compute, beyond the coarsest grid.
    """
    most_times = max(2, min(MOST_TIMES, VALUES_AT_ONCE // (len(grid.x) * len(grid.y))))
    slabs = times.tensor_split(math.ceil(len(times) / most_times))
    # A slab's share of the budget lies between its shares of the times and of the observations.
    in_slabs = ((observed.time >= slab[0]) & (observed.time <= slab[-1]) for slab in slabs)
    counts = [int(in_slab.sum()) + 1 for in_slab in in_slabs]
    shares = np.sqrt(counts) / np.sqrt(counts).sum()
    waiting: list[Refinement] = []
    waiting_share = 0.0
    for slab, share in zip(slabs, shares, strict=True):
        waiting.append(Refinement([slab, grid.y, grid.x], observed, yardstick, int(share * budget)))
        waiting_share += share
        sizes = [len(each.events) for each in waiting]
        # Slabs are computed together, because in a long-lived current they share their solves.
        if slab is slabs[-1] or sum(sizes) >= POINTS_AT_ONCE:
            events = torch.cat([each.events for each in waiting])
            probes = Probes(events[:, :2], events[:, 2], EVERY_QUANTITY)
            spread = _spread_of(covariance_at(probes, waiting_share).cpu().float())
            for refinement, known in zip(waiting, spread.split(sizes), strict=True):
                yield from refinement.filled(known).unbind(1)
            waiting.clear()
            waiting_share = 0.0


def _spread_of(covariance: Tensor) -> Tensor:
    """Return the spread `[P, 5]`, given the covariance of every quantity, `[P, 4, 4]`."""
    variances = diagonal(covariance).clamp(min=0)
    u_with_v = covariance[:, :1, 1]
    return torch.cat([variances, u_with_v], -1)


class Refinement:
    """The points of a slab at which the spread is computed, and the interpolation to the rest.

    Attributes:
        events: The `x`, `y` and time of those points, `[P, 3]`.
        halvings: The refinements, in order.
        chosen: The indices `[P, 3]` of those points: on the coarsest grid, then in each halving.
    """

    def __init__(
        self, axes: list[Tensor], observed: Probes, yardstick: Yardstick, budget: int
    ) -> None:
        self.shape = [len(axis) for axis in axes]
        strides = tuple(_coarsest_stride(size) for size in self.shape)
        axes = [_extended(axis, stride) for axis, stride in zip(axes, strides, strict=True)]
        self.extended_shape = [len(axis) for axis in axes]
        self.halvings = list(_halvings(axes, strides, yardstick))

        coarse_indices = [
            torch.arange(0, len(axis), stride) for axis, stride in zip(axes, strides, strict=True)
        ]
        coarsest = torch.cartesian_prod(*coarse_indices)

        # Spend the budget on the new points that are the fewest steps from an observation. The
        # leading zero gives a limit even if there are no candidates.
        observed_events = observed.events.flip(-1)  # as time, `y` and `x`
        candidates = [_candidates(each, axes, observed_events, yardstick) for each in self.halvings]
        remoteness = torch.cat([torch.zeros(1), *(steps for _, steps in candidates)])
        limit = remoteness.kthvalue(min(budget + 1, len(remoteness))).values
        self.chosen = [coarsest, *(points[steps <= limit] for points, steps in candidates)]

        indices = torch.cat(self.chosen).mT
        time, y, x = (axis[index] for axis, index in zip(axes, indices, strict=True))
        self.events = torch.stack([x, y, time], -1)

    def filled(self, spread: Tensor) -> Tensor:
        """Return the slab's spread `[5, T, ny, nx]`, given that at the `events`, `[P, 5]`."""
        coarsest, *added = self.chosen
        at_coarsest, *at_added = spread.mT.split([len(points) for points in self.chosen], -1)
        values = spread.new_empty(SPREAD_SIZE, *self.extended_shape)
        values[:, *coarsest.mT] = at_coarsest
        for halving, points, computed in zip(self.halvings, added, at_added, strict=True):
            # This is a view of the finer grid with the halved axis first. Its odd points are new.
            lattice = values[:, *(slice(None, None, stride) for stride in halving.strides)]
            lattice = lattice.movedim(halving.axis + 1, 0)
            lattice[1::2] = _midpoints(lattice[::2])
            values[:, *points.mT] = computed
        without_extension = (slice(size) for size in self.shape)
        return values[:, *without_extension]


def _coarsest_stride(size: int) -> int:
    """Return the largest power of two that is at most a quarter of `size`, within the limits."""
    exponent = size.bit_length() - 3  # floor(log2(size / 4))
    return min(LONGEST_STRIDE, 2 ** max(0, exponent))


def _midpoints(spread: Tensor) -> Tensor:
    """Return the spread midway between each two of its values `[N, 5, ...]`.

    A variance has a valley along each track, which a straight line would fill in. So each line is
    bent to the cubic through four values, but a variance by no more than a share of itself.
    """
    # Between `b` and `c`, the cubic through `a`, `b`, `c` and `d` is `(b + c) / 2 + bend`, where
    #     bend = -((a + d) / 2 - (b + c) / 2) / 8.
    middle = torch.lerp(spread[:-1], spread[1:], 0.5)
    if len(spread) >= 4:
        inner = middle[1:-1]
        bend = torch.lerp(spread[:-3], spread[3:], 0.5).sub_(inner).div_(-8)
        limit = inner.abs().mul_(MOST_BEND)
        inner += bend.clamp_(-limit, limit)
    return middle


def _extended(axis: Tensor, stride: int) -> Tensor:
    """Return an axis, continued evenly until it is a whole number of strides long."""
    extra = -(len(axis) - 1) % stride
    if not extra:
        return axis
    step = axis[-1] - axis[-2]
    return torch.cat([axis, axis[-1] + step * torch.arange(1, extra + 1)])


def _halvings(
    axes: list[Tensor], strides: tuple[int, ...], yardstick: Yardstick
) -> Iterator[Halving]:
    """Yield the halvings that bring every stride down to one."""

    def half_step(axis: int) -> float:
        """Return half the present step along an axis, as a distance."""
        step = float(axes[axis][strides[axis] // 2] - axes[axis][0])
        return float(yardstick.distance(step)) if axis == TIME_AXIS else step

    while max(strides) > 1:
        axis = max((axis for axis in range(3) if strides[axis] > 1), key=half_step)
        length = half_step(axis)
        strides = (*strides[:axis], strides[axis] // 2, *strides[axis + 1 :])
        yield Halving(axis, strides, length)


def _candidates(
    halving: Halving, axes: list[Tensor], events: Tensor, yardstick: Yardstick
) -> tuple[Tensor, Tensor]:
    """Return the new points `[P, 3]` near any of the `events`, and their distances in steps.

    The events are rows of time, `y` and `x`. The points are indices into the full grid.
    """
    lattice = [
        axis[::stride].contiguous() for axis, stride in zip(axes, halving.strides, strict=True)
    ]
    times = lattice[TIME_AXIS]
    time_step = times.diff()[:1].sum()  # zero if there is only one time
    margin = SHORTEST_REACH * time_step
    event_times = events[:, TIME_AXIS]
    events = events[(event_times >= times[0] - margin) & (event_times <= times[-1] + margin)]
    # Half of the (2 reach)³ points around an event are new, which is 4 reach³.
    affordable_reach = (MOST_CANDIDATES / 4 / max(1, len(events))) ** (1 / 3)
    reach = int(np.clip(affordable_reach, SHORTEST_REACH, LONGEST_REACH))

    # List the points around each event, an axis at a time. Each has its squared distance from the
    # event, and its index in the flattened lattice.
    squared_distance = torch.zeros(len(events), 1, dtype=torch.float32)
    flat_index = torch.zeros(len(events), 1, dtype=torch.long)
    for axis, (nodes, values) in enumerate(zip(lattice, events.mT.contiguous(), strict=True)):
        index = torch.searchsorted(nodes, values)[:, None] + torch.arange(-reach, reach)
        if axis == halving.axis:  # the new points are the odd ones, and `| 1` rounds up to those
            index = (index[:, ::2] | 1).clamp(1, len(nodes) - 2)
        index = index.clamp(0, len(nodes) - 1)
        apart = (nodes[index] - values[:, None]).abs()
        if axis == TIME_AXIS:
            apart = torch.from_numpy(yardstick.distance(apart.numpy()))
        along_axis = apart.float().square()
        squared_distance = (squared_distance[:, :, None] + along_axis[:, None]).flatten(1)
        flat_index = (flat_index[:, :, None] * len(nodes) + index[:, None]).flatten(1)

    # For each point, keep the least squared distance over all the events that list it.
    shape = [len(nodes) for nodes in lattice]
    nearest = squared_distance.new_full(shape, math.inf)
    nearest.view(-1).scatter_reduce_(0, flat_index.flatten(), squared_distance.flatten(), "amin")
    points = (nearest < math.inf).nonzero()
    return points * torch.tensor(halving.strides), nearest[*points.mT].sqrt() / halving.length
