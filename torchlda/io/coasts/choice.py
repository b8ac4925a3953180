"""Finding the land around a map, from the built-in shoreline or from a user's coast."""

import warnings
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.files import reading
from torchlda.geo.land import Land, polygons_of
from torchlda.io import netcdf
from torchlda.io.coasts import vectors
from torchlda.io.coasts.gshhg import built_in_land
from torchlda.io.coasts.masks import read_model_water
from torchlda.io.coasts.outline import Outline
from torchlda.io.coasts.window import MapWindow
from torchlda.io.parsing.decoding import start_as_text
from torchlda.io.parsing.markup import is_json
from torchlda.io.parsing.packing import ZIP_SIGNATURE, on_disk, open_bytes
from torchlda.io.tracks.files import START_BYTES

if TYPE_CHECKING:
    from torchlda.geo.frame import Frame

Coast: TypeAlias = str | PathLike[str] | shapely.Geometry | xr.Dataset

SHAPEFILE_SUFFIXES = (".shp", ".shx", ".dbf", ".prj")
# A warning is given if a user's coast has more than this share of the observations on land.
MOST_ASHORE = 0.1
HAIRLINE = 0.5  # of the window's detail, which is more than a projection bends an edge


def land_around(
    frame: "Frame", box: ArrayLike, coast: Coast | None = None, visited: ArrayLike | None = None
) -> Land:
    """Return the land within a rectangle of a frame's plane.

    Args:
        frame: The frame, whose unit is the metre and whose origin is that of its plane.
        box: The rectangle's lower left and upper right corners, `[2, 2]`.
        coast: A file, polygons or a model's mask. By default, the built-in shoreline.
        visited: The places of the observations, `[N, 2]`. They tell whether a user's polygons or
            mask mark the land or the water. They are not cut out, which `Land.without` does.
    """
    assert frame.length_unit == 1
    assert not any(frame.origin)
    window = MapWindow(frame.plane, np.asarray(box, float))
    if coast is None:
        return built_in_land(window)
    if not isinstance(coast, str | PathLike | shapely.Geometry | xr.Dataset):
        raise InputError(
            "The `coast` must be a file, a Shapely geometry or an xarray Dataset, "
            f"not {type(coast).__name__}."
        )
    places = np.asarray([] if visited is None else visited, float).reshape(-1, 2)
    with reading(coast if isinstance(coast, str | PathLike) else "the `coast`"):  # type: ignore[arg-type]
        if isinstance(coast, shapely.Geometry):
            land = _land_of_polygons(vectors.outline_of([coast]), "a geometry", window, places)
        elif isinstance(coast, xr.Dataset):
            land = _land_of_model(coast, "a Dataset", window, places)
        else:
            land = _land_of_file(Path(coast), window, places)
    ashore = land.covers(*places.T).sum() / max(len(places), 1)
    if ashore > MOST_ASHORE:
        _warn(f"The `coast` has {ashore:.0%} of the observations on land. Is it the right one?")
    return land


def _land_of_file(path: Path, window: MapWindow, visited: np.ndarray) -> Land:
    """Return the land in a file, whose format is told by its content."""
    if path.is_dir():
        outline = vectors.read_folder(path, window.bounds)
        return _land_of_polygons(outline, path.name, window, visited)
    with open_bytes(path) as content:
        start = content.read(START_BYTES)
    if start.startswith(netcdf.SIGNATURES):
        with on_disk(path) as unpacked:
            return _land_of_model(unpacked, path.name, window, visited)
    if start.startswith(ZIP_SIGNATURE):
        outline = vectors.read_archive(path, window.bounds)
    elif path.suffix.lower() in SHAPEFILE_SUFFIXES:
        outline = vectors.read_shapefile(path, window.bounds)
    elif is_json(start_as_text(start)):
        outline = vectors.read_geojson(path)
    else:
        raise InputError("it is not a shapefile, GeoJSON or NetCDF, so it cannot be the `coast`.")
    return _land_of_polygons(outline, path.name, window, visited)


def _land_of_polygons(outline: Outline, name: str, window: MapWindow, visited: np.ndarray) -> Land:
    """Return the polygons as the land, unless most of the `visited` places are inside them."""
    outline.require_overlap(window)
    land = Land(outline.in_window(window), name)
    if 2 * land.covers(*visited.T).sum() <= len(visited):
        return land
    meaning = "its polygons are the water, since most of the observations are inside them"
    _warn(f"In the `coast` from {name}, {meaning}.")
    box = shapely.box(*outline.bounds)
    # A side of over 180° would be taken the short way round, so it is divided.
    extent = Outline.of(np.array([box.segmentize(box.length / 8)]), outline.crs)
    return _land_beside(land.shape, extent.in_window(window), f"{name} ({meaning})", window)


def _land_of_model(
    source: Path | xr.Dataset, name: str, window: MapWindow, visited: np.ndarray
) -> Land:
    """Return the land of a model's grid."""
    with netcdf.open_source(source, decode_times=False) as dataset:
        model = read_model_water(dataset, window, visited)
    if model.is_guess:
        _warn(f"In the `coast` from {name}, it is assumed that {model.meaning}.")
    return _land_beside(model.water, model.extent, f"{name} ({model.meaning})", window)


def _land_beside(
    water: shapely.Geometry, extent: shapely.Geometry, source: str, window: MapWindow
) -> Land:
    """Return all within `extent` that is not `water`, and the built-in land beyond it."""
    built_in = built_in_land(window)
    if not built_in.shape.difference(extent).is_empty:
        source += f", and beyond it {built_in.source}"
    # Where the water reaches the extent's edge, rounding would leave a hairline of land at sea.
    inner = extent.buffer(-HAIRLINE * window.detail, join_style="mitre")
    return Land(polygons_of(built_in.shape.union(inner).difference(water)), source)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
