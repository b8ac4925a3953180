"""Reading the areas and the lines that people draw: in a GIS, in Google Earth or on a plotter."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import pyproj
import shapely

from torchlda.core.errors import InputError
from torchlda.io.coasts.vectors import GEOJSON_SUFFIXES, geojson_geometries
from torchlda.io.parsing.markup import parse_xml

DRAWN_SUFFIXES = (".kml", ".gpx")


def read_shapes(path: Path) -> tuple[list[shapely.Geometry], pyproj.CRS | None]:
    """Return the shapes in GeoJSON, KML or GPX, and the coordinate system if the file names one."""
    suffix = path.suffix.lower()
    if suffix in DRAWN_SUFFIXES:
        root = parse_xml(path)
        try:
            return _kml_shapes(root) if suffix == ".kml" else _gpx_lines(root), None
        except (ValueError, shapely.errors.ShapelyError):
            raise InputError("one of its shapes has too few places, or a wrong number.") from None
    try:
        return geojson_geometries(path)
    except InputError:
        if suffix in GEOJSON_SUFFIXES:
            raise
        raise InputError("the file of a shape must be GeoJSON, KML or GPX.") from None


def _kml_shapes(root: Element) -> list[shapely.Geometry]:
    """Return the lines and the polygons. Pins are only labels, and are left out."""
    shapes = [shapely.LineString(_vertices(line)) for line in root.iter("LineString")]
    for polygon in root.iter("Polygon"):
        holes = [_vertices(ring) for ring in polygon.iterfind("innerBoundaryIs/LinearRing")]
        for shell in polygon.iterfind("outerBoundaryIs/LinearRing"):
            shapes.append(shapely.Polygon(_vertices(shell), holes))
    return shapes


def _vertices(line: Element) -> list[tuple[float, float]]:
    """Return the places in a list of "lon,lat,altitude". Some programs pad its commas."""
    text = re.sub(r"\s*,\s*", ",", line.findtext("coordinates", ""))
    return [(float(lon), float(lat)) for lon, lat, *_ in (x.split(",") for x in text.split())]


def _gpx_lines(root: Element) -> list[shapely.Geometry]:
    """Return each route and each track. A file that has neither is one line of its waypoints."""
    routes = [route.findall("rtept") for route in root.findall("rte")]
    tracks = [list(track.iter("trkpt")) for track in root.findall("trk")]
    lines = [points for points in routes + tracks if points] or [root.findall("wpt")]
    return [
        shapely.LineString([(float(x.get("lon", "")), float(x.get("lat", ""))) for x in points])
        for points in lines
        if points
    ]
