"""Drift through grids that are made by hand, as through maps of format 1."""

from datetime import date, timedelta
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import torchlda as lda
from torchlda.cli import main
from torchlda.geo.earth import EARTH
from torchlda.products.drift.paths import destination
from torchlda.products.drift.wind.layers import WIND_MEMORY
from torchlda.stored.trajectories import save_trajectories

DAY, START = 86400.0, "2024-05-02"


def by_hand(u, v, std, length=np.inf, memory=DAY, prior=0.2):
    """Three days of hourly fields on a plain x and y, of one part."""
    axis = np.linspace(-1e5, 1e5, 21)
    x, y = np.meshgrid(axis, axis)
    fields = {"u": u(x, y), "v": v(x, y), "u_std": std + 0 * x, "v_std": std + 0 * x}
    parts = {
        "kind": 0,
        "length": length,
        "std": prior,
        "memory": memory,
        "divergent_share": 0.0,
        "frequency": 0.0,
    }
    return xr.Dataset(
        {
            name: (("time", "y", "x"), np.broadcast_to(values, (73, 21, 21)))
            for name, values in fields.items()
        }
        | {f"part_{name}": ("part", [value]) for name, value in parts.items()}
        | {"prior_std": prior, "slip_lasting_std": 0.0, "slip_noise_std": 0.0, "slip_memory": DAY},
        {"time": pd.date_range("2024-05-01", periods=73, freq="h"), "x": axis + 5e5, "y": axis},
        {"time_step_seconds": 3600.0, "origin": np.array([5e5, 0])},
    )


def wandering(std, memory, time):
    """The variance of the integral of an Ornstein-Uhlenbeck velocity (Taylor 1921)."""
    return 2 * std**2 * memory * (time - memory * -np.expm1(-time / memory))


@pytest.mark.parametrize("hours", [12, -12])
def test_a_path_goes_round_an_eddy(hours):
    rate = np.pi / DAY
    eddy = by_hand(lambda x, y: -rate * y, lambda x, y: rate * x, std=1e-9)
    x, y, radius = destination(lda.drift(eddy, 5e5 + 2e4, 0, START, hours, members=2))
    assert_allclose([x - 5e5, y, radius], [0, np.sign(hours) * 2e4, 0], atol=15)


@pytest.mark.parametrize("length", [np.inf, 1e6])
def test_the_spread_is_that_of_the_maps_own_error(length):
    paths = lda.drift(
        by_hand(lambda x, y: 0 * x, lambda x, y: 0 * x, 0.05, length),
        5e5,
        0,
        START,
        24,
        members=2000,
    )
    ends = paths.isel(time=-1)
    assert_allclose(
        [ends.x.var(), ends.y.var()], wandering(0.05, DAY, DAY), rtol=4 * (3 / 2000) ** 0.5
    )


def test_past_the_record_the_current_fades_and_the_spread_grows():
    east = by_hand(lambda x, y: 0.3 + 0 * x, lambda x, y: 0 * x, std=1e-9, memory=DAY / 2)
    paths = lda.drift(east, 5e5, 0, "2024-05-03", 48, members=1000)
    assert paths.x.sel(time="2024-05-04 00:00").std() < 1
    assert float(paths.x[:, -1].mean()) - 5e5 == pytest.approx(
        0.3 * DAY * (1 + (1 - np.exp(-2)) / 2), abs=1300
    )
    assert (
        0.6 < paths.y[:, -1].var() / wandering(0.2, DAY / 2, DAY) < 0.9
    )  # it starts from a known velocity


def test_a_parts_onset_adds_to_the_time_for_which_it_lasts():
    east = by_hand(lambda x, y: 0.1 + 0 * x, lambda x, y: 0 * x, 1e-9, memory=DAY / 8, prior=1e-9)
    smooth = east.assign(part_onset=("part", [DAY / 16]))
    assert displacement(smooth, "2024-05-04", 48) == pytest.approx(0.1 * 3 * DAY / 16, rel=0.01)


@pytest.mark.parametrize(("length", "beyond"), [(np.inf, 0.3 * DAY), (2e3, 2e3 * 2.7)])
def test_past_the_edge_the_current_lasts_as_far_as_its_eddies(length, beyond):
    east = by_hand(lambda x, y: 0.3 + 0 * x, lambda x, y: 0 * x, 1e-9, length, prior=1e-9)
    assert destination(lda.drift(east, 6e5, 0, START, 24, members=1))[0] - 6e5 == pytest.approx(
        beyond, rel=0.1
    )


def still_water():
    return by_hand(lambda x, y: 0 * x, lambda x, y: 0 * x, std=1e-9, prior=1e-9)


def displacement(currents, start, hours):
    """From the middle of the map, as `x + iy`."""
    x, y, _ = destination(lda.drift(currents, 5e5, 0, start, hours, members=1))
    return complex(x - 5e5, y)


@pytest.mark.parametrize("hours", [12, -12])
def test_a_current_that_gains_speed_evenly_is_followed_exactly(hours):
    water, gain, time = still_water(), 0.3 / DAY, 3600 * hours
    gaining = water.assign(u=water.u + xr.DataArray(gain * 3600 * np.arange(73), dims="time"))
    assert displacement(gaining, START, hours) == pytest.approx(
        gain * (DAY * time + time**2 / 2), abs=1
    )


@pytest.mark.parametrize(("start", "hours"), [("2024-05-04", 9), ("2024-05-01", -9)])
def test_past_the_record_an_oscillation_keeps_turning_its_way(start, hours):
    water, frequency = still_water(), -1e-4
    turning = water.assign(u=water.u + 0.3, part_frequency=("part", [frequency]))
    rate = 1j * frequency - np.sign(hours) / DAY
    assert displacement(turning, start, hours) == pytest.approx(
        0.3 * np.expm1(rate * 3600 * hours) / rate, rel=2e-3
    )


@pytest.mark.parametrize(
    ("start", "seconds"),
    [(START, DAY / 2), ("2024-05-04", WIND_MEMORY * -np.expm1(-DAY / 2 / WIND_MEMORY))],
)
def test_the_wind_drift_is_put_back_and_fades_past_the_record(start, seconds):
    series = {
        "x_wind_drift": ("time", np.full(73, 0.1)),
        "y_wind_drift": ("time", np.full(73, -0.2)),
    }
    windy = still_water().assign(
        **series, windage=0.02, wind_drift_std=1e-9, wind_drift_scatter=0.0
    )
    assert displacement(windy, start, 12) == pytest.approx((0.1 - 0.2j) * seconds, rel=1e-3)


@pytest.mark.parametrize("divergent", [False, True])
def test_only_divergent_errors_change_the_area_of_a_patch(divergent):
    eddies = by_hand(lambda x, y: 0 * x, lambda x, y: 0 * x, 0.05, length=2e4)
    eddies["part_divergent_share"] = "part", [float(divergent)]
    ends = lda.drift(eddies, [5e5, 5e5 + 50, 5e5], [0, 0, 50], START, 12, members=20).isel(time=-1)
    corner, first, second = (ends.x + 1j * ends.y).values.reshape(3, 20)
    growth = ((first - corner).conj() * (second - corner)).imag / 50**2 - 1
    # The strain is about 0.05 * 43200 / 2e4 = 0.1, and the bending of the sides 400 times less.
    assert growth.std() > 0.05 if divergent else abs(growth).max() < 0.005


def test_on_the_earth_a_steady_current_keeps_its_speed_across_the_date_line():
    flat = by_hand(lambda x, y: 0.3 + 0 * x, lambda x, y: 0.4 + 0 * x, std=1e-9).drop_attrs()
    earth = flat.rename(x="lon", y="lat").assign_coords(
        lon=np.linspace(179, 181, 21), lat=np.linspace(59, 61, 21)
    )
    lon, lat, _ = destination(
        lda.drift(earth.assign_attrs(time_step_seconds=3600), 179.9, 60, START, 24, members=1)
    )
    bearing, _, metres = EARTH.inv(179.9, 60, lon, lat)
    assert (lon < 0, metres, bearing) == (
        True,
        pytest.approx(0.5 * DAY, rel=1e-4),
        pytest.approx(36.87, abs=0.3),
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-5e5, 0, START, 1), "outside the map, which spans x 400000 to 600000"),
        ((5e5, 0, "2042-05-02", 1), "far outside the map's time"),
        ((5e5, 0, "soon", 1), "is not a time"),
        ((5e5, 0, START, 0), "other than zero"),
        ((5e5, 0, START, 9e5), "fewer `hours`"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(lda.InputError, match=message):
        lda.drift(by_hand(np.add, np.add, 0.1), *arguments)


def test_a_start_longer_after_the_record_than_it_lasted_is_warned_of():
    still = by_hand(lambda x, y: 0 * x, lambda x, y: 0 * x, std=0.1)
    with pytest.warns(lda.InputWarning, match="10 days from any mapped time"):
        lda.drift(still, 5e5, 0, "2024-05-14", 1, members=2)


def steady():
    return by_hand(lambda x, y: 0.1 + 0 * x, lambda x, y: 0 * x, std=0.0)


@pytest.mark.parametrize(
    ("start", "hours"),
    [
        (date(2024, 5, 2), timedelta(hours=2)),
        (np.datetime64("2024-05-02T00", "h"), np.timedelta64(120, "m")),
        (pd.Timestamp("2024-05-02 02:00+02:00"), pd.Timedelta(hours=2)),
        (steady().time[24], steady().time[26] - steady().time[24]),
        (steady().time.values[24:25], np.float32(2)),
        (cftime.DatetimeJulian(2024, 4, 19), 2),
        (cftime.DatetimeNoLeap(2024, 5, 2), 2),
    ],
)
def test_times_may_have_any_usual_type(start, hours):
    paths = lda.drift(steady(), 5e5, 0, start, hours, members=1)
    assert list(paths.time.values[[0, -1]]) == list(steady().time.values[[24, 26]])


@pytest.mark.parametrize("is_all_masked", [False, True])
def test_where_values_are_missing_the_current_has_its_prior(is_all_masked):
    currents = steady()
    is_kept = (currents.x < 5e5) | (currents.time == currents.time[0])  # or it would be land
    masked = currents.assign(u=currents.u.where(is_kept))
    if is_all_masked:
        masked = currents.where(is_kept)
    assert displacement_from(masked, 4.5e5).mean() == pytest.approx(360, abs=1)
    with pytest.warns(lda.InputWarning, match="values are missing"):
        moved = displacement_from(masked, 5.5e5)
    std = np.sqrt(wandering(0.2, DAY, 3600))
    assert moved.mean() == pytest.approx(0, abs=4 * std / np.sqrt(len(moved)))
    assert moved.std() == pytest.approx(std, rel=4 / np.sqrt(2 * len(moved)))


def test_the_command_draws_a_drift_through_a_masked_map(tmp_path, capsys):
    currents = lda.open_map(Path(__file__).parents[1] / "stored/map-2.nc")
    currents.where(currents.lon < 0.04).to_netcdf(tmp_path / "masked.nc")
    start = ["--from", "0.03,0.5", "--at", "2024-05-01T02:00", "--hours", "3", "--members", "4"]
    assert main(["drift", str(tmp_path / "masked.nc"), *start, "--out", f"{tmp_path}/p.csv"]) == 0
    assert "taken to be land" in capsys.readouterr().err
    assert (tmp_path / "p.png").exists()


def displacement_from(currents, x):
    return lda.drift(currents, x, 0, START, 1, members=400).x.values[:, -1] - x


@pytest.mark.parametrize(("hours", "members"), [(1, 2_000_000), (999_999, 1), (90_000, 10_000)])
def test_a_drift_that_is_too_large_is_refused(monkeypatch, hours, members):
    monkeypatch.setenv("TORCHLDA_MEMORY_LIMIT", "2")
    with pytest.raises(lda.InputError, match=r"the limit is .* fewer `hours`"):
        lda.drift(steady(), 5e5, 0, START, hours, members=members)


@pytest.mark.parametrize("name", ["paths.csv", "paths.TSV"])
def test_paths_are_written_as_the_table_that_their_name_asks_for(tmp_path, name):
    paths = lda.drift(steady(), 5e5, 0, START, 2, members=3)
    save_trajectories(paths, tmp_path / name)
    table = pd.read_csv(tmp_path / name, sep="," if name.endswith("csv") else "\t")
    assert_allclose(table.pivot(index="id", columns="time", values="x"), paths.x)
    assert table.time.iloc[-1] == "2024-05-02T02:00:00.000Z"
    with pytest.raises(lda.InputError, match=r"not \.gpx"):
        save_trajectories(paths, tmp_path / "paths.gpx")
