"""Winds that are stated in words or in a table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from torchlda.core.errors import InputError, InputWarning
from torchlda.io.wind_series import constant_wind, wind_table

pytestmark = pytest.mark.filterwarnings("error::torchlda.InputWarning")
KNOT = 1852 / 3600
DATES = pd.to_datetime(["2024-05-01 00:00", "2024-05-01 06:00"])
WESTERLY_THEN_NORTHERLY = np.array([10, -20j])


def table_in(folder, text):
    (folder / "wind.csv").write_text(text)
    return wind_table(folder / "wind.csv")


@pytest.mark.parametrize(
    ("words", "wind"),
    [
        ("10 m/s from 270", 10),
        ("10kn from N", -10j * KNOT),
        ("36 km/h toward 180°", -10j),
        ("2 m s-1 to NE", (1 + 1j) * 2**0.5),
    ],
)
def test_a_constant_points_to_where_the_air_goes(words, wind):
    assert constant_wind(words) == pytest.approx(wind)


@pytest.mark.parametrize("words", ["10 from 270", "10 m/s 270", "10,270"])
def test_a_constant_needs_its_unit_and_its_sense(words):
    assert constant_wind(words) is None


@pytest.mark.parametrize("words", ["10 m/s from 400", "10 m/s from NS", "10 Bft from W"])
def test_an_impossible_constant_is_refused(words):
    with pytest.raises(InputError):
        constant_wind(words)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("time,u,v\n2024-05-01T06:00,0,-20\n2024-05-01T00:00,10,0\n", 1),
        ("time,speed (knots),from\n2024-05-01T02:00+02:00,10,270\n2024-05-01T06:00Z,20,N\n", KNOT),
        ("date;hour;wind_speed (m/s);toward\n2024-05-01;0;10,0;90\n2024-05-01;6;20,0;180\n", 1),
        ("time,u10,v10\nUTC,kt,kt\n2024-05-01 00:00,10,0\n2024-05-01 06:00,0,-20\n", KNOT),
    ],
)
def test_a_table_is_read_in_each_convention(tmp_path, text, unit):
    wind = table_in(tmp_path, text)
    assert list(wind.index) == list(DATES)
    assert_allclose(wind, unit * WESTERLY_THEN_NORTHERLY, atol=1e-9)


def test_a_data_frame_and_a_grid_of_one_point_are_tables(tmp_path):
    u, v = WESTERLY_THEN_NORTHERLY.real, WESTERLY_THEN_NORTHERLY.imag
    assert_allclose(wind_table(pd.DataFrame({"u": u, "v": v}, DATES)), u + 1j * v)
    axes = {"time": DATES, "lat": [50.0], "lon": [0.0]}
    fields = {"u10": u, "v10": v}
    point = {name: (list(axes), x[:, None, None], {"units": "knots"}) for name, x in fields.items()}
    xr.Dataset(point, axes).to_netcdf(tmp_path / "point.nc")
    wind = wind_table(tmp_path / "point.nc")
    assert list(wind.index) == list(DATES)
    assert_allclose(wind, KNOT * (u + 1j * v))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,speed,from\n2024-05-01,1,2\n2024-05-02,1,2\n", "has no unit"),
        ("time,speed (Bft),from\n2024-05-01,1,2\n2024-05-02,1,2\n", "not a unit of speed"),
        ("time,speed (m/s)\n2024-05-01,1\n2024-05-02,1\n", "either u and v"),
        ("time,u,v\n2024-05-01,1,2\n", "fewer than two times"),
        ("time,u,v\n2024-05-01,1,2\n2024-05-01,5,2\n2024-05-02,1,2\n", "two winds at 2024-05-01"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        table_in(tmp_path, text)


def test_a_bare_direction_and_a_missing_row_are_warned_of(tmp_path):
    rows = "2024-05-01 00:00,10,270\n2024-05-01 03:00,-999,0\n2024-05-01 06:00,20,0\n"
    with pytest.warns(InputWarning) as caught:
        wind = table_in(tmp_path, "time,wind speed (m/s),wind direction\n" + rows)
    assert_allclose(wind, WESTERLY_THEN_NORTHERLY, atol=1e-9)
    assert "comes from" in str(caught[0].message)
    assert "in 1 row." in str(caught[1].message)


@pytest.mark.parametrize("row", ["0,calm", "0,VRB", "0,", "0,999", "Calm,", ",CALM", "3,VRB"])
def test_a_wind_without_a_direction_is_zero(tmp_path, recwarn, row):
    rows = f"2024-05-01 00:00,10,W\n2024-05-01 03:00,{row}\n2024-05-01 06:00,20,0\n"
    wind = table_in(tmp_path, "time,speed (m/s),from\n" + rows)
    assert_allclose(wind, [10, 0, -20j], atol=1e-9)
    assert len(recwarn) == (row == "3,VRB")


@pytest.mark.parametrize(
    ("columns", "wind"),
    [
        ({"speed (m/s)": 10, "direction (to)": 90}, 10),
        ({"speed (m/s)": 10, "wind direction (degrees toward)": 90}, 10),
        ({"speed (m/s)": 10, "wind_from_direction (degrees relative to north)": 90}, -10),
        ({"u": 0.1, "v": 0.2, "wind_speed (m/s)": 10, "wind_from": 270}, 10),
    ],
)
def test_what_the_names_say_of_the_wind_is_heeded(tmp_path, columns, wind):
    text = pd.DataFrame({"time": DATES, **columns}).to_csv(index=False)
    assert_allclose(table_in(tmp_path, text), wind, atol=1e-9)


def test_a_standard_name_gives_the_sense_of_a_bearing():
    speed = "time", [10.0, 20.0], {"standard_name": "wind_speed", "units": "m s-1"}
    bearing = "time", [90.0, 180.0], {"standard_name": "wind_to_direction", "units": "degree"}
    station = xr.Dataset({"ff": speed, "wdir": bearing}, {"time": DATES})
    assert_allclose(wind_table(station), WESTERLY_THEN_NORTHERLY, atol=1e-9)
