"""A drift's answers as KML 2.2, with the times that a viewer's slider plays through."""

from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import pandas as pd
import shapely

from torchlda._version import __version__
from torchlda.core.files import replacing
from torchlda.stored.answers.contents import (
    ANSWERS,
    DESCRIPTION,
    TITLE,
    AnswerContents,
    with_dates_as_text,
)

NAMESPACE = "http://www.opengis.net/kml/2.2"
# Each folder's line colour, line width in pixels, and fill. Colours are opacity, blue, green, red.
STYLES = {
    "regions": ("ff3c14dc", 1.5, "503c14dc"),
    "shore": ("ff008cff", 5, "00000000"),
    "paths": ("50ffffff", 1, "00000000"),
}
FIELD_TYPES = {"i": "int", "f": "double"}  # by NumPy's kind. The others are strings.


def write_kml(contents: AnswerContents, path: Path) -> None:
    """Write the folders `regions`, `shore` and `paths`. One that would be empty is left out."""
    root = Element("kml", xmlns=NAMESPACE)
    document = SubElement(root, "Document")
    _add_texts(document, name=TITLE, description=DESCRIPTION)
    tables = {"regions": contents.regions, "shore": contents.shore, "paths": contents.path_lines()}
    tables = {name: with_dates_as_text(table) for name, table in tables.items() if len(table)}

    # KML prescribes the order of these.
    for name in tables:
        _add_style(document, name)
    about = SubElement(document, "ExtendedData")
    for name, value in ({"source": f"torchlda {__version__}"} | ANSWERS.stamp).items():
        _add_texts(SubElement(about, "Data", name=name), value=value)
    for name, table in tables.items():
        _add_schema(document, name, table)
    for name, table in tables.items():
        folder = SubElement(document, "Folder")
        _add_texts(folder, name=name)
        for row in table.to_dict("records"):
            _add_placemark(folder, name, row)

    indent(root, space="")
    with replacing(path) as temporary:
        ElementTree(root).write(temporary, encoding="UTF-8", xml_declaration=True)


def _label_region(row: dict) -> tuple[str, dict[str, str]]:
    return f"{100 * row['share']:.0f} % region at {row['time']}", {"when": row["time"]}


def _label_stretch(row: dict) -> tuple[str, dict[str, str]]:
    # A stretch appears at its earliest arrival, and stays as long as the drift goes on.
    bound = "end" if row["earliest_hours"] < 0 else "begin"
    return f"{100 * row['chance']:.3g} % ashore here", {bound: row["earliest_time"]}


def _label_path(row: dict) -> tuple[str, dict[str, str]]:
    return f"path {row['path']}", {"begin": row["first_time"], "end": row["last_time"]}


# For each folder, a function from a row to its placemark's name and times.
LABELS: dict[str, Callable[[dict], tuple[str, dict[str, str]]]] = {
    "regions": _label_region,
    "shore": _label_stretch,
    "paths": _label_path,
}


def _add_style(document: Element, name: str) -> None:
    colour, width, fill = STYLES[name]
    style = SubElement(document, "Style", id=f"{name}_style")
    _add_texts(SubElement(style, "LineStyle"), color=colour, width=width)
    _add_texts(SubElement(style, "PolyStyle"), color=fill)


def _add_schema(document: Element, name: str, table: pd.DataFrame) -> None:
    schema = SubElement(document, "Schema", name=name, id=f"{name}_fields")
    for field, dtype in table.dtypes.drop("geometry").items():
        SubElement(schema, "SimpleField", name=field, type=FIELD_TYPES.get(dtype.kind, "string"))


def _add_placemark(folder: Element, kind: str, row: dict) -> None:
    geometry = row.pop("geometry")
    name, times = LABELS[kind](row)
    placemark = SubElement(folder, "Placemark")
    _add_texts(placemark, name=name)
    _add_texts(SubElement(placemark, "TimeStamp" if "when" in times else "TimeSpan"), **times)
    _add_texts(placemark, styleUrl=f"#{kind}_style")
    extended = SubElement(placemark, "ExtendedData")
    fields = SubElement(extended, "SchemaData", schemaUrl=f"#{kind}_fields")
    for field, value in row.items():
        SubElement(fields, "SimpleData", name=field).text = str(value)

    parts = SubElement(placemark, "MultiGeometry")
    for part in shapely.get_parts(geometry):
        element = SubElement(parts, part.geom_type)
        if not isinstance(part, shapely.Point):
            _add_texts(element, tessellate=1)  # so that it follows the Earth's surface
        if isinstance(part, shapely.Polygon):
            for number, ring in enumerate(shapely.get_rings(part)):
                boundary = SubElement(element, "innerBoundaryIs" if number else "outerBoundaryIs")
                _add_coordinates(SubElement(boundary, "LinearRing"), ring)
        else:
            _add_coordinates(element, part)


def _add_coordinates(element: Element, geometry: shapely.Geometry) -> None:
    vertices = shapely.get_coordinates(geometry).tolist()
    _add_texts(element, coordinates=" ".join(f"{lon:.7f},{lat:.7f}" for lon, lat in vertices))


def _add_texts(parent: Element, **texts: object) -> None:
    """Give `parent` a child for each keyword, with the value as its text."""
    for tag, text in texts.items():
        SubElement(parent, tag).text = str(text)
