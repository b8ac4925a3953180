"""The posterior's variances on a grid, computed only where they change quickly.

A variance costs thousands of times more than a mean, but is smooth except near the observations.
So it is computed on a coarse grid in space and time. Its steps are then halved, the longest first.
A halving makes a new point between two old ones. The new point is computed if it is within a few of
the new steps of an observation, and interpolated otherwise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlda.core.layout import diagonal
from torchlda.data.points import EVERY_QUANTITY, Probes
from torchlda.filters.posterior import FieldPosterior
from torchlda.geo.grid import Grid
from torchlda.kriging.neighbours import Yardstick

LONGEST_STRIDE = 16
MOST_TIMES = 4 * LONGEST_STRIDE + 1  # that are refined together
VALUES_AT_ONCE = 4_000_000
POINTS_AT_ONCE = 100_000
# Around each observation, the candidates of a halving reach this many steps each way: as far as
# `MOST_CANDIDATES` allows.
SHORTEST_REACH = 2
LONGEST_REACH = 6
MOST_CANDIDATES = 300_000
MOST_BEND = 0.25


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
    posterior: FieldPosterior,
    observed: Probes,
    yardstick: Yardstick,
    grid: Grid,
    times: Tensor,
    budget: int,
) -> Iterator[Tensor]:
    """Yield the spread at each of some evenly spaced `times`, as `[5, ny, nx]`.

    The spread is the variances of `u`, `v`, the divergence and the vorticity, and then the
    covariance of `u` with `v`. The times are taken in slabs, to bound the memory.

    Args:
        observed: Where the observations are.
        yardstick: Compares lags with distances.
        budget: About how many points to compute, beyond the coarsest grid.
    """
    most_times = max(2, min(MOST_TIMES, VALUES_AT_ONCE // (len(grid.x) * len(grid.y))))
    slabs = times.tensor_split(math.ceil(len(times) / most_times))
    # A slab's share of the budget lies between its shares of the times and of the observations.
    counts = [
        int(((observed.time >= slab[0]) & (observed.time <= slab[-1])).sum()) + 1 for slab in slabs
    ]
    shares = np.sqrt(counts) / np.sqrt(counts).sum()
    waiting: list[Refinement] = []
    for slab, share in zip(slabs, shares, strict=True):
        waiting.append(Refinement([slab, grid.y, grid.x], observed, yardstick, int(share * budget)))
        sizes = [len(each.events) for each in waiting]
        # Slabs are computed together, because one patch of a long-lived current serves many.
        if slab is slabs[-1] or sum(sizes) >= POINTS_AT_ONCE:
            events = torch.cat([each.events for each in waiting])
            covariance = (
                posterior.covariance_at(Probes(events[:, :2], events[:, 2], EVERY_QUANTITY))
                .cpu()
                .float()
            )
            spread = torch.cat([diagonal(covariance).clamp(min=0), covariance[:, :1, 1]], -1)
            for refinement, known in zip(waiting, spread.split(sizes), strict=True):
                yield from refinement.filled(known).unbind(1)
            waiting.clear()


class Refinement:
    """The points of a slab at which the spread is computed, and the interpolation to the rest.

    Attributes:
        events: The `x`, `y` and time of those points, `[P, 3]`.
    """

    def __init__(
        self, axes: list[Tensor], observed: Probes, yardstick: Yardstick, budget: int
    ) -> None:
        self.shape = [len(axis) for axis in axes]
        strides = tuple(
            min(LONGEST_STRIDE, 2 ** max(0, size.bit_length() - 3)) for size in self.shape
        )
        axes = [_extended(axis, stride) for axis, stride in zip(axes, strides, strict=True)]
        self.extended_shape = [len(axis) for axis in axes]
        self.halvings = list(_halvings(axes, strides, yardstick))

        coarsest = torch.cartesian_prod(
            *(torch.arange(0, len(x), n) for x, n in zip(axes, strides, strict=True))
        )
        candidates = [
            _candidates(halving, axes, observed.events.flip(-1), yardstick)
            for halving in self.halvings
        ]
        remoteness = torch.cat([torch.zeros(1), *(steps for _, steps in candidates)])
        limit = remoteness.kthvalue(min(budget + 1, len(remoteness))).values
        self.chosen = [coarsest, *(points[steps <= limit] for points, steps in candidates)]
        time, y, x = (
            axis[index] for axis, index in zip(axes, torch.cat(self.chosen).mT, strict=True)
        )
        self.events = torch.stack([x, y, time], -1)

    def filled(self, spread: Tensor) -> Tensor:
        """Return the slab's spread `[5, T, ny, nx]`, given that at the `events`, `[P, 5]`."""
        computed = spread.mT.split(list(map(len, self.chosen)), -1)
        values = spread.new_empty(5, *self.extended_shape)
        values[:, *self.chosen[0].mT] = computed[0]
        for halving, points, known in zip(
            self.halvings, self.chosen[1:], computed[1:], strict=True
        ):
            lattice = values[:, *(slice(None, None, stride) for stride in halving.strides)]
            lattice = lattice.movedim(halving.axis + 1, 0)
            lattice[1::2] = _midpoints(lattice[::2])
            values[:, *points.mT] = known
        return values[:, *map(slice, self.shape)]


def _midpoints(spread: Tensor) -> Tensor:
    """Return the spread midway between each two of its values `[N, 5, ...]`.

    A variance has a valley along each track, which a straight line would fill in. So each line is
    bent to the cubic through four values, but a variance by no more than a share of itself.
    """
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
    return (
        torch.cat([axis, axis[-1] + (axis[-1] - axis[-2]) * torch.arange(1, extra + 1)])
        if extra
        else axis
    )


def _halvings(
    axes: list[Tensor], strides: tuple[int, ...], yardstick: Yardstick
) -> Iterator[Halving]:
    """Yield the halvings that bring every stride down to one."""

    def half_step(axis: int) -> float:
        step = float(axes[axis][strides[axis] // 2] - axes[axis][0])
        return float(yardstick.distance(step)) if axis == 0 else step

    while max(strides) > 1:
        axis = max((axis for axis in range(3) if strides[axis] > 1), key=half_step)
        length = half_step(axis)
        strides = (*strides[:axis], strides[axis] // 2, *strides[axis + 1 :])
        yield Halving(axis, strides, length)


def _candidates(
    halving: Halving, axes: list[Tensor], events: Tensor, yardstick: Yardstick
) -> tuple[Tensor, Tensor]:
    """Return the new points `[P, 3]` near any of the `events`, and their distances in steps."""
    lattice = [
        axis[::stride].contiguous() for axis, stride in zip(axes, halving.strides, strict=True)
    ]
    times = lattice[0]
    margin = SHORTEST_REACH * times.diff()[:1].sum()
    events = events[(events[:, 0] >= times[0] - margin) & (events[:, 0] <= times[-1] + margin)]
    # Half of the (2 reach)³ points around an event are new.
    reach = int(
        np.clip(
            (MOST_CANDIDATES / 4 / max(1, len(events))) ** (1 / 3), SHORTEST_REACH, LONGEST_REACH
        )
    )

    square = torch.zeros(len(events), 1, dtype=torch.float32)
    number = torch.zeros(len(events), 1, dtype=torch.long)
    for axis, (nodes, values) in enumerate(zip(lattice, events.mT.contiguous(), strict=True)):
        index = torch.searchsorted(nodes, values)[:, None] + torch.arange(-reach, reach)
        if axis == halving.axis:  # the new points are the odd ones
            index = (index[:, ::2] | 1).clamp(1, len(nodes) - 2)
        index = index.clamp(0, len(nodes) - 1)
        apart = (nodes[index] - values[:, None]).abs()
        apart = torch.from_numpy(yardstick.distance(apart.numpy())) if axis == 0 else apart
        square = (square[:, :, None] + apart.float().square()[:, None]).flatten(1)
        number = (number[:, :, None] * len(nodes) + index[:, None]).flatten(1)

    shape = [len(nodes) for nodes in lattice]
    nearest = square.new_full(shape, math.inf)
    nearest.view(-1).scatter_reduce_(0, number.flatten(), square.flatten(), "amin")
    points = (nearest < math.inf).nonzero()
    return points * torch.tensor(halving.strides), nearest[*points.mT].sqrt() / halving.length
