"""What each format's specification allows beyond a plain track, and what people's files add."""

import json
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

import torchlda as lda
from tests.io import writers
from tests.io.writers import collection, feature, sentence
from torchlda.data import extras

pytestmark = pytest.mark.filterwarnings("error::torchlda.InputWarning")

HOURS = np.arange(8)
TRACK = pd.DataFrame(
    {
        "id": "a",
        "time": pd.Timestamp("2020-06-01 20:00") + pd.to_timedelta(HOURS, "h"),
        "lon": (-128.7512 + 0.0213 * HOURS).round(4),
        "lat": (48.5031 + 0.0017 * HOURS).round(4),
        "sst": 8.25 + HOURS / 4,
    }
)
ROWS = list(writers.iso(TRACK).itertuples())
CSV = TRACK.to_csv(index=False, lineterminator="\n")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a"


@pytest.fixture
def read(path):
    def read(text, **hints):
        writers.write_text(path, text)
        return lda.read_tracks(path, **hints)

    return read


def assert_is_track(tracks, expected=TRACK, dropped=None):
    assert tracks.dropped == (dropped or {})
    assert tracks.fixes.id.tolist() == expected.id.tolist()
    assert tracks.fixes.time.tolist() == expected.time.tolist()
    np.testing.assert_allclose(tracks.fixes[["lon", "lat"]], expected[["lon", "lat"]], rtol=1e-12)


def lines_of(layout):
    return "".join(layout.format(f=f) + "\n" for f in ROWS)


POINTS = [feature("Point", [f.lon, f.lat], {"time": f.time}) for f in ROWS]
RECORDS = writers.iso(TRACK).to_json(orient="records")
SAME = {
    "names on several lines": CSV.replace("lon,lat", '"Longitude\n(deg)","GPS\nlatitude\n(deg)"'),
    "a fence of code": f"```csv\n{CSV}```\n",
    "a closing word": f"{CSV}END\n",
    "JSON in a fence": f"```json\n{RECORDS}\n```\n",
    "JSON under a comment": f"// exported today\n{RECORDS}",
    "ERDDAP's JSON": json.dumps(
        {
            "table": {
                "columnNames": ["time", "longitude", "latitude"],
                "columnUnits": ["UTC", "degrees_east", "degrees_north"],
                "rows": [[f.time, f.lon, f.lat] for f in ROWS],
            }
        }
    ),
    "a sequence of features": "".join(f"\x1e{json.dumps(point)}\n" for point in POINTS),
    "collections of geometries": collection(
        [
            point | {"geometry": {"type": "GeometryCollection", "geometries": [point["geometry"]]}}
            for point in POINTS
        ]
    ),
    "a line in two parts": collection(
        [
            feature(
                "MultiLineString",
                [[[f.lon, f.lat] for f in part] for part in (ROWS[:3], ROWS[3:])],
                {"coordTimes": [[f.time for f in part] for part in (ROWS[:3], ROWS[3:])]},
            )
        ]
    ),
    "GPX waypoints": "<gpx>{}</gpx>".format(
        lines_of(
            '<wpt lat="{f.lat}" lon="{f.lon}"><time>{f.time}</time><name>P{f.Index}</name></wpt>'
        )
    ),
    "KML models": "<kml><Document>{}</Document></kml>".format(
        lines_of(
            "<Placemark><TimeSpan><begin>{f.time}</begin></TimeSpan><Model><Location><longitude>"
            "{f.lon}</longitude><latitude>{f.lat}</latitude></Location></Model></Placemark>"
        )
    ),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_the_same_track_is_read(read, text):
    assert_is_track(read(text))


def test_quoted_cells_may_hold_anything(read):
    notes = ['said "go" , then left', "first\n# second\n\nthird", *"abcdef"]
    tracks = read(TRACK.assign(note=notes).to_csv(index=False))
    assert_is_track(tracks)
    assert tracks.extras.note[0] == notes[0]
    assert tracks.extras.note[1].split() == notes[1].split()


def rows_of(name):
    """Return the rows of a drifter without its id. B takes over where and when A ends."""
    own = TRACK[:4] if name == "A" else TRACK[4:]
    return own[["time", "lon", "lat"]].to_csv(index=False, header=False, lineterminator="\n")


HEADED = {
    "under the header": "time,lon,lat\nDrifter A\n{A}\nDrifter B\n{B}",
    "with empty cells": "time,lon,lat\nBuoy: A,,\n{A}Buoy: B,,\n{B}",
    "joined files": "# buoy A\ntime,lon,lat\n{A}# buoy B\ntime,lon,lat\n{B}",
}


@pytest.mark.parametrize("layout", HEADED.values(), ids=HEADED)
def test_headings_name_the_drifters(read, layout):
    with pytest.warns(lda.InputWarning, match="headings"):
        tracks = read(layout.format(A=rows_of("A"), B=rows_of("B")))
    assert_is_track(tracks, TRACK.assign(id=list("AAAABBBB")))


def test_a_remark_is_no_heading(read):
    assert_is_track(read(f"# Buoy 7\ntime,lon,lat\n{rows_of('A')}# buoy moved\n{rows_of('B')}"))


def test_an_id_alone_under_the_header_is_no_unit(read):
    blocks = [f"{name},,,\n" + rows_of(name).replace("2020", ",2020") for name in "AB"]
    with pytest.warns(lda.InputWarning, match="first row of each block"):
        tracks = read("id,time,lon,lat\n" + "".join(blocks))
    assert tracks.fixes.id.tolist() == list("AAAABBBB")


def test_a_closing_word_is_no_vertex(path):
    path.write_text("floe,x,y\na,0,0\na,2000,0\na,0,1000\nEND\n")
    assert lda.read_outlines(path)[0].tolist() == [[0, 0], [2, 0], [0, 1]]


def test_a_table_without_a_header_is_read_if_there_is_only_one_way(read):
    with pytest.warns(lda.InputWarning, match="no header"):
        assert_is_track(read(lines_of("a;{f.time};{f.lat};{f.lon}")))


def test_rows_may_have_further_values_or_fewer(read):
    lines = CSV.splitlines()
    lines[2] += ",3.7,ok"
    lines[4] = lines[4].rpartition(",")[0]
    with pytest.warns(lda.InputWarning, match="beyond the header"):
        assert_is_track(read("\n".join(lines) + "\n"))


@pytest.mark.parametrize("write", [writers.gpx, writers.kml_tracks, writers.geojson_lines])
def test_lines_of_one_name_in_two_places_are_two_drifters(path, write):
    write(pd.concat([TRACK.assign(id="Log1"), TRACK.assign(id="Log2", lat=50.0)]), path)
    path.write_text(path.read_text().replace("Log1", "Log").replace("Log2", "Log"))
    assert lda.read_tracks(path).fixes.id.value_counts().to_dict() == {"Log:0": 8, "Log:1": 8}


def test_features_that_are_not_read_are_counted(read):
    area = feature("Polygon", [[[0, 0], [1, 0], [0, 1], [0, 0]]], None)
    coast = feature("LineString", [[0, 0], [1, 0]], None)
    nowhere = POINTS[0] | {"geometry": None}
    with pytest.warns(lda.InputWarning, match=r"not read \(2\)"):
        tracks = read(collection([area, coast, nowhere, *POINTS]))
    assert_is_track(tracks, dropped={"no position": 1})


def test_a_gpx_point_without_a_fix_is_dropped(path):
    writers.gpx(TRACK, path)
    path.write_text(path.read_text().replace("</time>", "</time><fix>none</fix>", 1))
    assert_is_track(lda.read_tracks(path), TRACK[1:], {"flagged bad": 1})


def test_published_nmea_sentences(read):
    """These are examples in Raymond's "NMEA Revealed"."""
    tracks = read(
        "$GNRMC,001031.00,A,4404.13993,N,12118.86023,W,0.146,,100117,,,A*7B\n"
        "$GNGLL,4404.14012,N,12118.85993,W,001037.00,A,A*67\n"
        "$GNGGA,001043.00,4404.14036,N,12118.85961,W,1,12,0.98,1113.0,M,-21.3,M,,*47\n"
    )
    assert tracks.fixes.time.tolist() == list(pd.date_range("2017-01-10 00:10:31", None, 3, "6s"))
    assert tracks.fixes.lat[0] == pytest.approx(44 + 4.13993 / 60)
    assert tracks.fixes.lon[2] == pytest.approx(-121 - 18.85961 / 60)


@pytest.mark.parametrize(
    "body",
    [
        "GPRMC,040000,V,4831.00,N,12835.00,W,,,020620,,",
        "GPRMC,040000,A,4831.00,N,12835.00,W,,,020620,,,E",
        "GPGGA,040000,4831.00,N,12835.00,W,6,00,,,,,,,",
        "GNGNS,040000,4831.00,N,12835.00,W,NN,00,,,,,",
        "GPGLL,4831.00,N,12835.00,W,040000,V",
    ],
)
def test_an_nmea_position_that_was_not_measured_is_dropped(read, path, body):
    writers.nmea([writers.RMC], TRACK, path)
    assert_is_track(read(path.read_text() + sentence(body)), dropped={"flagged bad": 1})


def test_nmea_passes_midnight_from_one_date_and_skips_damage(read, path):
    writers.nmea([writers.GGA], TRACK, path)
    text = sentence("GPZDA,195959,01,06,2020,,") + path.read_text().replace(",N,", ",S,", 1)
    with pytest.warns(lda.InputWarning, match=r"checksum .*\(1\)"):
        assert_is_track(read(text), TRACK[1:])


def test_a_matlab_header_may_say_anything(path):
    writers.matlab_structures(TRACK, path)
    path.write_bytes(b"Written by a logger".ljust(116) + path.read_bytes()[116:])
    assert_is_track(lda.read_tracks(path))


def test_matlab_date_vectors(path):
    vectors = np.array([time.timetuple()[:6] for time in TRACK.time], float)
    arrays = {"time": vectors, "lon": TRACK.lon.to_numpy(), "lat": TRACK.lat.to_numpy()}
    scipy.io.savemat(path, arrays, appendmat=False)
    assert_is_track(lda.read_tracks(path))


def test_the_extra_for_matlab_is_named(path, monkeypatch):
    writers.matlab_hdf5(TRACK, path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(lda.InputError, match="pip install h5py"):
        lda.read_tracks(path)


@pytest.mark.parametrize("origin", ["1899-12-30", "1904-01-01"])
def test_a_workbooks_serial_dates_count_from_its_own_origin(path, origin):
    book = openpyxl.Workbook()
    book.epoch = pd.Timestamp(origin).to_pydatetime()
    book.active.append(["time", "lon", "lat"])
    for f in TRACK.itertuples():
        book.active.append([(f.time - book.epoch) / pd.Timedelta(days=1), f.lon, f.lat])
    book.create_sheet("Notes").append(["Launched from the stern"])
    book.save(path)
    with pytest.warns(lda.InputWarning, match="Passed over .* sheet Notes"):
        assert_is_track(lda.read_tracks(path))


def test_an_archive_is_read_as_a_folder(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("cruise/a.csv", CSV)
        archive.writestr("cruise/readme.txt", "Tracks of the cruise")
        archive.writestr("__MACOSX/cruise/._a.csv", bytes(20))
    with pytest.warns(lda.InputWarning, match="Passed over .*readme"):
        assert_is_track(lda.read_tracks(path))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (RECORDS[:-9], "cut short"),
        (RECORDS.replace("}]", "},]"), "comma"),
        ('<gpx><trk><trkseg><trkpt lat="1" lon="2"/></trkseg></trk></gpx>', "has a time"),
        ("<kml><Placemark><LineString/></Placemark></kml>", "line has no times"),
        ("<kml><Placemark><Track><when>2020</when></Track></Placemark></kml>", "0 positions"),
        ("<gpx><trk>", "not valid XML"),
    ],
    ids=["cut JSON", "comma", "GPX", "KML line", "KML track", "cut XML"],
)
def test_a_refusal_names_its_cause(read, text, words):
    with pytest.raises(lda.InputError, match=words):
        read(text)


@pytest.mark.parametrize("large_bytes", [0, 10**7], ids=["later", "at once"])
def test_other_columns_follow_their_fixes(read, monkeypatch, large_bytes):
    monkeypatch.setattr(extras, "LARGE_BYTES", large_bytes)
    table = TRACK.assign(kind="SVP", code="011", lon=TRACK.lon.where(HOURS != 2))
    tracks = read(table[::-1].to_csv(index=False))
    expected = table.drop(index=2)[["sst", "kind", "code"]]
    assert tracks.extras.to_dict("list") == expected.to_dict("list")


def test_other_columns_are_not_taken_from_a_file_that_has_changed(read, path, monkeypatch):
    monkeypatch.setattr(extras, "LARGE_BYTES", 0)
    tracks = read(CSV)
    TRACK[1:].to_csv(path, index=False)
    with pytest.raises(lda.InputError, match="changed"):
        _ = tracks.extras
