"""What a plan is to make better known: the current in a region, or a section's transport.

A target is K quantities that are linear in the velocity at M probes. Their variances sum to an
estimate of the mean squared error over the place and the period. Each sampled flow gets other
probes, so no site gains by passing through one of them.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import shapely
import torch
from torch import Tensor

from torchlda.data.points import Probes
from torchlda.geo.frame import Frame
from torchlda.products.diagnostics.times import GOLDEN_SECTION
from torchlda.products.planning.scatter import along_lines, within_area

REGION_PROBES = 256
SECTION_PLACES = 32
SECTION_TIMES = 8


@dataclass(frozen=True)
class Quantities(ABC):
    """K quantities that are linear in the velocity at M `probes`, with some `weights`."""

    probes: Probes
    weights: Tensor

    @abstractmethod
    def __call__(self, velocity: Tensor) -> Tensor:
        """Return the quantities `[..., K]`, given `u` and then `v` at the probes, `[..., 2 M]`."""

    def at(self, time: Tensor) -> Self:
        """Return the same quantities, with the probes at other times `[M]`."""
        return replace(self, probes=replace(self.probes, time=time))


class WeightedVelocities(Quantities):
    """Both components at each probe, times its weight `[M]`."""

    def __call__(self, velocity: Tensor) -> Tensor:
        return velocity * self.weights.repeat(2)


class Transports(Quantities):
    """A sum over P places at each of K times, with `weights` `[2, P]` on the two components."""

    def __call__(self, velocity: Tensor) -> Tensor:
        by_time = velocity.unflatten(-1, (2, -1, self.weights.shape[1]))
        return (by_time * self.weights[:, None]).sum((-3, -1))


def region_targets(
    water: shapely.Geometry, period: tuple[float, float], frame: Frame, count: int, seed: int
) -> list[Quantities]:
    """Return `count` estimates of the velocity's mean square over some `water` and a `period`."""
    start, end = period
    position, progress = within_area(water, count * REGION_PROBES, seed)
    probes = Probes(torch.tensor(position), torch.tensor(start + (end - start) * progress))
    targets: list[Quantities] = []
    for piece in probes.pieces(REGION_PROBES):
        true_area = frame.stretch(piece.position) ** -2
        targets.append(WeightedVelocities(piece, (true_area / true_area.sum()).sqrt().float()))
    return targets


def section_targets(
    water: shapely.Geometry, period: tuple[float, float], frame: Frame, count: int
) -> list[Quantities]:
    """Return `count` estimates of the mean square of the transport across lines in the `water`."""
    start, end = period
    targets: list[Quantities] = []
    for number in range(count):
        offset = (0.5 + number * GOLDEN_SECTION) % 1
        shares = (np.arange(SECTION_PLACES) + offset) / SECTION_PLACES
        position, heading = map(torch.tensor, along_lines(water, shares))
        true_length = water.length / SECTION_PLACES / frame.stretch(position)
        to_the_right = torch.stack([heading[:, 1], -heading[:, 0]])
        weights = to_the_right * true_length / math.sqrt(SECTION_TIMES)

        progress = (torch.arange(SECTION_TIMES).double() + (number + 0.5) / count) / SECTION_TIMES
        times = start + (end - start) * progress
        probes = Probes(position.repeat(SECTION_TIMES, 1), times.repeat_interleave(SECTION_PLACES))
        targets.append(Transports(probes, weights.float()))
    return targets
