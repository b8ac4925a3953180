"""Rules for the mean of a function over a polygon: points `[Q, 2]`, and weights `[Q]` that sum to 1."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.cluster.vq import kmeans2
from scipy.linalg import sqrtm
from shapely import Polygon

from torchlda.core.errors import InputError
from torchlda.particles.ice.outlines import second_moments

Rule = tuple[np.ndarray, np.ndarray]


class Cubature(ABC):
    """Makes the rule for each floe."""

    @abstractmethod
    def __call__(self, polygon: Polygon) -> Rule:
        """That of `polygon`, whose centre of mass is at the origin."""


@dataclass(frozen=True)
class Boxes(Cubature):
    """The centres of those of `count` × `count` boxes that are inside the floe: §4.2 of Chen et al. (2021).

    >>> Boxes(2)(shapely.box(-1, -1, 1, 1))[1]
    array([0.25, 0.25, 0.25, 0.25])
    """

    count: int = 15

    def __post_init__(self) -> None:
        if not (isinstance(self.count, int) and self.count >= 2):
            raise InputError(f"count must be a whole number, 2 or more, not {self.count}.")

    def __call__(self, polygon: Polygon) -> Rule:
        (low, high), steps = np.reshape(polygon.bounds, (2, 2)), (np.arange(self.count) + 0.5) / self.count
        points = low + (high - low) * np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
        points = points[shapely.contains_xy(polygon, *points.T)]
        if len(points) < 3:
            raise InputError(f"A floe is too thin for {self.count} boxes a side: use more.")
        return points, np.full(len(points), 1 / len(points))


@dataclass(frozen=True)
class Clusters(Cubature):
    """The centres of `count` compact parts of the floe, spread so that every quadratic has its exact mean.

    >>> points, weights = Clusters(7)(shapely.box(-1, -1, 1, 1))
    >>> (weights @ points**2).round(6)
    array([0.333333, 0.333333])
    """

    count: int = 12

    def __post_init__(self) -> None:
        if not (isinstance(self.count, int) and self.count >= 4):
            raise InputError(f"count must be a whole number, 4 or more, not {self.count}.")

    def __call__(self, polygon: Polygon) -> Rule:
        root = sqrtm(second_moments(polygon)).real
        # The polygon is first made round, so that a sliver is sampled as well as any other.
        rounded = shapely.transform(polygon, lambda vertices: vertices @ np.linalg.inv(root))
        cloud = Boxes(int(10 * self.count**0.5))(rounded)[0]
        starts, gaps = [], np.full(len(cloud), np.inf)
        for _ in range(self.count):  # each start is as far as can be from those before
            starts.append(cloud[gaps.argmax()])
            gaps = np.minimum(gaps, np.linalg.norm(cloud - starts[-1], axis=-1))
        points, labels = kmeans2(cloud, np.array(starts), iter=30, minit="matrix")
        weights = np.bincount(labels, minlength=self.count) / len(labels)
        points = points - weights @ points
        return points @ np.linalg.inv(sqrtm((weights * points.T) @ points).real) @ root, weights
