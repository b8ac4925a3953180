import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchlda as lda

ROWS = [
    ("007", "2020-09-13 12:00", "-68.75", "48.5"),
    ("007", "2020-09-13 13:00", "-68.76", "48.51"),
    ("300434066157890123", "2020-09-13 12:00", "-68.5", "48.25"),
    ("300434066157890123", "2020-09-13 14:00", "-68.51", "48.26"),
]
PLAIN = "id,time,lon,lat\n" + "".join(",".join(row) + "\n" for row in ROWS)
EXPECTED = (
    pd.DataFrame(ROWS, columns=["id", "time", "lon", "lat"])
    .astype({"id": "string", "time": "datetime64[ns]", "lon": float, "lat": float})
    .assign(segment=0)
)


@pytest.fixture
def read(tmp_path):
    def read(content, name="tracks.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return lda.read_tracks(tmp_path / name)

    return read


SAME = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 unmarked": PLAIN.encode("utf-16-le"),
    "code page": PLAIN.replace("lon,lat", "Lon (°E),Lat (°N)").encode("cp1252"),
    "Windows lines": PLAIN.replace("\n", "\r\n"),
    "tabs": PLAIN.replace(",", "\t"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "padded": PLAIN.replace(",", " , "),
    "title": "Drifters: time latitude and longitude\n\n" + PLAIN,
    "empty rows": PLAIN.replace("\n", "\n,,,\n\n"),
    "units row": PLAIN.replace("lat\n", "lat\n,UTC,degrees_east,degrees_north\n"),
    "full-width digits": PLAIN.replace("48.51", "４８.５１"),
    "stray byte": "Bouées dérivantes ".encode() + b"\x81\n" + PLAIN.encode(),
    "repeated header": PLAIN + "id,time,lon,lat\n",
    "other names": PLAIN.replace("id,time,lon,lat", "Unit_Number,date_UTC,LONGITUDE,gpsLatitude"),
    "shuffled": "\n".join(PLAIN.splitlines()[i] for i in (0, 4, 1, 3, 2)),
    "day first": PLAIN.replace("2020-09-13", "13/09/2020"),
    "month first": PLAIN.replace("2020-09-13", "9/13/20"),
    "month names": PLAIN.replace("2020-09-13", "13-Sep-2020"),
    "zones": PLAIN.replace("13 12:00", "13T08:00-04:00").replace("13 13:00", "13T13:00Z"),
    "date and time": PLAIN.replace("time", "date,time").replace("-13 ", "-13,"),
    "epoch": "id,time,lon,lat\n" + "".join(f"{i},{pd.Timestamp(t).timestamp():.0f},{x},{y}\n" for i, t, x, y in ROWS),
    "0 to 360": "id,time,lon,lat\n" + "".join(f"{i},{t},{float(x) + 360},{y}\n" for i, t, x, y in ROWS),
    "hemispheres": "id,time,lon,lat\n" + "".join(f"{i},{t},{x[1:]}°W,{y} N\n" for i, t, x, y in ROWS),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_other_spellings_give_the_same_fixes(read, content):
    tracks = read(content)
    pd.testing.assert_frame_equal(tracks.fixes, EXPECTED, atol=1e-9, rtol=0)
    assert tracks.dropped == {}


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("007,2020-09-13 15:00,,48.5", "no position"),
        ("007,2020-09-13 15:00,-68.7", "no position"),
        ("007,soon,-68.7,48.5", "no time"),
        (",2020-09-13 15:00,-68.7,48.5", "no id"),
        ("007,2020-09-13 15:00,-999,-999", "position out of range"),
        ("007,2020-09-13 15:00,0,0", "position at (0, 0)"),
        (",".join(ROWS[0]), "repeated time"),
        ("007,2020-09-13 12:30,-60,48.5", "spike"),
        ("007,2020-09-13 14:00,-60,48.5", "spike"),
        ("007,2020-09-13 11:00,-60,48.5", "spike"),
        ("lonely,2020-09-13 15:00,-68.7,48.5", "single fix"),
    ],
)
def test_each_dropped_fix_is_counted_by_its_reason(read, row, reason):
    tracks = read(PLAIN + row)
    assert tracks.dropped == {reason: 1}
    pd.testing.assert_frame_equal(tracks.fixes, EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("id,time,lon,lat\n", "no rows"),
        ("a,b\n1,2\n", "no line names the columns"),
        (PLAIN.replace("lat", "y"), "no column is named lat. The columns are: id, time, lon, y"),
        (PLAIN.replace("id,", "lat,"), "more than one column is named lat"),
        (PLAIN.replace("2020-09-13", "01/02/2020"), "day or the month"),
        ("time,lon,lat\n1,2,3\n2,2,3\n", "no known origin"),
        (PLAIN.replace("2020-09-13 ", ""), "no time: 4"),
        (PLAIN.replace(".", ","), "more values than the header"),
        (PLAIN + '007,"2020', "quote left open"),
        ("time,lon,lat\n" + "".join(f"2020-01-01 0{i}:00,{i % 2},5\n" for i in range(9)), "several drifters"),
        (bytes(range(256)) * 4, "Cannot read"),
    ],
)
def test_unusable_files_get_a_sentence(read, content, message):
    with pytest.raises(lda.InputError, match=message):
        read(content)


def test_a_file_without_ids_is_named_after_itself(read):
    assert set(read("time,lon,lat\n2020-01-01,1,2\n2020-01-02,1,2.1\n", "buoy7.csv").fixes.id) == {"buoy7"}


def test_ids_continue_across_files_unless_they_overlap(read, tmp_path):
    read(PLAIN, "a.csv")
    read(PLAIN.replace("09-13", "09-14"), "b.csv")
    read(PLAIN, "copy.csv")
    tracks = lda.read_tracks(tmp_path)
    assert (tracks.fixes.id.nunique(), len(tracks.fixes), tracks.dropped) == (2, 8, {"repeated time": 4})
    read(PLAIN.replace(",48.", ",38."), "elsewhere.csv")
    assert lda.read_tracks([tmp_path / "a.csv", tmp_path / "elsewhere.csv"]).fixes.id.nunique() == 4


def test_a_data_frame_with_an_index_and_a_zone():
    local = EXPECTED.assign(time=EXPECTED.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    pd.testing.assert_frame_equal(lda.read_tracks(local.set_index(["id", "time"])).fixes, EXPECTED)


@settings(deadline=None, derandomize=True, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(place=st.integers(0, len(PLAIN)), cut=st.integers(0, 20), junk=st.text('0123456789,;"\n -./:eZ\0é', max_size=8))
def test_damaged_text_is_read_or_refused(read, place, cut, junk):
    try:
        fixes = read(PLAIN[:place] + junk + PLAIN[place + cut :]).fixes
    except lda.InputError:
        return
    assert fixes.notna().all(axis=None)
    assert fixes.lat.between(-90, 90).all()
