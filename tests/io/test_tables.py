import gzip
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet
import pyproj
import pytest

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
    def read(content, name="tracks.csv", **hints):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return lda.read_tracks(tmp_path / name, **hints)

    return read


def timed(header, layout, hours=0):
    """Return the same table, with its times in another `layout` and `hours` ahead."""
    times = (EXPECTED.time + pd.Timedelta(hours=hours)).dt.strftime(layout)
    return f"id,{header},lon,lat\n" + "".join(
        f"{i},{t},{x},{y}\n" for (i, _, x, y), t in zip(ROWS, times, strict=True)
    )


def in_parts(header, layout, size):
    """Return the same table, with each position split into 68°W or 48°N and the rest.

    The rest is in parts of which `size` make a degree.
    """
    places = (layout.format(size * (-float(x) - 68), size * (float(y) - 48)) for *_, x, y in ROWS)
    return f"id,time,{header}\n" + "".join(
        f"{r[0]},{r[1]},{place}\n" for r, place in zip(ROWS, places, strict=True)
    )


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
    "legend": "% Column 1: drifter ID string\n% Column 2: date (yyyy-mm-dd)\n"
    + "% Column 3: time (HH:MM)\n"
    + "% Column 4: longitude (decimal degrees)\n% Column 5: latitude (decimal degrees)\n"
    + "".join(" ".join(row) + " 0.3\n" for row in ROWS),
    "legend and header": "Column 1: id\nColumn 2: time\nColumn 3: longitude\nColumn 4: latitude\n"
    + PLAIN,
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
    "epoch": "id,time,lon,lat\n"
    + "".join(f"{i},{pd.Timestamp(t).timestamp():.0f},{x},{y}\n" for i, t, x, y in ROWS),
    "0 to 360": "id,time,lon,lat\n"
    + "".join(f"{i},{t},{float(x) + 360},{y}\n" for i, t, x, y in ROWS),
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "spaces": PLAIN.replace(",", "   "),
    "quotes": "".join('"' + '" , "'.join(line.split(",")) + '"\n' for line in PLAIN.splitlines()),
    "comments": "# made in 2020, by 2 people\n#" + PLAIN + "# 4 rows\n",
    "totals": PLAIN + "Total,,-274.52,193.52\n",
    "joined in another order": "".join(PLAIN.splitlines(True)[:3])
    + "\ufefflat,lon,time,id\n"
    + "".join(",".join(row[::-1]) + "\n" for row in ROWS[2:]),
    "last column left out": PLAIN.replace("lat\n", "lat,note\n"),
    "row numbers called id": "id,buoy,time,lon,lat\n"
    + "".join(f"{n},{','.join(r)}\n" for n, r in enumerate(ROWS)),
    "ids through floats": PLAIN.replace("123,", "123.0,"),
    "accountants' minus": PLAIN.replace("-68.75", "(68.75)")
    .replace("-68.76", "68.76-")
    .replace("-68.5", "−68.5"),
    "minutes": PLAIN.replace("-68.75", "68°45'W").replace("48.25", "N 48 15 00"),
    "degrees west": PLAIN.replace("lon", "lon (°W)").replace("-68", "68"),
    "hemisphere column": PLAIN.replace("lon", "E/W,lon").replace("-68", "W,68"),
    "hemisphere in words": PLAIN.replace("lon", "Lon Hemi,lon").replace("-68", "Ｗest.,68"),
    "velocities called EW": PLAIN.replace("lon", "EW,lon").replace("-68", "0.2,-68"),
    "west in the name": PLAIN.replace("lon,lat", "LonW,LatN").replace("-68", "68"),
    "west first": PLAIN.replace("lon", "West longitude").replace("-68", "68"),
    "columns of minutes": in_parts("lon_deg,lon_min,lat_min,lat_deg", "-68,{0:.1f},{1:.1f},48", 60),
    "columns of seconds": in_parts(
        "LonDeg,LonSec,LatDeg,LatSec,EW", "68,{0:.0f},48,{1:.0f},W", 3600
    ),
    "Spotter's card": in_parts(
        "long(deg),long(min*1e5),lat(deg),lat(min*1e5)", "-68,-{0:.0f},48,{1:.0f}", 6e6
    ),
    "a least latitude": PLAIN.replace("lon", "lat_min,lon").replace("-68", "48,-68"),
    "column of AM or PM": timed("date,time,AM/PM", "%Y-%m-%d,%I:%M,%p"),
    "AM or PM beside a date and time": timed("time,ampm", "%Y-%m-%d %I:%M:%S,%p"),
    "AM or PM beside the hour": timed("year,month,day,hour,AM/PM", "%Y,%m,%d,%I,%p"),
    "MM and mm": timed("YYYY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M"),
    "twelve hours": timed("time", "%b %d %Y %I:%M %p"),
    "ctime": timed("time", "%a %b %d %H:%M:%S %Y"),
    "French": timed("time", "%d sept. %Y %Hh%M"),
    "zone by name": timed("time", "%Y-%m-%d %H:%M CEST", 2),
    "zone after GMT": timed("time", "%d.%m.%Y %H:%M GMT-3", -3),
    "zone in the header": timed("time (UTC+2)", "%Y-%m-%d %H:%M", 2),
    "region in the header": timed("date,time (America/Halifax)", "%Y-%m-%d,%H:%M", -3),
    "local beside UTC": timed("time (local),time_utc", "2020-09-13 08:00,%Y-%m-%d %H:%M"),
    "zone in a column": timed("time,timezone", "%Y-%m-%d %H:%M,CET", 1),
    "compact": timed("time", "%Y%m%d_%H%M%S"),
    "digits": timed("time", "%Y%m%d%H%M"),
    "date and digits": timed("date,time", "%Y%m%d,%H%M"),
    "date and hour": timed("date,hour", "%Y-%m-%d,%H"),
    "parts": timed("year,month,day,hour,minute", "%Y,%m,%d,%H,%M"),
    "day of the year": timed("Year,DOY,Hour", "%y,%j,%H"),
    "origin in the units row": timed("time", "%H").replace(
        "lat\n", "lat\n,hours since 2020-09-13,deg,deg\n"
    ),
    "hemispheres": "id,time,lon,lat\n"
    + "".join(f"{i},{t},{x[1:]}°W,{y} N\n" for i, t, x, y in ROWS),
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
    tracks = read(PLAIN + row + "\n")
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
        (PLAIN.replace("2020-09-13", "01/02/2020"), "day or the month.*`dates='dmy'`"),
        ("time,lon,lat\n1,2,3\n2,2,3\n", "no known origin"),
        (PLAIN.replace("2020-09-13 ", ""), "no time: 4"),
        (PLAIN.replace(".", ","), "more values than the header"),
        (PLAIN + '007,"2020', "quote left open"),
        (
            "time,lon,lat\n" + "".join(f"2020-01-01 0{i}:00,{i % 2},5\n" for i in range(9)),
            "several drifters",
        ),
        (bytes(range(256)) * 4, "not a text table"),
        (b"PK\x03\x04" + bytes(40), "a spreadsheet"),
        ("<html><body>404", "a web page"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:60], "cut short"),
        (b"PAR1" + bytes(40), "cannot be read as Parquet"),
        (timed("date,time", "%Y-%m-%d,46800"), "`units={'time': 'seconds'}`"),
        (PLAIN.replace(":00,", ":00 CST,"), "zone 'CST' is not clear"),
        (PLAIN.replace("time", "Time (SGT)"), "zone 'SGT' is not clear.*`units={'time'"),
        (timed("time,timezone", "%Y-%m-%d %H:%M,NDT"), "zone 'NDT' is not clear"),
        (
            PLAIN.replace("lon", "EW,lon").replace("-68", "O,68"),
            "hemisphere 'O', under EW, is not clear",
        ),
        (PLAIN.replace("lon,lat", "x,y"), "no units. Give `units={'x': 'm'}`.*`crs="),
        ("time,lon,lat\n30087.5,2,3\n30087.6,2,3\n", "days since 1899-12-30"),
    ],
)
def test_unusable_files_get_a_sentence(read, content, message):
    with pytest.raises(lda.InputError, match=message):
        read(content)


def test_an_id_may_start_as_a_comment_does(read):
    assert read(PLAIN.replace("007", "#7")).fixes.id.tolist()[:2] == ["#7", "#7"]


def test_a_file_without_ids_is_named_after_itself(read):
    assert set(read("time,lon,lat\n2020-01-01,1,2\n2020-01-02,1,2.1\n", "buoy7.csv").fixes.id) == {
        "buoy7"
    }


def test_ids_continue_across_files_unless_they_overlap(read, tmp_path):
    read(PLAIN, "a.csv")
    read(PLAIN.replace("09-13", "09-14"), "b.csv")
    read(PLAIN, "copy.csv")
    tracks = lda.read_tracks(tmp_path)
    assert (tracks.fixes.id.nunique(), len(tracks.fixes), tracks.dropped) == (
        2,
        8,
        {"repeated time": 4},
    )
    read(PLAIN.replace(",48.", ",38."), "elsewhere.csv")
    assert lda.read_tracks([tmp_path / "a.csv", tmp_path / "elsewhere.csv"]).fixes.id.nunique() == 4


def test_a_data_frame_with_an_index_and_a_zone():
    local = EXPECTED.assign(time=EXPECTED.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    pd.testing.assert_frame_equal(lda.read_tracks(local.set_index(["id", "time"])).fixes, EXPECTED)


@pytest.mark.parametrize(
    ("content", "hints"),
    [
        (
            PLAIN.replace("id,time,lon,lat", "a,b (UTC),c,d"),
            {"columns": {"id": "A", "time": "b", "lon": "c", "lat": "d"}},
        ),
        (PLAIN.partition("\n")[2], {"columns": {"id": "1", "time": "2", "lon": "3", "lat": "4"}}),
        (PLAIN.replace("lon,lat", "x,y"), {"units": {"x": "degrees"}}),
        (timed("time", "%Y-%m-%d %H:%M", 2), {"units": {"time": "Europe/Oslo"}}),
        (timed("time", "%H"), {"units": {"time": "hours since 2020-09-13"}}),
        (timed("time", "%y/%m/%d %H:%M"), {"dates": "ymd"}),
    ],
)
def test_hints_settle_what_a_file_does_not_say(read, content, hints):
    pd.testing.assert_frame_equal(read(content, **hints).fixes, EXPECTED)


@pytest.mark.parametrize(("order", "month"), [("dmy", 2), ("mdy", 1)])
def test_the_order_of_dates_is_obeyed(read, order, month):
    assert set(
        read(PLAIN.replace("2020-09-13", "01/02/2020"), dates=order).fixes.time.dt.month
    ) == {month}


def test_a_last_number_that_was_cut_is_not_trusted(read):
    whole = "time,lon,lat\n" + "".join(
        f"2020-01-01 {hour}:00,5.0000,60.{4400 + 9 * hour}\n" for hour in range(10, 22)
    )
    assert read(whole[:-1]).dropped == {}
    with pytest.warns(lda.InputWarning, match="cut short"):
        assert read(whole[:-3]).dropped == {"no position": 1}
    with pytest.warns(lda.InputWarning, match="cut short"):
        assert read("\n".join(whole.splitlines()[:5])[:-4]).dropped == {"no position": 1}


@pytest.mark.parametrize(("separator", "quoting"), [(",", 0), (";", 1), (" ", 0)])
def test_a_long_table_reads_the_same_in_blocks(read, monkeypatch, separator, quoting):
    times = pd.date_range("2020", periods=900, freq="h").strftime("%Y-%m-%dT%H:%M")
    table = pd.DataFrame(
        {"id": "a", "time": times, "lon": np.arange(900) / 64, "lat": 5.0, "note": "-"}
    )
    table.loc[[98, 420], "note"] = f"two\nlines{separator}2{separator}3{separator}4{separator}5"
    lines = table.to_csv(sep=separator, quoting=quoting, index=False).splitlines(True)
    lines.insert(250, lines[0])  # a repeated header
    lines.insert(550, separator * 4 + "\n")  # an empty row
    monkeypatch.setattr("torchlda.io.parsing.tables.rows.CELLS_PER_BLOCK", 1)
    tracks = read("".join(lines))
    assert (tracks.dropped, set(tracks.fixes.id), tracks.fixes.lon.tolist()) == (
        {},
        {"a"},
        table.lon.tolist(),
    )


def test_a_rare_garbled_row_is_counted(read):
    with pytest.warns(lda.InputWarning, match="more values"):
        tracks = read(PLAIN * 3 + "007,2020-09-13 15:00,-68,007,2020-09-13 16:00,-68.7,48.5\n")
    assert tracks.dropped == {"no position": 1, "repeated time": 8}


def test_rows_of_one_drifter_dealt_between_files_are_joined():
    track = pd.DataFrame(
        {"id": "a", "time": pd.date_range("2020", periods=12, freq="h"), "lat": 5.0}
    )
    track["lon"] = 0.01 * np.arange(12)
    assert len(lda.read_tracks([track[::2], track[1::2]]).fixes.query("id == 'a'")) == 12
    assert lda.read_tracks([track[::2], track[1::2].assign(lat=5.1)]).fixes.id.nunique() == 2


def test_a_folders_other_files_are_passed_over(read, tmp_path):
    read(PLAIN)
    (tmp_path / "README.txt").write_text("Drifters from the cruise.")
    with pytest.warns(lda.InputWarning, match="README.txt"):
        pd.testing.assert_frame_equal(lda.read_tracks(tmp_path).fixes, EXPECTED)


def test_a_folder_of_notes_points_to_the_tracks_below(read, tmp_path):
    (tmp_path / "cruise").mkdir()
    read(PLAIN, "cruise/tracks.csv")
    (tmp_path / "notes.csv").write_text("name,notes\n007,lost\n")
    with pytest.raises(lda.InputError, match=r"for the tracks in .*cruise, name it"):
        lda.read_tracks(tmp_path)


def test_parquet_keeps_long_ids_beside_missing_ones(tmp_path, monkeypatch):
    ids = pd.array([None, None, 300434066157890123, 300434066157890123], "Int64")
    path = tmp_path / "tracks.parquet"
    EXPECTED.assign(id=ids).to_parquet(path)
    pd.testing.assert_frame_equal(lda.read_tracks(path).fixes, EXPECTED[2:].reset_index(drop=True))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(lda.InputError, match="pip install pyarrow"):
        lda.read_tracks(path)


def test_parquet_with_damaged_notes_from_pandas(tmp_path):
    table = pyarrow.Table.from_pandas(EXPECTED.drop(columns="segment"))
    damaged = table.replace_schema_metadata({"pandas": '{"columns": [{'})
    path = tmp_path / "a.pq"
    pyarrow.parquet.write_table(damaged, path)
    pd.testing.assert_frame_equal(lda.read_tracks(path).fixes, EXPECTED)


def test_a_repeated_column_must_repeat_its_values():
    table = EXPECTED.drop(columns="segment")
    pd.testing.assert_frame_equal(
        lda.read_tracks(pd.concat([table, table.lon], axis=1)).fixes, EXPECTED
    )
    with pytest.raises(lda.InputError, match="more than one column is named lon"):
        lda.read_tracks(pd.concat([table, table.lon + 1], axis=1))


def test_the_global_drifter_programs_table(read):
    lost = {"007": "", "300434066157890123": "2020-09-13T14:30:00Z"}
    rows = [
        f"{i},{t},{y},{x},0.1,NaN,9,{lost[i]}\n"
        for i, t, x, y in [*ROWS, (ROWS[3][0], "2020-09-13 15:00", -68.52, 48.27)]
    ]
    header = "ID,time,latitude,longitude,ve,vn,sst,drogue_lost_date\n"
    header += ",UTC,degrees_north,degrees_east,m s-1,m s-1,K,UTC\n"
    tracks = read(header + "".join(rows))
    pd.testing.assert_frame_equal(tracks.fixes, EXPECTED)
    assert tracks.dropped == {"drogue lost": 1}


def test_an_arctic_buoys_fixes_have_their_own_day(read):
    tracks = read(
        "BuoyID,Year,Hour,Min,DOY,POS_DOY,Lat,Lon,iWindE_0Layer,iWindN_0Layer\n"
        "1,2024,0,0,1.0,365.75,82,179.9,2,3\n1,2024,6,0,1.25,1.25,82,-179.9,-999,-999\n"
        "1,2024,12,0,1.5,1.25,82,-179.9,-999,-999\n1,2024,18,0,1.75,1.75,-999,-999,1,1\n"
    )
    assert tracks.fixes.time.astype(str).tolist() == ["2023-12-31 18:00:00", "2024-01-01 06:00:00"]
    np.testing.assert_equal(tracks.fixes.v_wind.to_numpy(), [3, np.nan])
    assert (tracks.ice, tracks.dropped) == (True, {"position out of range": 1, "repeated time": 1})


@pytest.mark.parametrize(
    ("header", "values", "expected"),
    [
        ("u,v,zeta,area_km2", "1,2,3,4", {}),
        ("u,v,u_wind (knots),v_wind (knots)", "1,2,36,0", {"u_wind": 18.52, "v_wind": 0}),
        ("Wind Speed (m/s),Wind Direction (deg)", "5,270", {"u_wind": 5, "v_wind": 0}),
        ("wind_speed,wind_to_direction", "5,180", {"u_wind": 0, "v_wind": -5}),
        (
            "floe_id,area,zeta,area_km2",
            "f,50,-8.64,3.14159265",
            {"rotation": -1e-4, "radius": 1000},
        ),
        ("floe_id,area", "f,50", {}),
        ("location_class", "2", {"error": 500}),
        ("position_error_km", "0.2", {"error": 200}),
        ("error", "17", {}),
    ],
)
def test_measurements_come_in_si_units_or_not_at_all(read, header, values, expected):
    tracks = read(f"time,lon,lat,{header}\n2020-01-01,1,2,{values}\n2020-01-02,1,2.1,{values}\n")
    assert tracks.fixes.iloc[0, 5:].to_dict() == pytest.approx(expected, abs=1e-6)
    assert tracks.ice == ("floe" in header)


def test_a_plane_keeps_its_distances_and_claims_no_latitude(read):
    tracks = read("time (h),x_km,y_km\n0,9,20\n1,10,21\n2,11,22\n3,-999,-999\n")
    x, y = pyproj.Proj(proj="merc", ellps="WGS84")(tracks.fixes.lon, tracks.fixes.lat)
    np.testing.assert_allclose([x, y], [[-1000, 0, 1000]] * 2, atol=1e-6)
    summary = tracks.summary()
    assert (tracks.origin, tracks.dropped) == ((10_000, 21_000), {"no position": 1})
    expected = {"lat_min": None, "x_min": 9000, "y_max": 22_000, "end": "1970-01-01T02:00:00Z"}
    assert {key: summary[key] for key in expected} == expected


def test_a_projection_gives_true_positions(read):
    x, y = pyproj.Proj("EPSG:32619")(EXPECTED.lon, EXPECTED.lat)
    table = EXPECTED[["id", "time"]].assign(x_km=np.divide(x, 1e3), y_km=np.divide(y, 1e3))
    pd.testing.assert_frame_equal(
        read(table.to_csv(), crs="EPSG:32619").fixes, EXPECTED, atol=1e-9, rtol=0
    )


def test_the_global_drifter_programs_table_without_names(read):
    rows = [(2, 29.5, 0.274, 270.848), (2, 29.75, 999.999, 999.999), (3, 1.0, -0.316, 270.837)]
    rest = "   25.473   999.999   -21.118   999.999  0.56412E-04  0.67021E-04  0.10000E+04"
    text = "".join(
        f"  300234063544620 {m:4} {d:7.3f} 2016 {lat:9.3f} {lon:9.3f}{rest}\n"
        for m, d, lat, lon in rows
    )
    tracks = read(gzip.compress(text.encode()), "buoydata_1_5000.dat.gz")
    assert tracks.fixes.id.tolist() == ["300234063544620"] * 2
    assert tracks.fixes.time.tolist() == [
        pd.Timestamp("2016-02-29 12:00"),
        pd.Timestamp("2016-03-01"),
    ]
    np.testing.assert_allclose(tracks.fixes[["lon", "lat"]], [[-89.152, 0.274], [-89.163, -0.316]])
    assert sum(tracks.dropped.values()) == 1


def test_numbered_columns_under_comments_that_hold_numbers(read):
    text = "% 4 fixes, of 2 drifters, 1 a row, in 2020, as CSV\n" + PLAIN.partition("\n")[
        2
    ].replace(",", ";")
    found = read(
        text.replace("CSV", "CSV; 1; 2; 3; 4; 5"),
        columns={"id": "1", "time": "2", "lon": "3", "lat": "4"},
    )
    assert found.dropped == {}
    pd.testing.assert_frame_equal(found.fixes, read(PLAIN).fixes)
