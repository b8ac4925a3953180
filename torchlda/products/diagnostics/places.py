"""Turning the places that a user names into shapes and grids on the map's plane."""

import math
import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias, cast

import numpy as np
import pyproj
import shapely
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.files import reading
from torchlda.data.selection import Region
from torchlda.geo.domain import Domain
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid
from torchlda.geo.land import polygons_of
from torchlda.geo.plane import Flat, Mercator
from torchlda.io.shapes import read_shapes
from torchlda.plots.selection import checked_region
from torchlda.products.diagnostics.samples import CurrentSamples

# A box as west, east, south and north; or vertices; or a geometry; or a file for `read_shapes`.
Shape: TypeAlias = Region | ArrayLike | shapely.Geometry | str | PathLike[str]

POINTS_PER_SIDE = 90  # of a box, whose sides may curve on the plane
FEWEST_POINTS = 8  # along each side of a grid
SURVEY_POINTS = 64  # along each side of the grid that measures how much of a box is water
PLANE_REACH = 180 - 1e-9  # degrees from Mercator's central meridian, just short of its cut
NEAR_MAP = 2  # A place is near a map if it is within this many of its sides from its middle.
WIDEST_SWAPPED = 90  # degrees. A wider box or map may truly be meant to cross the date line.
LEAST_WATER = 0.1  # A grid's land takes memory too, so at least this share of it counts as water.


def box_of(samples: CurrentSamples, region: Region | None) -> Tensor:
    """Return the corners `[2, 2]` of the part of the map that holds a `region`."""
    low, high = samples.domain.box
    if region is None:
        return samples.domain.box
    outline = torch.tensor(_box_outline(samples.frame, region))
    _require_one_piece(samples.domain, region)
    corners = torch.stack([outline.amin(0).maximum(low), outline.amax(0).minimum(high)])
    if not (corners[1] > corners[0]).all():
        raise InputError(f"The region {tuple(region)} lies outside {extent_in_words(samples)}.")
    if doubt := _doubt_of_order(samples.domain, region):
        warnings.warn(doubt, InputWarning, stacklevel=2)
    return corners


def _doubt_of_order(domain: Domain, region: Region) -> str | None:
    """Return a message if a region only suits the map as west, south, east, north, as in a GIS."""
    first, second, third, fourth = np.asarray(region, float).ravel()
    low, high = domain.box

    def is_near_map(x: list[float], y: list[float]) -> bool:
        position = domain.frame.project(x, y)
        return bool(((position - (low + high) / 2).abs() < NEAR_MAP * (high - low)).all())

    as_corners = is_near_map([first, third], [second, fourth])
    if as_corners and not is_near_map([first, second], [third, fourth]):
        return (
            f"The region {tuple(region)} is read as west, east, south, north, and reaches far "
            f"beyond the map. Did you mean {first:g}, {third:g}, {second:g}, {fourth:g}?"
        )
    return None


def _require_one_piece(domain: Domain, region: Region) -> None:
    plane = domain.frame.plane
    if isinstance(plane, Mercator):
        require_west_first(region, *plane.longitude_at(domain.box[:, 0].numpy()))


def require_west_first(region: Region, map_west: float, map_east: float) -> None:
    """Refuse a region that goes round the globe to reach a map between these longitudes.

    It then holds both sides of the map. Or it holds one, and is most of the globe, while the same
    limits in the other order would be a box at the map.
    """
    west, east, _, _ = checked_region(region, is_on_earth=True)
    if east - west >= 360:
        return
    gap = (west - east) % 360  # The region leaves out so many degrees, eastward from its east.
    width = map_east - map_west
    to_east, to_west = (east - map_west) % 360, (west - map_west) % 360
    holds_both_sides = to_east > 0 and to_east + gap < width
    has_limit_on_map = min(to_east, to_west) < width
    is_swapped = east < west and max(gap, width) < WIDEST_SWAPPED and has_limit_on_map
    if holds_both_sides or is_swapped:
        raise InputError(
            f"The region {tuple(region)} goes round the globe to reach the map. "
            "Give its west before its east, or take each side on its own."
        )


def extent_in_words(samples: CurrentSamples) -> str:
    """Return a phrase such as "the map, whose corners are at 10, 60 and 11, 60.5"."""
    x, y = samples.frame.locate(samples.domain.box)
    return f"the map, whose corners are at {x[0]:.6g}, {y[0]:.6g} and {x[1]:.6g}, {y[1]:.6g}"


def grid_over(samples: CurrentSamples, box: Tensor, spacing: float) -> Grid:
    """Return a grid over a `box` that is even in the map's axes, with about this `spacing`."""
    sides = (box[1] - box[0]).tolist()
    counts = [max(FEWEST_POINTS, math.ceil(side / spacing) + 1) for side in sides]
    x, y = samples.frame.plane.axes(box.numpy(), counts)
    return Grid(torch.tensor(x), torch.tensor(y))


def spacing_for(samples: CurrentSamples, box: Tensor, points: float) -> float:
    """Return the spacing at which a grid over a `box` has about so many `points` in the water."""
    axes = (torch.linspace(low, high, SURVEY_POINTS, dtype=box.dtype) for low, high in box.mT)
    water_share = float(samples.is_water(Grid(*axes)).double().mean())
    if not water_share:
        raise InputError("That region is all land.")
    return math.sqrt(water_share * float((box[1] - box[0]).prod()) / points)


def affordable_spacing(samples: CurrentSamples, box: Tensor, points: float) -> float:
    """Return `spacing_for`, or a wider one if the land would make the whole grid too large."""
    least_area = LEAST_WATER * float((box[1] - box[0]).prod())
    return max(spacing_for(samples, box, points), math.sqrt(least_area / points))


def points_on_plane(frame: Frame, places: ArrayLike, name: str) -> Tensor:
    """Return the positions `[N, 2]` of one pair of a longitude and a latitude, or of several."""
    pair = "x and y" if isinstance(frame.plane, Flat) else "a longitude and a latitude"
    refusal = InputError(f"The {name} must be a list of places, each {pair}.")
    try:
        pairs = np.atleast_2d(np.asarray(places, float))
    except (TypeError, ValueError):
        raise refusal from None
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise refusal
    position = frame.project(*pairs.T)
    is_wrong = ~position.isfinite().all(-1).numpy()
    if is_wrong.any():
        x, y = pairs[is_wrong][0]
        raise InputError(f"{refusal} The place {x:g}, {y:g} is not.")
    return position


def area_on_plane(domain: Domain, shape: Shape, name: str) -> shapely.MultiPolygon:
    """Return an area as polygons on the plane. Their edges are straight there."""
    frame = domain.frame
    if isinstance(shape, str | PathLike | shapely.Geometry):
        area = _geometry_on_plane(frame, shape, name)
    elif isinstance(shape, Sequence | np.ndarray) and all(map(np.isscalar, shape)):
        box = cast(Region, shape)
        area = shapely.Polygon(_box_outline(frame, box))
        _require_one_piece(domain, box)
        if doubt := _doubt_of_order(domain, box):  # An area is not cut down to the map.
            raise InputError(doubt)
    else:
        vertices = points_on_plane(frame, shape, name)
        area = shapely.Polygon(np.asarray(vertices) if len(vertices) >= 3 else None)
    polygons = polygons_of(shapely.make_valid(area))
    if not polygons.area:
        raise InputError(f"The {name} encloses no area. Give a box, or a polygon.")
    return polygons


def line_on_plane(frame: Frame, shape: Shape, name: str) -> shapely.LineString:
    """Return a line on the plane. It is straight there between its vertices."""
    if isinstance(shape, str | PathLike | shapely.Geometry):
        parts = shapely.get_parts(shapely.get_parts(_geometry_on_plane(frame, shape, name)))
        lines = parts[shapely.get_dimensions(parts) == 1]
        if len(lines) != 1:
            raise InputError(f"The {name} must be one line, and {len(lines)} were given.")
        vertices = shapely.get_coordinates(lines[0])
    else:
        vertices = points_on_plane(frame, shape, name).numpy()
    if len(np.unique(vertices, axis=0)) < 2:
        raise InputError(f"The {name} must join at least two different places.")
    return shapely.remove_repeated_points(shapely.LineString(vertices))


def _geometry_on_plane(
    frame: Frame, shape: str | PathLike[str] | shapely.Geometry, name: str
) -> shapely.Geometry:
    """Return a geometry in degrees, or all those of a file, on the plane."""
    crs = None
    if not isinstance(shape, shapely.Geometry):
        with reading(Path(shape)):
            geometries, crs = read_shapes(Path(shape))
        shape = shapely.GeometryCollection(geometries)

    def project(vertices: np.ndarray) -> np.ndarray:
        if crs is not None:
            to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
            vertices = np.stack(to_degrees.transform(*vertices.T), -1)
        return points_on_plane(frame, vertices, name).numpy()

    return shapely.transform(shape, project)


def _limits(frame: Frame, region: Region) -> Region:
    """Return a region's limits, with its east above its west even across the date line.

    On Mercator's plane, its middle is within 180° of the plane's central meridian.
    """
    west, east, south, north = checked_region(region, not isinstance(frame.plane, Flat))
    if east < west:
        east += 360
    if not isinstance(frame.plane, Mercator):
        return west, east, south, north
    centre = frame.plane.lon
    if east - west >= 360:
        return centre - 180, centre + 180, south, north
    shift = 360 * round((centre - (west + east) / 2) / 360)
    return west + shift, east + shift, south, north


def _box_outline(frame: Frame, region: Region) -> np.ndarray:
    """Return points `[N, 2]` on the plane around a region. It may cross the date line."""
    west, east, south, north = _limits(frame, region)
    ring = np.array([(west, south), (east, south), (east, north), (west, north), (west, south)])
    lon, lat = np.linspace(ring[:-1], ring[1:], POINTS_PER_SIDE, axis=1).reshape(-1, 2).T
    if isinstance(frame.plane, Mercator):
        # The plane ends 180° from its centre. What lies beyond would come back at its other end.
        lon = lon.clip(frame.plane.lon - PLANE_REACH, frame.plane.lon + PLANE_REACH)
    position = frame.project(lon, lat).numpy()
    if not np.isfinite(position).all():
        raise InputError(f"The region {tuple(region)} reaches a pole that is not on this map.")
    return position


def cell_areas(samples: CurrentSamples, grid: Grid) -> Tensor:
    """Return the true area for which each point of a grid stands, `[ny, nx]`."""

    def widths(axis: Tensor) -> Tensor:
        return torch.cat([axis[:1], (axis[1:] + axis[:-1]) / 2, axis[-1:]]).diff()

    on_plane = widths(grid.y)[:, None] * widths(grid.x)
    return on_plane / samples.frame.stretch(grid.points).view_as(on_plane) ** 2
