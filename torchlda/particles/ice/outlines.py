"""The shapes of floes, as polygons."""

import math
from collections.abc import Sequence

import numpy as np
import shapely
from numpy.typing import ArrayLike
from shapely import Polygon, affinity

from torchlda.core.errors import InputError

VERTICES, HARMONICS, ROUGHNESS = 24, np.arange(2, 10), 0.35  # as solid and as long as floes seen from satellites


def centred(outlines: Sequence[ArrayLike]) -> list[Polygon]:
    """Each outline `[vertices, 2]` as a polygon around its own centre of mass."""
    if not len(outlines):
        raise InputError("There are no outlines.")
    polygons = []
    for number, outline in enumerate(outlines):
        vertices = np.asarray(outline, dtype=float)
        if vertices.ndim != 2 or vertices.shape[1] != 2 or len(vertices) < 3 or not np.isfinite(vertices).all():
            raise InputError(f"Outline {number} must be three or more finite points [vertices, 2].")
        if not (polygon := Polygon(vertices)).is_valid or not polygon.area:
            raise InputError(f"Outline {number} is not a simple polygon: {shapely.is_valid_reason(polygon)}.")
        polygons.append(
            shapely.geometry.polygon.orient(affinity.translate(polygon, *-np.array(polygon.centroid.xy)[:, 0]))
        )
    return polygons


def vertices_of(polygon: Polygon) -> np.ndarray:
    """`[vertices, 2]`, without the first again at the end."""
    return shapely.get_coordinates(polygon)[:-1]


def second_moments(polygon: Polygon) -> np.ndarray:
    """The mean of `r rᵀ` over an anticlockwise polygon, `[2, 2]`, as a sum over triangles from the origin."""
    a = vertices_of(polygon)
    b = np.roll(a, -1, 0)
    areas = (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    return sum((areas * x.T) @ x for x in (a, b, a + b)) / 12 / areas.sum()


def random_outline(generator: np.random.Generator) -> np.ndarray:
    """A rough, usually non-convex polygon of about unit radius."""
    angle = math.tau * np.arange(VERTICES) / VERTICES
    amplitude = ROUGHNESS / HARMONICS**1.2 * generator.normal(size=(2, len(HARMONICS))) / math.sqrt(2)
    radius = np.exp(
        amplitude[0] @ np.cos(np.outer(HARMONICS, angle)) + amplitude[1] @ np.sin(np.outer(HARMONICS, angle))
    )
    return radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], -1)
