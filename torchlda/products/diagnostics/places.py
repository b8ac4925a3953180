"""Turning the places that a user names into shapes and grids on the map's plane."""

import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pyproj
import shapely
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.files import reading
from torchlda.data.selection import Region
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid
from torchlda.geo.land import polygons_of
from torchlda.geo.plane import Flat
from torchlda.io.coasts.vectors import geojson_geometries
from torchlda.products.diagnostics.samples import CurrentSamples

# A box as west, east, south and north; or vertices; or a geometry; or the path of a GeoJSON file.
Shape = Region | ArrayLike | shapely.Geometry | str | PathLike[str]

POINTS_PER_SIDE = 90  # of a box, whose sides may curve on the plane
FEWEST_POINTS = 8  # along each side of a grid
SURVEY_POINTS = 64  # along each side of the grid that measures how much of a box is water


def box_of(samples: CurrentSamples, region: Region | None) -> Tensor:
    """Return the corners `[2, 2]` of the part of the map that holds a `region`."""
    low, high = samples.domain.box
    if region is None:
        return samples.domain.box
    outline = torch.tensor(_box_outline(samples.frame, region))
    corners = torch.stack([outline.amin(0).maximum(low), outline.amax(0).minimum(high)])
    if not (corners[1] > corners[0]).all():
        raise InputError(f"The region {tuple(region)} lies outside {extent_in_words(samples)}.")
    return corners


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
    if not position.isfinite().all():
        raise refusal
    return position


def area_on_plane(frame: Frame, shape: Shape, name: str) -> shapely.MultiPolygon:
    """Return an area as polygons on the plane. Their edges are straight there."""
    if isinstance(shape, str | PathLike | shapely.Geometry):
        area = _geometry_on_plane(frame, shape, name)
    else:
        is_box = isinstance(shape, Sequence | np.ndarray) and all(map(np.isscalar, shape))
        vertices = _box_outline(frame, shape) if is_box else points_on_plane(frame, shape, name)  # type: ignore[arg-type]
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
    """Return a geometry in degrees, or all those of a GeoJSON file, on the plane."""
    crs = None
    if not isinstance(shape, shapely.Geometry):
        with reading(Path(shape)):
            geometries, crs = geojson_geometries(Path(shape))
        shape = shapely.GeometryCollection(geometries)

    def project(vertices: np.ndarray) -> np.ndarray:
        if crs is not None:
            to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
            vertices = np.stack(to_degrees.transform(*vertices.T), -1)
        return points_on_plane(frame, vertices, name).numpy()

    return shapely.transform(shape, project)


def _box_outline(frame: Frame, region: Region) -> np.ndarray:
    """Return points `[N, 2]` on the plane around a region. It may cross the date line."""
    is_flat = isinstance(frame.plane, Flat)
    unit = "metres of x and y" if is_flat else "degrees"
    refusal = InputError(f"A region must be west, east, south, north in {unit}, not {region}.")
    try:
        west, east, south, north = np.asarray(region, float)
    except (TypeError, ValueError):
        raise refusal from None
    if not is_flat and east < west:
        east += 360
    limit = math.inf if is_flat else 90
    is_finite = np.isfinite([west, east, south, north]).all()
    if not (is_finite and west < east and -limit <= south < north <= limit):
        raise refusal
    ring = np.array([(west, south), (east, south), (east, north), (west, north), (west, south)])
    vertices = np.linspace(ring[:-1], ring[1:], POINTS_PER_SIDE, axis=1).reshape(-1, 2)
    position = frame.project(*vertices.T).numpy()
    if not np.isfinite(position).all():
        raise InputError(f"The region {tuple(region)} reaches a pole that is not on this map.")
    return position


def cell_areas(samples: CurrentSamples, grid: Grid) -> Tensor:
    """Return the true area for which each point of a grid stands, `[ny, nx]`."""

    def widths(axis: Tensor) -> Tensor:
        return torch.cat([axis[:1], (axis[1:] + axis[:-1]) / 2, axis[-1:]]).diff()

    on_plane = widths(grid.y)[:, None] * widths(grid.x)
    return on_plane / samples.frame.stretch(grid.points).view_as(on_plane) ** 2
