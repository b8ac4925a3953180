"""Checking where a drift starts, and drawing each path's own place and time of release.

Positions are on the plane of the map's chart.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from torchlda.core.arrays import refuse_mask
from torchlda.core.errors import InputError, InputWarning
from torchlda.core.units import METRES_PER_KM
from torchlda.geo.land import polygons_of
from torchlda.products.drift.chart import MapChart
from torchlda.products.drift.land.shore import CLEARANCE, Shore
from torchlda.products.drift.objects.release import Release

Places = float | Sequence[float] | np.ndarray
# A start is far from a map if it is this many metres away, and more than the map's own size.
FAR = 500e3
MOST_DRAWS = 1000  # of a place, in search of one in the water
NOTABLE_SHARE = 0.01  # If more of a shape is on land, a warning says so.


@dataclass(frozen=True)
class Starts:
    """Where and when each path is released.

    Attributes:
        position: `[members, starts, 2]`.
        time: In the map's seconds, `[members, 1]`.
    """

    position: np.ndarray
    time: np.ndarray

    def of_members(self, rows: slice) -> "Starts":
        """Return the starts of some of the members."""
        return Starts(self.position[rows], self.time[rows])


def start_positions(lon: Places, lat: Places, shore: Shore) -> np.ndarray:
    """Return the positions `[N, 2]` of a user's starts, once they are known to be in the water."""
    refuse_mask("lon", lon)
    refuse_mask("lat", lat)
    try:
        x, y = np.broadcast_arrays(np.ravel(lon).astype(float), np.ravel(lat).astype(float))
    except (ValueError, TypeError):
        raise InputError("lon and lat must be numbers, or lists of equally many.") from None
    position = _projected(np.stack([x, y], -1), shore.chart)
    for row in np.flatnonzero(shore.covers(position)):
        position[row] = _afloat(position[row], shore)
    return position


def draw_starts(
    centres: np.ndarray | None,
    release: Release,
    period: tuple[float, float],
    shore: Shore,
    members: int,
    random: np.random.Generator,
) -> Starts:
    """Draw each member's start.

    Args:
        centres: The positions `[N, 2]` of the starts, or None if the release has a shape.
        period: The first and the last time of release.
    """
    progress = np.zeros((members, 1))  # the share of the period that passes before each release
    if release.until is not None:
        progress = random.permutation(np.linspace(0, 1, members))[:, None]
    if centres is not None:
        position = np.broadcast_to(centres, (members, *centres.shape))
    else:
        shape = shapely.transform(release.shape, lambda points: _projected(points, shore.chart))
        if release.moving:
            position = _along_track(shape, progress[:, 0], shore)[:, None]
        else:
            position = _over_shape(shape, members, shore, random)[:, None]
    if release.position_std:
        scattered = _scattered(position.reshape(-1, 2), release.position_std, shore, random)
        position = scattered.reshape(position.shape)
    first, last = period
    return Starts(position, first + (last - first) * progress)


def _projected(coordinates: np.ndarray, chart: MapChart) -> np.ndarray:
    """Return the positions of a user's `coordinates` `[N, 2]`, unless they are likely a mistake."""
    x, y = coordinates.T
    if not (len(x) and np.isfinite(coordinates).all()):
        raise InputError("The start must be a longitude and then a latitude from -90 to 90.")

    def distance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        is_on_earth = (abs(y) <= 90) | (chart.origin is not None)
        position = chart.project(x, np.where(is_on_earth, y, 0))
        return np.where(is_on_earth, chart.distance_outside(position), np.inf)

    is_far = distance(x, y) > max(FAR, chart.side)
    mistakes = {
        "Are its two coordinates swapped?": (y, x),
        "Has its longitude the wrong sign?": (-x, y),
        "Has its latitude the wrong sign?": (x, -y),
    }
    for question, (other_x, other_y) in mistakes.items():
        for row in np.flatnonzero(is_far & (distance(other_x, other_y) == 0)):
            raise InputError(
                f"The start {x[row]:g},{y[row]:g} is far outside the map, {chart.where_it_is()}. "
                f"{question} {other_x[row]:g},{other_y[row]:g} is inside."
            )
    if not np.isfinite(distance(x, y)).all():
        raise InputError("The start must be a longitude and then a latitude from -90 to 90.")
    return chart.project(x, y)


def _afloat(position: np.ndarray, shore: Shore) -> np.ndarray:
    """Return the water beside a start on land `[2]` if the shoreline may be wrong, or refuse it."""
    water = shore.nearest_water(position)
    subject = f"The start {shore.chart.name_of(position)} is on land"
    if water is None:
        raise _refusal(subject, position, shore)
    distance = _metres_between(position, water, shore.chart)
    if distance > shore.tolerance_at(position) + (CLEARANCE + 1) * shore.standoff:
        raise _refusal(subject, position, shore)
    warnings.warn(
        f"{subject}, but by less than the shoreline may err. It is moved {distance:.0f} m, "
        f"to the water at {shore.chart.name_of(water)}.",
        InputWarning,
        stacklevel=2,
    )
    return water


def _refusal(subject: str, position: np.ndarray, shore: Shore) -> InputError:
    """Return the error for a start on land, which names the water nearest to a `position`."""
    chart = shore.chart
    water = shore.nearest_water(position)
    if water is None:
        return InputError(f"{subject}, far from any water and from the map, {chart.where_it_is()}.")
    kilometres = _metres_between(position, water, chart) / METRES_PER_KM
    distance = np.format_float_positional(kilometres, 3, fractional=False, trim="-")
    return InputError(
        f"{subject}. The nearest water is at {chart.name_of(water)}, {distance} km away."
    )


def _metres_between(position: np.ndarray, other: np.ndarray, chart: MapChart) -> float:
    """Return the true distance between two positions `[2]` that are near each other."""
    return float(np.linalg.norm(position - other) / chart.plane.stretch(*position[:, None])[0])


def _along_track(line: shapely.Geometry, shares: np.ndarray, shore: Shore) -> np.ndarray:
    """Return the positions at these `shares` of a line's length. They must be in the water."""
    position = shapely.get_coordinates(
        shapely.line_interpolate_point(line, shares, normalized=True)
    )
    is_ashore = shore.covers(position)
    if is_ashore.any():
        first = position[is_ashore][shares[is_ashore].argmin()]
        subject = f"The moving source crosses land at {shore.chart.name_of(first)}"
        raise _refusal(subject, first, shore)
    return position


def _over_shape(
    shape: shapely.Geometry, count: int, shore: Shore, random: np.random.Generator
) -> np.ndarray:
    """Return `count` positions that are spread evenly over the water of a shape."""
    dimension = shapely.get_dimensions(shape)
    measure = (shapely.get_num_geometries, shapely.length, shapely.area)[dimension]
    if dimension == 2:
        shape = polygons_of(shapely.union_all(shapely.make_valid(shapely.get_parts(shape))))
    if not measure(shape):
        raise InputError("The release's shape has no length or no area. Start from a point.")
    low, high = np.reshape(shape.bounds, (2, 2))
    afloat = shape.difference(shore.land_within(low - shore.standoff, high + shore.standoff))
    if afloat.is_empty:
        middle = shapely.get_coordinates(shapely.point_on_surface(shape))[0]
        raise _refusal("The whole release is on land", middle, shore)
    ashore = 1 - measure(afloat) / measure(shape)
    if ashore > NOTABLE_SHARE:
        message = f"{100 * ashore:.0f} % of the release is on land. The paths start from the rest."
        warnings.warn(message, InputWarning, stacklevel=2)

    def draw(rows: np.ndarray) -> np.ndarray:
        if dimension == 2:
            return _in_polygons(afloat, len(rows), shore.chart, random)
        if dimension == 1:
            points = shapely.line_interpolate_point(
                afloat, random.uniform(0, afloat.length, len(rows))
            )
            return shapely.get_coordinates(points)
        return random.choice(shapely.get_coordinates(afloat), len(rows))

    return _in_water(draw, count, shore)


def _in_polygons(
    polygons: shapely.Geometry, count: int, chart: MapChart, random: np.random.Generator
) -> np.ndarray:
    """Return `count` positions that are uniform over the true area of some polygons."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(polygons_of(polygons)))
    corners = shapely.get_coordinates(triangles).reshape(len(triangles), -1, 2)[:, :3]
    areas = shapely.area(triangles) / chart.plane.stretch(*corners.mean(1).T) ** 2
    chosen = random.choice(corners, count, p=areas / areas.sum())
    # Weights from the flat Dirichlet law are uniform over a triangle.
    return (random.dirichlet(np.ones(3), count)[..., None] * chosen).sum(1)


def _scattered(
    centres: np.ndarray, std: float, shore: Shore, random: np.random.Generator
) -> np.ndarray:
    """Return the `centres` `[N, 2]` plus normal errors, given that the results are in the water."""
    std_on_plane = std * shore.chart.plane.stretch(*centres.T)[:, None]

    def draw(rows: np.ndarray) -> np.ndarray:
        return centres[rows] + std_on_plane[rows] * random.standard_normal((len(rows), 2))

    return _in_water(draw, len(centres), shore)


def _in_water(draw: Callable[[np.ndarray], np.ndarray], count: int, shore: Shore) -> np.ndarray:
    """Return `count` positions in the water. `draw` gives new ones for the rows that are not."""
    position = np.empty((count, 2))
    rows = np.arange(count)
    for _ in range(MOST_DRAWS):
        position[rows] = draw(rows)
        rows = rows[shore.covers(position[rows])]
        if not len(rows):
            return position
    raise InputError("Nearly all of the release is on land. Choose a smaller `position_std`.")
