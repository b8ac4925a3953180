"""Paths at the shore, and beyond the map."""

import re

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import torchlda as lda
from tests.oceans import HOUR
from tests.products.test_drifting_objects import UNIFORM, UNIFORM_FLOW
from tests.products.test_gridded_drift import DAY, START, by_hand
from torchlda.stored.trajectories import land_of, save_trajectories

pytestmark = pytest.mark.filterwarnings("ignore:.*(taken to be land|outside the map|windage twice)")
PRIOR = lda.MapPrior(UNIFORM_FLOW, lda.Slip(variance=0.0, memory=HOUR, noise=1e-6, fix=0.0))
GALE = {"leeway": 0.1, "members": 4}


def analysis_near(lon, lat, **arguments):
    """The analysis of a drifter that goes 0.05° north from a place."""
    time = pd.date_range(end=START, periods=6, freq="h")
    fixes = pd.DataFrame({"time": time, "lon": lon, "lat": lat + 0.01 * np.arange(6)})
    return lda.assimilate(lda.read_tracks(fixes), prior=PRIOR, **arguments)


def lines_of(paths):
    """Each path as a line in degrees, with longitudes from 0 to 360."""
    return shapely.linestrings(np.stack([paths.lon % 360, paths.lat], -1))


@pytest.fixture(scope="module")
def behind_a_spit():
    """A spit 2 m wide is just across the date line, and an island with a pond is south of it."""
    spit = shapely.box(180.005, 9.99, 180.00502, 10.06)
    island = shapely.box(179.985, 9.99, 179.995, 10.0) - shapely.box(179.988, 9.994, 179.99, 9.996)
    coast = shapely.MultiPolygon([spit, island])
    return analysis_near(179.999, 10.0, coast=coast), coast


@pytest.mark.parametrize(("hours", "bearing"), [(6, "W"), (-6, "E")])
def test_no_step_jumps_a_spit(behind_a_spit, hours, bearing, tmp_path):
    analysis, coast = behind_a_spit
    paths = lda.drift(analysis, 179.999, 10.03, START, hours, wind=f"10 m/s from {bearing}", **GALE)
    assert not shapely.intersects(lines_of(paths), coast).any()
    travelled = paths.isel(time=slice(None, None, np.sign(hours)))
    assert travelled.stranded.values.tolist() == [[0] + [1] * 24] * 4
    assert_allclose(travelled.lon[:, 1:], -179.995, atol=2e-5)
    assert (travelled.lat[:, 1:] == travelled.lat[:, -1]).all()

    save_trajectories(paths, tmp_path / "paths.nc")
    with xr.open_dataset(tmp_path / "paths.nc") as stored:
        is_land = shapely.contains_xy(land_of(stored), [-179.99499, 179.993, 179.999], 9.995)
    assert is_land.tolist() == [True, True, False]


def test_a_start_on_land_is_refused_with_open_water_that_will_do(behind_a_spit):
    analysis, _ = behind_a_spit
    with pytest.raises(lda.InputError, match=r"179\.991,9\.995 is on land") as refusal:
        lda.drift(analysis, 179.991, 9.995, START, 1)
    lon, lat, km = map(float, re.search(r"at (\S+),(\S+), (\S+) km", str(refusal.value)).groups())
    assert (lon, lat) == pytest.approx((179.995, 9.995), abs=1e-4)
    assert km == pytest.approx(0.44, abs=0.01)
    assert not lda.drift(analysis, lon, lat, START, 1, members=1).stranded[0, 0]


def test_a_spread_release_is_only_in_the_water(behind_a_spit):
    analysis, coast = behind_a_spit
    release = lda.Release(shapely.box(179.99, 9.997, 180.0, 10.003), position_std=200.0)
    with pytest.warns(lda.InputWarning, match="25 % of the release is on land"):
        paths = lda.drift(analysis, time=START, hours=1, release=release, members=100)
    assert not shapely.intersects(lines_of(paths), coast).any()
    inland = lda.Release(shapely.box(179.992, 9.992, 179.993, 9.993))
    with pytest.raises(lda.InputError, match=r"whole release is on land\. The nearest water"):
        lda.drift(analysis, time=START, hours=1, release=inland)


def test_the_built_in_shore_holds_far_beyond_the_map():
    """The beach of the Landes runs north at about 1.25° W, which is 60 km from this map."""
    analysis = analysis_near(-2.0, 44.4)
    with pytest.warns(lda.InputWarning, match="4 of the 4 paths go outside the map"):
        paths = lda.drift(analysis, -2.0, 44.42, START, 24, wind="15 m/s from W", **GALE)
    assert paths.stranded[:, -1].all()
    assert_allclose(paths.lon[:, -1], -1.25, atol=0.06)
    assert paths.outside.values[:, [0, -1]].tolist() == [[0, 1]] * 4

    # A start 200 m up that beach may be in the water, for all that the shoreline knows.
    lon, lat = float(paths.lon[0, -1]), float(paths.lat[0, -1])
    with pytest.warns(lda.InputWarning, match="less than the shoreline may err"):
        lda.drift(analysis, lon + 0.0025, lat, START, 1, members=1)
    with pytest.raises(lda.InputError, match="is on land"):
        lda.drift(analysis, lon + 0.02, lat, START, 1)
    for place, question in ((44.42, -2), "swapped"), ((-2, -44.42), "latitude the wrong sign"):
        with pytest.raises(lda.InputError, match=f"{question}\\? -2,44.42 is inside"):
            lda.drift(analysis, *place, START, 1)


def test_a_users_coast_holds_beyond_the_land_that_a_map_keeps(tmp_path):
    """The map keeps the islet, and the wall is 22 km further east."""
    coast = shapely.box(-30.003, 10.02, -30.002, 10.021) | shapely.box(-29.8, 9, -29.799, 11)
    analysis = analysis_near(-30.0, 10.0, coast=coast)

    def ends(source):
        return lda.drift(source, -30, 10.03, START, 6, wind="20 m/s from W", **GALE).lon[:, -1]

    assert_allclose(ends(analysis), -29.8, atol=2e-5)
    analysis.save(tmp_path / "analysis.nc")
    with pytest.warns(lda.InputWarning, match="beyond the part of your coast"):
        ends(lda.load_analysis(tmp_path / "analysis.nc"))


def test_a_map_without_a_coast_has_none_beyond_its_edge():
    inland = analysis_near(2.0, 47.0, coast="none")
    with pytest.warns(lda.InputWarning, match="The start is outside the map"):
        paths = lda.drift(inland, 2.5, 47.0, START, 1, members=2)
    assert paths.outside.all()
    assert not paths.stranded.any()


def test_a_grid_has_land_where_it_never_has_a_current():
    masked = UNIFORM.assign(u=UNIFORM.u.where(UNIFORM.x != 5.1e5))
    with pytest.warns(lda.InputWarning, match="taken to be land") as caught:
        paths = lda.drift(masked, 5e5, 0, START, 24, members=1)
    assert len(caught) == 1
    assert_allclose([paths.x[0, -1], paths.y[0, -1]], [5.05e5, 2.5e3], atol=1.5)
    assert float(paths.hours[paths.stranded[0] == 1][0]) == 14  # 5 km take 13.9 hours


def test_the_steps_converge_at_second_order_and_keep_the_whole_hours():
    rate = 4 * np.pi / DAY
    eddy = by_hand(lambda x, y: -rate * y, lambda x, y: rate * x, std=0.0)
    errors = []
    for interval in 3600.0, 1800.0:
        times = pd.date_range(START, periods=73, freq=pd.Timedelta(seconds=interval))
        sampled = eddy.assign_coords(time=times).assign_attrs(time_step_seconds=interval)
        paths = lda.drift(sampled, 5.2e5, 0, START, 15, members=1)
        assert set(range(16)) <= set(paths.hours.values)
        end = complex(paths.x[0, -1] - 5e5, paths.y[0, -1])
        errors.append(abs(end - 2e4 * np.exp(1j * rate * 15 * HOUR)))
    assert 3.5 < errors[0] / errors[1] < 8


def test_a_table_of_late_paths_is_read_as_tracks(tmp_path):
    release = lda.Release(until="2024-05-02T01:00")
    save_trajectories(
        lda.drift(UNIFORM, 5e5, 0, START, 2, members=2, release=release), tmp_path / "p.csv"
    )
    fixes = lda.read_tracks(tmp_path / "p.csv", units={"x": "m"}).fixes
    assert sorted(fixes.groupby("id", observed=True).size()) == [13, 25]
