"""Areas and lines, as Google Earth and chart plotters save them."""

import pytest
import shapely

import torchlda as lda
from torchlda.io.shapes import read_shapes

KML = '<kml xmlns="http://www.opengis.net/kml/2.2"><Placemark>{}</Placemark></kml>'
RING = "<{0}BoundaryIs><LinearRing><coordinates>{1}</coordinates></LinearRing></{0}BoundaryIs>"
SHELL = RING.format("outer", "\n\t0,50,0 4,50,0 4,53,0 0,50,0\n")
HOLE = RING.format("inner", "2,50.5 3,50.5 3,51 2,50.5")
LINE = "LINESTRING (-9 38, -8.5 39)"


def gpx(tag, around="{}"):
    points = f'<{tag} lat="38" lon="-9"/><{tag} lat="39" lon="-8.5"/>'
    return f'<gpx xmlns="http://www.topografix.com/GPX/1/1">{around.format(points)}</gpx>'


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        (
            "area.KML",
            KML.format(f"<Polygon>{SHELL}{HOLE}</Polygon>"),
            "POLYGON ((0 50, 4 50, 4 53, 0 50), (2 50.5, 3 50.5, 3 51, 2 50.5))",
        ),
        (
            "line.kml",
            KML.format("<LineString><coordinates>-9, 38 -8.5, 39</coordinates></LineString>"),
            LINE,
        ),
        ("route.gpx", gpx("rtept", '<wpt lat="0" lon="0"/><rte>{}</rte>'), LINE),
        ("track.gpx", gpx("trkpt", "<trk><trkseg>{}</trkseg></trk>"), LINE),
        ("waypoints.gpx", gpx("wpt"), LINE),
    ],
)
def test_a_drawn_shape_is_read(tmp_path, name, text, expected):
    (tmp_path / name).write_text(text, "utf-8")
    assert read_shapes(tmp_path / name) == ([shapely.from_wkt(expected)], None)


@pytest.mark.parametrize("places", ["-9,38", "-9,38 -8.5", "-9,38 west,39"])
def test_a_damaged_line_is_refused(tmp_path, places):
    line = f"<LineString><coordinates>{places}</coordinates></LineString>"
    (tmp_path / "line.kml").write_text(KML.format(line), "utf-8")
    with pytest.raises(lda.InputError, match="too few places, or a wrong number"):
        read_shapes(tmp_path / "line.kml")
