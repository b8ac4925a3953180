"""Leeway, the wind, releases and drifters that are continued, against their closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import torchlda as lda
from tests.analysis import test_filtered_instruments as instruments
from tests.oceans import HOUR, SLIP, WAVES, dense_errors
from tests.products.test_gridded_drift import DAY, START, by_hand, wandering
from torchlda.cli.drift_flags import drift_arguments, drift_inputs
from torchlda.cli.parser import parse
from torchlda.geo.earth import EARTH
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.wind import WindDrift
from torchlda.products.drift.objects.leeway import CLASSES
from torchlda.products.drift.wind.weather import ERROR_MEMORY

pytestmark = pytest.mark.filterwarnings("ignore:.*(counts their windage twice|outside the map)")
CURRENT = 0.1 + 0.05j
UNIFORM = by_hand(lambda x, y: 0.1 + 0 * x, lambda x, y: 0.05 + 0 * x, std=0.0)
UNIFORM_FLOW = MultiscaleKernel([WAVES.take(slice(1, 2))])
HOURS = pd.date_range("2024-05-01", periods=9, freq="h")


def exact(source):
    return lda.ForecastWind(source, error=0.0, growth=0.0)


def places(paths):
    return (paths.x + 1j * paths.y).values


def through_water(hours, members=2, **arguments):
    """Each path's mean velocity relative to the uniform current."""
    track = places(lda.drift(UNIFORM, 5e5, 0, START, hours, members=members, **arguments))
    return (track[:, -1] - track[:, 0]) / abs(HOUR * hours) - CURRENT


def assert_normal(values, mean, std):
    """Check the mean and the standard deviation to four standard errors."""
    assert values.mean() == pytest.approx(mean, abs=4 * std / len(values) ** 0.5)
    assert values.std() == pytest.approx(std, rel=4 / (2 * len(values)) ** 0.5)


@pytest.mark.parametrize("hours", [12, -12])
def test_leeway_has_its_closed_form_on_each_side_of_the_wind(hours):
    leeway = lda.Leeway((0.03, 0.02, 0), (0.01, -0.03, 0), left=(0.005, 0.01, 0), jibing=0)
    found = through_water(hours, leeway=leeway, wind=exact("12 m/s from S"))
    # With the wind toward the north, the right is the east.
    assert_allclose(np.sort(found), [-0.07 + 0.38j, 0.09 + 0.38j], atol=1e-5)


def test_the_spread_of_leeway_grows_with_the_wind_and_never_reverses_the_slope():
    leeway = lda.Leeway((0.002, 0.0, 0.04), (0.0, 0.0, 0.02))
    found = through_water(1, 1000, leeway=leeway, wind=exact("20 m/s from W"))
    law = stats.truncnorm(-1, np.inf, loc=0.04, scale=1.5 * 0.04)
    assert stats.kstest(found.real, law.cdf).pvalue > 1e-3
    assert_normal(found.imag, 0, 1.5 * 0.02)


def test_jibing_spreads_objects_as_a_random_telegraph_does():
    leeway = lda.Leeway((0, 0, 0), (0.01, 0, 0), jibing=0.1)
    found = through_water(24, 1000, leeway=leeway, wind=exact("10 m/s from W"))
    memory = HOUR / (-2 * np.log(0.9))
    assert_normal(found.imag, 0, wandering(0.1, memory, DAY) ** 0.5 / DAY)


def test_the_winds_error_grows_from_the_time_of_issue():
    wind = lda.ForecastWind("5 m/s from W", error=1.0, growth=2.0, issued="2024-05-02 12:00")
    found = through_water(48, 600, leeway=0.02, wind=wind)
    time = HOUR * (np.arange(192) + 0.5) / 4
    std = 0.02 * (1 + 2 * (time / DAY - 0.5).clip(min=0))
    covariance = np.outer(std, std) * np.exp(-abs(time[:, None] - time) / ERROR_MEMORY)
    assert_normal(found.real, 0.1, covariance.mean() ** 0.5)


def sheared_wind(half_width=3e5, hours=(0, 6)):
    """A wind toward `x` of 10 m/s at the start, which gains 1 m/s in each 10 km."""
    x = 5e5 + np.linspace(-half_width, half_width, 31)
    axes = {"time": pd.Timestamp(START) + pd.to_timedelta(hours, "h")}
    axes |= {"y": ("y", x - 5e5, {"units": "m"}), "x": ("x", x, {"units": "m"})}
    u = np.broadcast_to(10 + 1e-4 * (x - 5e5), (len(hours), 31, 31))
    fields = {"u10": u, "v10": 0 * u}
    return xr.Dataset({k: (list(axes), x, {"units": "m/s"}) for k, x in fields.items()}, axes)


def test_a_table_and_a_grid_are_followed_in_time_and_in_space():
    table = pd.DataFrame({"time": [START, "2024-05-02T06:00"], "u": [0, 12], "v": [4, 4]})
    assert_allclose(through_water(3, leeway=0.02, wind=exact(table)), 0.06 + 0.08j, atol=1e-5)
    growth = 0.03 * 1e-4 * 6 * HOUR
    expected = 0.4 * np.expm1(growth) / growth - 0.1
    assert_allclose(through_water(6, leeway=0.03, wind=exact(sheared_wind())), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("wind", "message"),
    [
        (None, "needs a wind"),
        ((5, 0), "no unit and no sense"),
        ("gfs.nc", "is not a file"),
        (sheared_wind(hours=(0, 3)), r"does not cover.* on 2024-05-02 03:\d\d"),
        (sheared_wind(half_width=3e3), r"does not cover the drift: there is none at 503\d\d\d"),
        (sheared_wind(hours=(100, 106)), "but the drift's period is"),
        (pd.DataFrame({"time": HOURS, "u": 1, "v": 1}), "has rows from 2024-05-01 00:00 to"),
        (pd.DataFrame({"time": [*HOURS, *HOURS.shift(48)], "u": 1, "v": 1}), "does not cover"),
    ],
)
def test_a_wind_that_will_not_do_is_refused(wind, message):
    with pytest.raises(lda.InputError, match=message):
        through_water(6, leeway=0.03, wind=wind)


def test_a_map_without_a_wind_warns_of_what_is_counted_twice_or_not_used():
    with pytest.warns(lda.InputWarning, match="counts their windage twice"):
        through_water(1, leeway="person", wind="5 m/s from W")
    with pytest.warns(lda.InputWarning, match="is not used"):
        assert_allclose(through_water(1, wind="5 m/s from W"), 0, atol=1e-5)


@pytest.mark.filterwarnings("error:.*counts their windage twice")
def test_a_radar_has_no_windage_to_count_twice():
    analysis = lda.assimilate(instruments.radar(), prior=instruments.PRIOR, coast="none")
    paths = lda.drift(analysis, 5.15, 40.1, HOURS[1], 1, members=2, leeway=0.03, wind="5 kt from W")
    assert paths.lon.notnull().all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lda.Leeway((3, 0, 0)), "such as 0.03 for 3 %"),
        (lambda: lda.Leeway((0.03, 0, 12)), "cm/s"),
        (lambda: lda.Leeway((0.03, 0)), "a slope, an offset and a standard deviation"),
        (lambda: lda.Leeway.named("kajak"), "Did you mean 'kayak'"),
        (lambda: lda.Release(moving=True), "needs one line"),
        (lambda: lda.ForecastWind("5 m/s from W", error=-1), "0 or more"),
        (lambda: through_water(1, release=lda.Release(until="2024-05-03")), "must lie between"),
        (lambda: through_water(1, release=lda.Release(shapely.Point(5e5, 0))), "in one way"),
        (lambda: lda.drift(UNIFORM, 5e5, 0, hours=1), "Give the `time`"),
        (lambda: lda.drift(UNIFORM, hours=1, drifter="a"), "Only an analysis"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(lda.InputError, match=message):
        make()


def test_every_named_class_is_in_si_units():
    slopes = [lda.Leeway.named(name).downwind[0] for name in CLASSES]
    assert 0.005 < min(slopes) < max(slopes) < 0.05


def released(release, hours=1, members=800, **where):
    return places(
        lda.drift(UNIFORM, time=START, hours=hours, members=members, release=release, **where)
    )


@pytest.mark.parametrize(("hours", "until"), [(6, "2024-05-02T05:00"), (-6, "2024-05-01T19:00")])
def test_a_late_path_is_missing_until_its_release_and_then_moves_exactly(hours, until):
    track = released(lda.Release(until=until), hours, 8, lon=5e5, lat=0)[:, :: np.sign(hours)]
    delays = np.linspace(0, 5, 8)[:, None]
    afloat = np.linspace(0, 6, 25) - delays
    expected = np.where(afloat >= 0, 5e5 + np.sign(hours) * CURRENT * HOUR * afloat, np.nan)
    assert_allclose(track[np.isnan(track).sum(1).argsort()], expected, atol=0.05)


def test_a_start_is_normal_about_its_place_or_uniform_over_its_shape():
    first = released(lda.Release(position_std=300.0), lon=5e5, lat=0)[:, 0]
    assert_normal(first.real, 5e5, 300)
    assert_normal(first.imag, 0, 300)

    # The left half of this frame has three fifths of its area.
    frame = shapely.box(5e5, 0, 5e5 + 4e3, 3e3) - shapely.box(5e5 + 2e3, 1e3, 5e5 + 4e3, 2e3)
    first = released(lda.Release(frame))[:, 0]
    assert shapely.intersects_xy(frame, first.real, first.imag).all()
    assert stats.binomtest(int((first.real < 5e5 + 2e3).sum()), 800, 0.6).pvalue > 1e-3

    line = shapely.LineString([(5e5, 0), (5e5 + 1e3, 0), (5e5 + 1e3, 3e3)])
    first = released(lda.Release(line))[:, 0] - 5e5
    assert stats.kstest(first.real + first.imag, stats.uniform(0, 4e3).cdf).pvalue > 1e-3


def test_a_moving_source_releases_each_path_where_it_then_is():
    line = shapely.LineString([(5e5, 0), (5e5, 4e3)])
    ends = released(lda.Release(line, until="2024-05-02T01:00", moving=True), members=3)[:, -1]
    shares = np.array([1, 0.5, 0])
    assert_allclose(np.sort(ends), 5e5 + 4e3j * shares + CURRENT * HOUR * (1 - shares), atol=0.05)


def tracks_at(velocities, **columns):
    """Drifters a, b and so on, 1 km apart, with these velocities `[drifters, 8]` in each hour."""
    count = len(velocities)
    place = HOUR * np.pad(velocities, [(0, 0), (1, 0)]).cumsum(1) + 1e3j * np.arange(count)[:, None]
    fixes = {"id": np.repeat(list("abcd")[:count], 9), "time": np.tile(HOURS, count)}
    fixes |= {"x": place.real.ravel(), "y": place.imag.ravel()}
    return lda.read_tracks(pd.DataFrame(fixes | columns), units={"x": "m"}, keep=["all"])


@pytest.mark.parametrize(("time", "hours"), [(None, 6), ("2024-05-01T06:00", -4)])
def test_a_continued_drifter_has_the_joint_law_of_the_current_and_its_slip(time, hours):
    slip = replace(SLIP, variance=0.08**2, memory=8 * HOUR, noise=1e-8, fix=60.0**2)
    velocities = np.array([[0.25], [0.05], [0.0]]) + 0.02j * np.arange(8)
    analysis = lda.assimilate(tracks_at(velocities), prior=lda.MapPrior(UNIFORM_FLOW, slip))
    paths = lda.drift(analysis, time=time, hours=hours, drifter="a", members=600)
    track = places(paths)[:, :: np.sign(hours)]
    first = 8 if time is None else 6
    assert_allclose(track[:, 0], HOUR * velocities[0, :first].sum(), atol=1e-3)

    def covariance(lag, is_own):
        lag = abs(lag)
        return 0.004 * np.exp(-lag / (15 * HOUR)) + is_own * 0.08**2 * np.exp(-lag / (8 * HOUR))

    observations = analysis.observations
    measured_at = observations.probes.time.numpy()
    times = HOUR * (first + hours * (np.arange(96) + 0.5) / 96)
    cross = covariance(times[:, None] - measured_at, observations.platform.numpy() == 0).mean(0)
    observed = covariance(measured_at[:, None] - measured_at, False)
    gain = np.linalg.solve(observed + dense_errors(observations, slip)[:24, :24], cross)
    std = np.sqrt(covariance(times[:, None] - times, True).mean() - gain @ cross)
    found = (track[:, -1] - track[:, 0]) / (HOUR * hours)
    for values, mean in zip(
        (found.real, found.imag), gain @ observations.values.numpy(), strict=True
    ):
        assert_normal(values, mean, std)


@pytest.fixture(scope="module")
def windy():
    """Two types of drifter in still water, whose gridded wind of 10 m/s ends with their record."""
    drifts = {"raft": WindDrift(0.03 - 0.005j), "drogue": WindDrift(0.005 - 0.005j)}
    slip = lda.Slip(variance=0.0, memory=HOUR, noise=1e-8, fix=0.0, windage=(0.01, -0.005))
    flow = MultiscaleKernel([replace(part, variance=1e-9 * part.variance) for part in UNIFORM_FLOW])
    prior = lda.MapPrior(flow, slip, wind_drifts=drifts, wind_driven=WindDrift(0.005 - 0.005j))
    velocities = np.array([[10 * each.factor] * 8 for each in drifts.values()])
    wind = sheared_wind(hours=np.arange(-24, -15))
    wind = wind.assign(u10=wind.u10.copy(data=10 + 0 * wind.u10.values)).assign_coords(
        x=wind.y.data
    )
    wind.x.attrs["units"] = "m"
    tracks = tracks_at(velocities, type=np.repeat(list(drifts), 9))
    return lda.assimilate(tracks, prior=prior, wind=wind, settings=lda.MapSettings(forecast=12))


def mean_velocity(analysis, **arguments):
    track = places(lda.drift(analysis, hours=6, members=2, **arguments))
    return (track[:, -1] - track[:, 0]) / (6 * HOUR)


def test_the_wind_driven_current_is_counted_once_in_the_record_and_in_a_forecast(windy):
    past = {"lon": 0, "lat": 0, "time": HOURS[1], "leeway": 0.02}
    assert_allclose(mean_velocity(windy, **past), 0.25 - 0.05j, atol=1e-3)
    future = past | {"time": HOURS[-1]}
    with pytest.raises(lda.InputError, match="The map's gridded wind has fields from"):
        mean_velocity(windy, **future)
    northward = exact("4 m/s from S")
    assert_allclose(mean_velocity(windy, **future, wind=northward), 0.02 + 0.1j, atol=1e-3)
    found = mean_velocity(windy, drifter="a", wind=northward)
    assert_allclose(found, 4j * (0.03 - 0.005j), atol=1e-3)


def test_the_maps_own_wind_fills_in_with_a_warning(windy):
    late = pd.DataFrame({"time": HOURS[4:], "u": 0, "v": 0})
    with pytest.warns(lda.InputWarning, match="the map's gridded wind fills in"):
        found = mean_velocity(windy, lon=0, lat=0, time=HOURS[1], wind=exact(late))
    assert_allclose(found, (0.1 - 0.05j) / 2, atol=1e-3)


def test_a_drifter_is_refused_at_a_time_without_its_fixes(windy):
    with pytest.raises(lda.InputError, match="has fixes from 2024-05-01 00:00:00 to"):
        mean_velocity(windy, drifter="a", time=START)


def test_a_drifter_is_not_placed_within_a_gap_in_its_track():
    tracks = tracks_at(np.full((1, 8), 0.1), time=[*HOURS[:5], *HOURS[5:].shift(24)])
    analysis = lda.assimilate(tracks, prior=lda.MapPrior(UNIFORM_FLOW, SLIP))
    with pytest.raises(lda.InputError, match="no fix between 2024-05-01 04:00:00 and 2024-05-02"):
        mean_velocity(analysis, drifter="a", time="2024-05-01T18:00")
    between = lda.drift(analysis, drifter="a", time="2024-05-01T03:30", hours=1, members=1)
    assert places(between)[0, 0] == pytest.approx(0.1 * 3.5 * HOUR)


def test_a_maps_wind_that_ends_early_is_not_taken_for_a_calm(windy):
    wind = windy.survey.environment.wind.isel(time=slice(3))
    with pytest.warns(lda.InputWarning, match="covers only"):
        analysis = lda.assimilate(windy.survey.tracks, prior=windy.prior, wind=wind)
    with pytest.raises(lda.InputError, match="The wind does not cover the drift"):
        lda.drift(analysis, 0, 0, HOURS[6], 1, members=2, leeway=0.02)


def test_the_wind_at_the_drifters_stands_in_beyond_the_grid_with_a_warning(windy):
    with pytest.warns(lda.InputWarning, match="so the wind at the drifters fills in"):
        found = mean_velocity(windy, lon=4.5e5, lat=0, time=HOURS[1], leeway=0.02)
    assert_allclose(found, 0.25 - 0.05j, atol=2e-3)


@pytest.mark.parametrize(("lon", "lat"), [(70.0, -86.0), (179.99, -40.0)])
def test_a_gridded_wind_points_the_same_way_at_a_pole_and_at_the_date_line(windy, lon, lat):
    axes = {"time": HOURS[::4], "lat": np.arange(lat - 4, lat + 5), "lon": np.arange(0.0, 360, 2)}
    northward = np.full([len(axis) for axis in axes.values()], 10.0)
    fields = {"u10": 0 * northward, "v10": northward}
    wind = xr.Dataset({k: (list(axes), x, {"units": "m/s"}) for k, x in fields.items()}, axes)
    # The second drifter turns a polar map's axes away from east and north.
    others = lon - (60 if lat < -80 else 0.1)
    fixes = {"id": np.repeat(["a", "b"], 9), "time": np.tile(HOURS, 2)}
    fixes |= {"lon": np.repeat([lon, others], 9), "lat": lat + 0.003 * np.tile(np.arange(9), 2)}
    tracks = lda.read_tracks(pd.DataFrame(fixes), keep=["all"])
    analysis = lda.assimilate(tracks, prior=windy.prior, wind=wind, coast="none")
    end = lda.drift(analysis, lon, lat, HOURS[1], 1, members=1, leeway=0.02).isel(time=-1)
    bearing, _, metres = EARTH.inv(lon, lat, end.lon.item(), end.lat.item())
    found = 1j * metres / HOUR * np.exp(-1j * np.radians(bearing))
    assert found == pytest.approx(0.05 + 0.25j, abs=2e-3)


def test_samples_are_drawn_once_and_give_the_same_paths_after_other_drifts(monkeypatch):
    analysis = lda.assimilate(
        tracks_at(np.full((2, 8), 0.1)), prior=lda.MapPrior(UNIFORM_FLOW, SLIP)
    )
    start = {"lon": 0, "lat": 0, "time": HOURS[-1]}
    first = mean_velocity(analysis, **start)
    monkeypatch.delattr(lda.Analysis, "draw")
    mean_velocity(analysis, **start | {"time": HOURS[0]})
    assert np.array_equal(mean_velocity(analysis, **start), first)


def test_the_flags_give_the_arguments_and_name_their_files(tmp_path):
    area = shapely.box(-68.5, 48.6, -68.4, 48.7)
    (tmp_path / "slick.geojson").write_text(shapely.to_geojson(area))
    (tmp_path / "wind.csv").touch()
    common = ["drift", "map.nc", "--at", START, "--hours", "3", "--out", "paths.nc"]
    flags = ["--from", f"{tmp_path}/slick.geojson", "--wind", f"{tmp_path}/wind.csv"]
    flags += ["--leeway", "0.03,0,0.02,0.01,0,0.01", "--jibing", "0", "--wind-error", "0"]
    options = parse([*common, *flags])
    arguments = drift_arguments(options)
    assert arguments["release"] == lda.Release(area)
    assert arguments["leeway"] == lda.Leeway((0.03, 0, 0.02), (0.01, 0, 0.01), jibing=0)
    assert (arguments["wind"].error, arguments["wind"].growth) == (0, 0.5)
    assert [path.name for path in drift_inputs(options)] == ["map.nc", "wind.csv", "slick.geojson"]

    line = drift_arguments(parse([*common, "--line", "-68.5,48.6,-68.4,48.7"]))["release"].shape
    assert line == shapely.LineString([(-68.5, 48.6), (-68.4, 48.7)])
    percent = drift_arguments(parse([*common, "--from", "0,0", "--leeway", "3%"]))
    assert percent["leeway"] == lda.Leeway((0.03, 0, 0))
    with pytest.raises(lda.InputError, match=r"as 0\.03"):
        drift_arguments(parse([*common, "--from", "0,0", "--leeway", "3%,0,0.02"]))
    with pytest.raises(lda.InputError, match="there is no --wind"):
        drift_arguments(parse([*common, "--drifter", "a", "--wind-growth", "1"]))
