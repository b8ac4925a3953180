"""Measured velocities, and small blocks of them that between them show every scale."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.records import Record

BLOCK = 128
LONGEST_LAG = 200  # steps
NEAREST = 4000


@dataclass(frozen=True)
class TrackVelocities(Record):
    """N measured velocities, in order of time.

    Attributes:
        step: The whole number of time steps at which each was measured, `[N]`.
        drifter: Who measured it, counted from 0, `[N]`.
        position: Where, `[N, 2]`.
        velocity: `[N, 2]`.
        wind: `[N, 2]`; zero if there is none.
        error: The variance of one component that its fixes are known to cause, `[N]`.
        coriolis: The Coriolis parameter there, `[N]`.
        radius: Of a floe, `[N]`; zero for a drifter.
        rotation: A floe's rate of turning, `[N]`; NaN where it is not known.
    """

    step: Tensor
    drifter: Tensor
    position: Tensor
    velocity: Tensor
    wind: Tensor
    error: Tensor
    coriolis: Tensor
    radius: Tensor
    rotation: Tensor

    @staticmethod
    def plain(step: Tensor, drifter: Tensor, position: Tensor, velocity: Tensor) -> "TrackVelocities":
        """With nothing else known."""
        zero = torch.zeros_like(position[:, 0])
        return TrackVelocities(step, drifter, position, velocity, 0 * velocity, zero, zero, zero, zero + torch.nan)

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, index: Tensor | slice) -> "TrackVelocities":
        return self.map(lambda values: values[index])

    def during(self, first: int, last: int) -> "TrackVelocities":
        """Those from step `first` to step `last`."""
        return self[slice(*torch.searchsorted(self.step, torch.tensor([first, last + 1])).tolist())]

    @property
    def speed(self) -> float:
        """The root-mean-square speed."""
        return float(self.velocity.square().sum(-1).mean().sqrt())


def draw_block(data: TrackVelocities, stride: float, revisits: bool, generator: torch.Generator) -> TrackVelocities:
    """A block around a random velocity. `stride` is how far a drifter goes in a step.

    Drifters are ranked by how near they come, and steps by their lag. The chance of taking either falls as
    one over its rank, so each octave of distance and of lag is represented; and the same drifters are
    taken at the same steps, which is what tells variation in space from variation in time.

    A block of `revisits` ranks the velocities by distance, almost whatever their lag. It shows what lasts.
    """
    centre = int(torch.randint(len(data), (), generator=generator))
    near = data.during(int(data.step[centre]) - LONGEST_LAG, int(data.step[centre]) + LONGEST_LAG)
    if len(near) < BLOCK:
        first = max(0, min(centre - BLOCK // 2, len(data) - BLOCK))
        return data[first : first + BLOCK]
    lag, distance = near.step - data.step[centre], (near.position - data.position[centre]).norm(dim=-1)

    def waits(rank: Tensor) -> Tensor:
        return (1 + rank) * (0.1 + torch.rand(len(rank), generator=generator))

    if revisits:
        nearest = (distance + 0.02 * stride * lag.abs()).topk(min(NEAREST, len(near)), largest=False).indices
        return near[nearest[waits(torch.arange(len(nearest))).topk(BLOCK, largest=False).indices]]
    nearest = distance.new_full((int(near.drifter.max()) + 1,), math.inf)
    nearest = nearest.scatter_reduce(0, near.drifter, distance + stride * lag.abs(), "amin")
    by_lag = waits(torch.arange(-LONGEST_LAG, LONGEST_LAG + 1).abs())[lag + LONGEST_LAG]
    return near[(waits(nearest.argsort().argsort())[near.drifter] * by_lag).topk(BLOCK, largest=False).indices]
