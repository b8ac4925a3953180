"""Measure how well a drift's regions hold fresh members of clouds whose densities are known.

    python scripts/drift_regions.py

For each cloud and each number of members, it prints the mean share of fresh members that the two
regions hold, the standard deviation of that share from one ensemble to the next, and the median
area over that of the exact region. It takes about a minute.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely

from torchlda.products.drift.answers.density import estimate_density
from torchlda.products.drift.answers.sea import Sea

SHARES = (0.5, 0.9)
ENSEMBLES = {10: 400, 30: 200, 200: 100, 2000: 20}  # by the number of members in each
FRESH = 4000
KM = 1e3
WEAKER_LOBE = 0.35  # its share of the members
OPEN_SEA = Sea(shapely.MultiLineString(), shapely.MultiPolygon())


@dataclass(frozen=True)
class Cloud:
    """A way to draw members `[N, 2]` in metres, and the area in km² of each exact region."""

    draw: Callable[[np.random.Generator, int], np.ndarray]
    area: Callable[[float], float]


def slanted(random: np.random.Generator, count: int) -> np.ndarray:
    return KM * random.normal(size=(count, 2)) @ np.array([[3, 2], [0, 0.5]])


def two_lobes(random: np.random.Generator, count: int) -> np.ndarray:
    is_in_weaker = random.random((count, 1)) < WEAKER_LOBE
    return KM * (random.normal(size=(count, 2)) + is_in_weaker * np.array([12, 5]))


def banana(random: np.random.Generator, count: int) -> np.ndarray:
    along, across = random.normal(size=(2, count))
    return KM * np.stack([3 * along, 0.4 * across + 1.5 * along**2], -1)


def disc_area(share: float) -> float:
    """Return the area of the disc that holds a `share` of a standard normal distribution."""
    return -2 * math.pi * math.log(1 - share)


def two_lobes_area(share: float) -> float:
    """Both discs end at the same density, so each leaves out half of what is left out."""
    left_out = (1 - share) / 2
    return sum(disc_area(1 - left_out / weight) for weight in (WEAKER_LOBE, 1 - WEAKER_LOBE))


# The first and the last are a standard normal under a map with a constant Jacobian.
CLOUDS = {
    "Gaussian": Cloud(slanted, lambda share: 3 * 0.5 * disc_area(share)),
    "two lobes": Cloud(two_lobes, two_lobes_area),
    "banana": Cloud(banana, lambda share: 3 * 0.4 * disc_area(share)),
}


def trials(cloud: Cloud, members: int, ensembles: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each region's share of fresh members and its relative area, `[ensembles, 2]` each."""
    random = np.random.default_rng(members)
    held, areas = np.empty((2, ensembles, len(SHARES)))
    for row in range(ensembles):
        density = estimate_density(cloud.draw(random, members), np.zeros(members, bool), OPEN_SEA)
        fresh = cloud.draw(random, FRESH)
        for column, share in enumerate(SHARES):
            region = density.region(share)
            held[row, column] = shapely.contains_xy(region, *fresh.T).mean()
            areas[row, column] = region.area / KM**2 / cloud.area(share)
    return held, areas


if __name__ == "__main__":
    print("| cloud | members | 50 % region holds | its area | 90 % region holds | its area |")
    print("|---|---|---|---|---|---|")
    for name, cloud in CLOUDS.items():
        for members, ensembles in ENSEMBLES.items():
            held, areas = trials(cloud, members, ensembles)
            cells = [
                f"{shares.mean():.2f} ± {shares.std():.2f} | {np.median(sizes):.1f}"
                for shares, sizes in zip(held.T, areas.T, strict=True)
            ]
            print(f"| {name} | {members} | {' | '.join(cells)} |")
