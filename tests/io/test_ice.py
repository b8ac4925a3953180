"""Reading winds and outlines."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from torch.testing import assert_close

import torchlda as lda

KM_PER_DAY = 86.4  # in one m/s


def era5(west=-142.0):
    """Return a wind with a mean, a trend and waves, on ERA5's axes, along which latitude falls."""
    x = xr.DataArray(np.linspace(0, 1, 25), dims="longitude")
    y = xr.DataArray(np.linspace(1, 0, 13), dims="latitude")
    time = xr.DataArray(np.arange(3.0), dims="valid_time")
    u = time + 2 * np.sin(2 * np.pi * x) + 3 * (y - 0.5)
    v = -4 + 0 * time + 5 * (x - 0.5) + np.sin(2 * np.pi * y)
    axes = {"longitude": west + 6 * x, "latitude": 70 + 3 * y}
    dates = pd.date_range("2020-06-01", periods=3, freq="6h")
    return xr.Dataset({"u10": u, "v10": v}, axes | {"valid_time": dates})


@pytest.mark.parametrize(
    "saved",
    [
        era5(),
        era5(218.0).rename(valid_time="time").transpose("latitude", "longitude", "time"),
        era5(-3.0)
        .assign_coords(longitude=lambda x: x.longitude % 360)
        .sortby("longitude")
        .expand_dims("number"),
        xr.concat(
            [era5().isel(valid_time=[0, 1]), era5().isel(valid_time=[2])], "expver", join="outer"
        ),
    ],
    ids=["plain", "0 to 360", "Greenwich", "two releases"],
)
def test_era5_gives_its_mean_and_waves_without_the_trends(tmp_path, saved):
    saved.to_netcdf(tmp_path / "wind.nc")
    wind = lda.read_wind(tmp_path / "wind.nc")
    points = torch.tensor([[0.0, 0], [50, 0], [0, 150]])
    found = wind.velocity(wind.series[2], points) / KM_PER_DAY
    assert_close(found, torch.tensor([[2.0, -4], [4, -4], [2, -5]]))
    assert (wind.interval, wind.duration) == (0.25, 0.5)


def test_a_table_is_sorted_converted_and_filled(tmp_path):
    rows = [
        "time;u;v;u_wind (km/h);v_wind (km/h)",
        "2020-01-01 04:00;9;9;18,0;0",
        "2020-01-01 00:00;9;9;3,6;-3,6",
        "2020-01-01 01:00;9;9;7,2;0",
        "2020-01-01 02:00;9;9;10,8;0",
        "2020-01-01 03:00;9;9;-9999;0",
    ]
    (tmp_path / "wind.csv").write_text("\n".join(rows))
    with pytest.warns(lda.InputWarning, match="1 rows or fields lack a date or a wind"):
        series = lda.read_wind(tmp_path / "wind.csv").series.real / KM_PER_DAY
    assert_close(
        series[:, :3], torch.tensor([[1.0, -1, 0], [2, 0, 0], [3, 0, 0], [4, 0, 0], [5, 0, 0]])
    )
    assert len(lda.read_wind(tmp_path / "wind.csv", end="2020-01-01T02:00+01:00").series) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,speed\n2020-01-01,3", "no column is named u_wind"),
        ("time,u,v,u_wind\n2020-01-01,0,0,3", "nothing is named v_wind"),
        ("time,u10,v10\n2020-01-01,1,1", "fewer than two times"),
        (
            "time,u10,v10\n" + "\n".join(f"2020-01-0{day},1,1" for day in "1239"),
            "no wind for 6 days after 2020-01-03",
        ),
    ],
)
def test_an_unusable_wind_is_refused(tmp_path, text, message):
    (tmp_path / "wind.csv").write_text(text)
    with pytest.raises(lda.InputError, match=f"wind.csv: .*{message}"):
        lda.read_wind(tmp_path / "wind.csv")


def test_outlines_keep_their_order_and_units(tmp_path):
    (tmp_path / "floes.csv").write_text(
        "floe,x,y (km)\nb,0,0\nb,2000,0\nb,0,3\na,0,0\na,0,1\na,1000,0\na,0,0\n"
    )
    assert lda.Floes(lda.read_outlines(tmp_path / "floes.csv")).area.tolist() == [3, 0.5]
    (tmp_path / "floes.csv").write_text("floe,x,y\na,0,0\na,,1\na,1,0\n")
    with pytest.raises(lda.InputError, match="vertex 2"):
        lda.read_outlines(tmp_path / "floes.csv")


@pytest.mark.parametrize("x", ["1,234.5", "1.234,5", "1 234,5", "1'234.5", "1.2345E3"])
def test_outlines_may_group_their_thousands(tmp_path, x):
    (tmp_path / "floes.csv").write_text(f"x;y\n0;0\n{x};0\n0;1\n")
    assert lda.read_outlines(tmp_path / "floes.csv")[0][1, 0] == pytest.approx(1.2345)


def test_a_comma_that_could_mean_either_is_refused(tmp_path):
    (tmp_path / "floes.csv").write_text("x;y\n0;0\n1,234;0\n0;1\n")
    with pytest.raises(lda.InputError, match="decimals or thousands"):
        lda.read_outlines(tmp_path / "floes.csv")


def test_observed_floes_and_winds(shared_data):
    shapes = lda.read_outlines(shared_data / "floes" / "floe_outlines.csv")
    assert len(shapes) == pd.read_csv(shared_data / "floes" / "floe_outlines.csv").floe.nunique()
    files = sorted((shared_data / "floes" / "era5_hourly").glob("*.csv"))
    winds = torch.cat([lda.read_wind(file, end="2020-09-23").series[:, :2].real for file in files])
    built_in = lda.StochasticWind().prior(torch.tensor(0.0))
    assert_close(winds.std(0), (built_in.variance[:2] / 2).sqrt(), rtol=0.05, atol=0)
    assert_close(winds.mean(0), built_in.mean[:2].real, rtol=0, atol=0.2 * KM_PER_DAY)
    ice = lda.SeaIce(
        lda.QuasiGeostrophicFlow(16, spin_up=0),
        lda.read_wind(files[0]),
        lda.Floes.random(40, shapes=shapes),
    )
    measured = lda.measure(ice, lda.Fixes(0.3), [0.5], generator=torch.Generator())
    assert measured.states.isfinite().all()
