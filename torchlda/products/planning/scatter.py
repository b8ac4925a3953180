"""Spreading points evenly over an area, or along lines."""

import warnings

import numpy as np
import shapely
from scipy.cluster.vq import kmeans2, vq
from scipy.stats import qmc

from torchlda.core.errors import InputError

MOST_TRIED = 4_000_000  # points of a rectangle, in search of those in an area
POINTS_PER_SITE = 24  # are grouped to find one site


def within_area(area: shapely.Geometry, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return positions `[count, 2]` in an area, and a number from 0 to 1 for each.

    They are those of a Halton sequence that fall in it, so any run of them is even in all three.
    """
    low, high = np.reshape(area.bounds, (2, 2))
    needed = int(2 * count * np.prod(high - low) / area.area)
    if needed > MOST_TRIED:
        raise InputError(
            "The water in that area is too thin or too scattered to cover with points. "
            "Give a smaller area, or a line."
        )
    shapely.prepare(area)
    sequence = qmc.Halton(3, seed=seed)
    kept = np.empty((0, 3))
    while len(kept) < count:
        points = sequence.random(needed)
        points[:, :2] = low + (high - low) * points[:, :2]
        kept = np.concatenate([kept, points[shapely.contains_xy(area, *points[:, :2].T)]])
    return kept[:count, :2], kept[:count, 2]


def sites_in_area(area: shapely.Geometry, count: int, seed: int) -> np.ndarray:
    """Return at most `count` positions in an area, each amid an equal piece of it."""
    points, _ = within_area(area, POINTS_PER_SITE * count, seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, _ = kmeans2(points, points[:count], minit="matrix")
    # The centre of a piece may be on an island, so the point nearest to it is taken.
    nearest, _ = vq(centres, points)
    return points[np.unique(nearest)]


def along_lines(lines: shapely.Geometry, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the position and the unit heading, `[N, 2]`, at `shares` of some lines' length."""
    vertices, line = shapely.get_coordinates(shapely.get_parts(lines), return_index=True)
    steps = np.diff(vertices, axis=0)
    lengths = np.linalg.norm(steps, axis=-1)
    is_edge = (np.diff(line) == 0) & (lengths > 0)
    starts, lengths = vertices[:-1][is_edge], lengths[is_edge]
    headings = steps[is_edge] / lengths[:, None]

    ends = lengths.cumsum()
    distance = shares * ends[-1]
    edge = np.searchsorted(ends, distance).clip(max=len(ends) - 1)
    along_edge = distance - (ends - lengths)[edge]
    return starts[edge] + along_edge[:, None] * headings[edge], headings[edge]
