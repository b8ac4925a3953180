"""Reading the polygons of a coast from GeoJSON (RFC 7946) or from an ESRI shapefile."""

import io
import struct
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np
import pyproj
import shapefile
import shapely

from torchlda.core.errors import InputError, InputWarning
from torchlda.geo.land import polygons_of
from torchlda.io.coasts.outline import Outline, parsed_crs
from torchlda.io.coasts.polygons import Bounds, nested
from torchlda.io.coasts.window import HALF_TURN
from torchlda.io.formats.archive import HIDDEN_PREFIXES
from torchlda.io.parsing.decoding import start_as_text
from torchlda.io.parsing.markup import parse_json
from torchlda.io.parsing.packing import File, InnerFile, open_archive

SHAPEFILE_SIGNATURE = struct.pack(">i", 9994)
# The bytes of a shapefile's header that hold its length, which is counted in pairs of bytes.
STATED_LENGTH = slice(24, 28)
GEOMETRIES = ("Point", "MultiPoint", "LineString", "MultiLineString", "Polygon", "MultiPolygon")
GEOJSON_SUFFIXES = (".geojson", ".json")
POLYGON_TYPES = (shapefile.POLYGON, shapefile.POLYGONZ, shapefile.POLYGONM)
LINE_TYPES = (shapefile.POLYLINE, shapefile.POLYLINEZ, shapefile.POLYLINEM)
# Degrees by which a shapefile is read beyond the map. No datum moves a place so far.
DATUM_MARGIN = 0.1
_MALFORMED = (ValueError, TypeError, KeyError, IndexError, shapely.errors.ShapelyError)


def outline_of(geometries: list[shapely.Geometry], crs: pyproj.CRS | None = None) -> Outline:
    """Return the polygons among some geometries, or else those that their lines enclose."""
    parts = shapely.get_parts(shapely.get_parts(geometries))
    parts = shapely.force_2d(parts[~shapely.is_empty(parts)])
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise InputError("some of its coordinates are not numbers.")
    dimensions = shapely.get_dimensions(parts)
    lines = parts[dimensions == 1]
    polygons = parts[dimensions == 2]
    if len(polygons) and len(lines):
        message = f"The coast's polygons are read, and not its lines ({len(lines)})."
        warnings.warn(message, InputWarning, stacklevel=2)
    elif len(lines):
        polygons = shapely.get_parts(polygons_of(_enclosed_by(lines)))
    if not len(polygons):
        raise InputError("it has no polygons, so it does not say where the land is.")
    return Outline.of(polygons, crs)


def _enclosed_by(lines: np.ndarray) -> shapely.Geometry:
    """Return what shorelines enclose, once they are joined end to end."""
    is_closed = shapely.is_closed(lines)
    joined = shapely.get_parts(shapely.line_merge(shapely.MultiLineString([*lines[~is_closed]])))
    loose = joined[~shapely.is_closed(joined)]
    if len(loose):
        x, y = loose[0].coords[-1]
        raise InputError(
            f"it has only lines, and one ends at {x:.6g}, {y:.6g} without closing. "
            "A line does not say on which side the land is, so give polygons."
        )
    return nested([shapely.get_coordinates(ring) for ring in (*lines[is_closed], *joined)])


def read_geojson(file: File) -> Outline:
    """Return the polygons in GeoJSON. A file from before RFC 7946 may name a projection."""
    return outline_of(*geojson_geometries(file))


def geojson_geometries(file: File) -> tuple[list[shapely.Geometry], pyproj.CRS | None]:
    """Return every geometry in GeoJSON, and the coordinate system if the file names one."""
    document = parse_json(file)
    if isinstance(document, dict) and document.get("type") == "Topology":
        raise InputError("it is TopoJSON. Convert it to GeoJSON.")
    try:
        with np.errstate(invalid="ignore"):
            geometries = [shapely.geometry.shape(each) for each in _geometries_in(document)]
    except _MALFORMED as error:
        raise InputError(f"one of its geometries is malformed ({error}).") from None
    return geometries, _named_crs(document)


def _geometries_in(node: object) -> Iterator[dict]:
    """Yield each geometry in a document, however a service has wrapped it."""
    if isinstance(node, dict) and node.get("type") in GEOMETRIES:
        yield node
    elif isinstance(node, dict):
        yield from _geometries_in([child for key, child in node.items() if key != "properties"])
    elif isinstance(node, list):
        for child in node:
            yield from _geometries_in(child)


def _named_crs(document: object) -> pyproj.CRS | None:
    """Return the coordinate system in a document's member `crs`, if it has one."""
    match document:
        case {"crs": {"properties": {"name": str(name)}}} | {"crs": str(name)}:
            return parsed_crs(name)
        case {"crs": {"properties": {"code": code}}}:
            return parsed_crs(f"EPSG:{code}")
    return None


def read_shapefile(path: Path, near: Bounds) -> Outline:
    """Return the polygons in the shapefile of which `path` is any one part."""
    siblings = (each for each in path.parent.iterdir() if each.stem == path.stem)
    parts = {each.suffix.lower(): each for each in siblings}
    if ".shp" not in parts:
        raise InputError(f"it is part of a shapefile, but there is no {path.stem}.shp beside it.")
    projection = parts[".prj"].read_bytes() if ".prj" in parts else b""
    with parts[".shp"].open("rb") as shapes:
        return _shapefile_outline(shapes, projection, near)


def read_folder(folder: Path, near: Bounds) -> Outline:
    """Return the polygons in the only shapefile, or else the only GeoJSON file, of a folder."""
    files = {str(each.relative_to(folder)): each for each in folder.rglob("*") if each.is_file()}
    path = files[_only_coast_among(files)]
    return read_shapefile(path, near) if path.suffix.lower() == ".shp" else read_geojson(path)


def read_archive(path: Path, near: Bounds) -> Outline:
    """Return the polygons in the only shapefile, or else the only GeoJSON file, of a zip file."""
    with open_archive(path) as archive:
        names = {name.lower(): name for name in archive.namelist()}
        name = _only_coast_among(dict.fromkeys(names.values()))
        if not name.lower().endswith(".shp"):
            return read_geojson(InnerFile(name, lambda: archive.open(name)))
        beside = names.get(name.lower().removesuffix(".shp") + ".prj")
        projection = archive.read(beside) if beside else b""
        return _shapefile_outline(io.BytesIO(archive.read(name)), projection, near)


def _only_coast_among(names: Mapping[str, object]) -> str:
    """Return the name of the one file that can be a coast."""
    visible = [
        name
        for name in sorted(names)
        if not any(part.startswith(HIDDEN_PREFIXES) for part in PurePosixPath(name).parts)
    ]
    for suffixes in (".shp",), GEOJSON_SUFFIXES:
        found = [name for name in visible if name.lower().endswith(suffixes)]
        if len(found) > 1:
            raise InputError(
                f"it holds several coasts, such as {found[0]} and {found[1]}. Give one."
            )
        if found:
            return found[0]
    raise InputError("it holds no shapefile and no GeoJSON.")


def _shapefile_outline(shapes: IO[bytes], projection: bytes, near: Bounds) -> Outline:
    """Return the polygons of a shapefile, given the content of its .shp and of any .prj.

    A file in degrees may cover the world, so only its polygons `near` the map are read.
    """
    _require_whole(shapes)
    description = start_as_text(projection).strip("\ufeff \r\n") if projection else ""
    crs = parsed_crs(description) if description else None
    try:
        reader = shapefile.Reader(shp=shapes)
        bounds: Bounds = tuple(reader.bbox)
        is_polygons = reader.shapeType in POLYGON_TYPES
        wanted = _box_to_read(bounds, near, crs) if is_polygons else None
        records = [each for each in reader.iterShapes(bbox=wanted) if each is not None]
        with np.errstate(invalid="ignore"):
            geometries = [part for record in records for part in _geometries_of(record)]
    except (shapefile.ShapefileException, struct.error, *_MALFORMED) as error:
        raise InputError(f"it is a damaged shapefile ({error}).") from None
    if wanted is None:
        return outline_of(geometries, crs)
    if not geometries:
        return Outline(np.empty(0, object), bounds, crs)
    return replace(outline_of(geometries, crs), bounds=bounds)


def _require_whole(shapes: IO[bytes]) -> None:
    """Refuse a .shp file that is not one, or that is shorter than its header says."""
    header = shapes.read(STATED_LENGTH.stop)
    if not header.startswith(SHAPEFILE_SIGNATURE):
        raise InputError("its .shp file does not start as a shapefile does.")
    if shapes.seek(0, io.SEEK_END) < 2 * int.from_bytes(header[STATED_LENGTH]):
        raise InputError("it has less data than its header lists. Is it cut short?")
    shapes.seek(0)


def _box_to_read(bounds: Bounds, near: Bounds, crs: pyproj.CRS | None) -> Bounds | None:
    """Return the range to read of a file with these `bounds`, or None to read it all."""
    if crs is None or not crs.is_geographic or crs.prime_meridian.longitude:  # type: ignore[union-attr]
        return None
    west, south, east, north = near
    if max(-west, east, -bounds[0], bounds[2]) > HALF_TURN + DATUM_MARGIN:
        return None
    return west - DATUM_MARGIN, south - DATUM_MARGIN, east + DATUM_MARGIN, north + DATUM_MARGIN


def _geometries_of(record: shapefile.Shape) -> list[shapely.Geometry]:
    """Return the polygons or the lines of one record. Points and null shapes have neither."""
    if record.shapeType not in POLYGON_TYPES + LINE_TYPES or not len(record.points):
        return []
    parts = np.split(np.array(record.points)[:, :2], list(record.parts)[1:])
    if record.shapeType in LINE_TYPES:
        return [shapely.LineString(part) for part in parts if len(part) > 1]
    # The format tells a hole by the way its ring runs, but many programs write that wrongly.
    return [nested(parts)]
