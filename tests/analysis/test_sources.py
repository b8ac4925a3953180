"""Maps from radars, altimeters, current meters, a background and a wind, against known answers."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import torch
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import torchlda as lda
from tests.oceans import FRAME, HOUR, KERNEL, KM, PRIOR, SIDE, SLIP, dense_covariance, drifters
from tests.problems import seeded
from torchlda.data.kinds import DRIFTERS, Kind
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.wind import WindDrift, wind_driven_current

pytestmark = pytest.mark.usefixtures("light_calibration")
START = pd.Timestamp("2024-05-01")
EARTH = pyproj.Geod(ellps="WGS84")
LON, LAT = -30.0, 40.0  # in the open Atlantic
QUICK = {"fit_iterations": 60, "vary": False}
COARSE = lda.MapSettings(**QUICK, variance_points=500)  # where the error bars are not looked at
HEIGHT_ERROR = 0.002
ERRORS = {
    "radar A": lda.Slip(0.03**2, 2 * HOUR, 0.05**2, 0.0),
    "radar B": lda.Slip(0.0, HOUR, 0.08**2, 0.0),
    "current meter": lda.Slip(0.02**2, 3 * HOUR, 0.01**2, 0.0),
    "altimeter": lda.Slip(0.0, 1.0, 1e-8, HEIGHT_ERROR**2),
}
SEA_PRIOR = replace(PRIOR, instruments=ERRORS)


def hours(count):
    return START + pd.to_timedelta(np.arange(count), "h")


def radar(random):
    cells = pd.DataFrame(
        {
            "id": np.repeat(["A", "B"], 6),
            "lon": LON + random.uniform(-0.2, 0.2, 12),
            "lat": LAT + random.uniform(-0.15, 0.15, 12),
            "heading": random.uniform(0, 360, 12),
        }
    )
    table = cells.merge(pd.DataFrame({"time": hours(3)}), how="cross")
    return lda.Readings("radar", table.assign(speed=random.normal(0, 0.2, 36)), {})


def ship(random):
    table = pd.DataFrame({"id": "ship", "time": hours(6), "lon": LON + 0.03 * np.arange(6)})
    u, v = random.normal(0, 0.1, (2, 6))
    return lda.Readings("current meter", table.assign(lat=LAT + 0.05, u=u, v=v), {})


def passes(random, lat=LAT, heights=None):
    """Two crossing passes, with heights 500 m apart."""
    tables = []
    for number, azimuth in enumerate([20.0, 160.0]):
        along = 500.0 * np.arange(-12, 12)
        lons, lats, _ = EARTH.fwd(*np.broadcast_arrays(LON, lat, azimuth, along))
        time = START + pd.to_timedelta(number * HOUR + (along - along[0]) / 7e3, "s")
        height = random.normal(0, 0.002, 24).cumsum() if heights is None else heights(lons, lats)
        table = {"id": f"pass {number}", "time": time, "lon": lons, "lat": lats, "height": height}
        tables.append(pd.DataFrame(table))
    return lda.Readings("altimeter", pd.concat(tables, ignore_index=True), {})


def dense_rows(readings, frame):
    """Each measured value as weights on the velocity at some probes, with its error's covariance.

    An altimeter's are its heights themselves, as sums of the velocity across the track, and each
    pass has a huge bias.
    """
    table = readings.table
    events = frame.events(table.lon, table.lat, table.time).numpy()
    lag = abs(events[:, 2, None] - events[:, 2])
    same_id = table.id.to_numpy()[:, None] == table.id.to_numpy()

    def errors(slip, same):
        lasting = float(slip.variance) * np.exp(-lag / float(slip.memory))
        return same * (lasting + float(slip.noise) * (lag == 0))

    if readings.instrument == "radar":
        heading = np.radians(table.heading)
        weights = [np.diag(np.sin(heading)), np.diag(np.cos(heading))]
        same_cell = table.lon.to_numpy()[:, None] == table.lon.to_numpy()
        of_sites = [errors(ERRORS[f"radar {x}"], same_cell) * (table.id == x).values for x in "AB"]
        return events, weights, sum(of_sites), table.speed
    if readings.instrument == "current meter":
        weights = np.split(np.eye(2 * len(table)), 2, axis=1)
        covariance = np.kron(np.eye(2), errors(ERRORS["current meter"], same_id))
        return events, weights, covariance, np.r_[table.u, table.v]
    # The surface rises by f / g × (v dx - u dy) along each piece of the track.
    is_piece = same_id.diagonal(1)
    dx, dy, _ = np.diff(events, axis=0)[is_piece].T
    f_over_g = 2 * 7.2921e-5 * np.sin(np.radians(table.lat.values[1:][is_piece])) / 9.81
    before = np.tril(same_id, -1)[:, :-1][:, is_piece]
    covariance = HEIGHT_ERROR**2 * np.eye(len(table)) + 10.0**2 * same_id
    middles = ((events[1:] + events[:-1]) / 2)[is_piece]
    return middles, [before * f_over_g * -dy, before * f_over_g * dx], covariance, table.height


@pytest.mark.parametrize("makers", [[radar], [ship], [passes], [radar, ship, passes]])
def test_each_instrument_alone_and_all_together_give_the_dense_posterior(makers):
    random = np.random.default_rng(0)
    sources = [make(random) for make in makers]
    analysis = lda.assimilate(sources, prior=SEA_PRIOR)
    lon, lat = LON + random.uniform(-0.05, 0.05, 9), LAT + random.uniform(-0.05, 0.05, 9)
    wanted = analysis.frame.events(lon, lat, START + pd.Timedelta(hours=1)).numpy()

    places, weights, errors, values = zip(
        *(dense_rows(x, analysis.frame) for x in sources), strict=True
    )
    events = np.concatenate([*places, wanted])
    probes = lda.Probes(events[:, :2], events[:, 2])
    sees_tide = [
        np.full(len(x), s.instrument != "altimeter") for x, s in zip(places, sources, strict=True)
    ]
    sees_tide = np.tile(np.concatenate([*sees_tide, np.ones(9)]), 2)
    tides = [part for part in KERNEL if getattr(part, "frequency", 0)]
    prior = dense_covariance(probes, probes)
    prior -= dense_covariance(probes, probes, tides) * (1 - np.outer(sees_tide, sees_tide))
    blank = np.zeros((0, 9))
    rows = np.hstack([block_diag(*component, blank) for component in zip(*weights, strict=True)])
    at_wanted = np.tile(np.arange(len(events)) >= len(events) - 9, 2)
    cross = prior[at_wanted] @ rows.T
    gain = np.linalg.solve(rows @ prior @ rows.T + block_diag(*errors), cross.T).T
    std = np.sqrt(prior.diagonal()[at_wanted] - (gain * cross).sum(1))

    found = analysis.at(lon, lat, START + pd.Timedelta(hours=1))
    assert_allclose(np.r_[found.u_std, found.v_std], std, rtol=0.01)
    # The mean uses the kernel on a lattice, which is right to about 1 %.
    assert abs((np.r_[found.u, found.v] - gain @ np.concatenate(values)) / std).max() < 0.1


@pytest.mark.parametrize("lat", [40.0, -40.0])
def test_a_surface_that_rises_northward_drives_the_geostrophic_current(lat):
    slope = 2e-6
    biased = iter([0.3, -0.8])
    readings = passes(None, lat, lambda _, lats: slope * 111.03e3 * (lats - lat) + next(biased))
    uniform = MultiscaleKernel([part for part in KERNEL if part.length.isinf()]).families[0]
    wide = MultiscaleKernel([uniform.rescaled(speed=5, time=1e4)])
    found = lda.assimilate(readings, prior=replace(SEA_PRIOR, current=wide), coast="none")
    current = found.at(LON, lat, START)
    expected = -9.81 * slope / (2 * 7.2921e-5 * np.sin(np.radians(lat)))
    assert_allclose([current.u.item(), current.v.item()], [expected, 0], atol=0.002)


def test_what_cannot_be_used_is_refused_with_its_cause():
    random = np.random.default_rng(0)
    with pytest.raises(lda.InputError, match="within 5° of the equator"):
        lda.assimilate(passes(random, lat=2.0))
    with pytest.warns(lda.InputWarning, match="within 5° of the equator"):
        lda.assimilate(passes(random, lat=5.0), prior=SEA_PRIOR)
    with pytest.raises(lda.InputError, match="no errors for the radar A"):
        lda.assimilate(radar(random), prior=PRIOR)
    with pytest.raises(lda.InputError, match=r"No reading of the radar .* span longitudes"):
        lda.assimilate(radar(random), region=(0, 1, 0, 1))
    with pytest.raises(lda.InputError, match="plain x and y"):
        lda.assimilate([radar(random), drifters(2, 3)])
    totals = lda.Readings("radar totals", ship(random).table[:3], {})
    with pytest.warns(lda.InputWarning, match="only the radials are used"):
        both = lda.assimilate([radar(random), totals], prior=SEA_PRIOR)
    assert len(both.observations) == 36


def test_a_ships_current_is_mapped_and_not_its_own_motion(tmp_path):
    time = START + pd.to_timedelta(np.arange(24) * 10, "min")
    noise = np.random.default_rng(0).normal(0, 0.01, (2, 24))
    table = {"time": time, "lon": LON + 0.02 * np.arange(24), "lat": LAT}
    pd.DataFrame(table | {"u": -0.3 + noise[0], "v": noise[1]}).to_csv(tmp_path / "adcp.csv")
    analysis = lda.assimilate(lda.read_observations(tmp_path / "adcp.csv"), **QUICK)
    assert analysis.at(LON + 0.2, LAT, time[10]).u.item() == pytest.approx(-0.3, abs=0.02)


def test_the_fit_finds_each_radars_error():
    random = np.random.default_rng(1)
    table = pd.concat([radar(random).table for _ in range(15)], ignore_index=True)
    noise = table.id.map({"A": 0.02, "B": 0.1}) * random.normal(size=len(table))
    table["speed"] = 0.3 * np.sin(np.radians(table.heading)) + noise
    analysis = lda.assimilate(lda.Readings("radar", table, {}), **QUICK)
    errors = [analysis.prior.instruments[f"radar {site}"] for site in "AB"]
    assert_allclose([float(x.variance + x.noise) ** 0.5 for x in errors], [0.02, 0.1], rtol=0.25)
    assert analysis.at(LON, LAT, START).u.item() == pytest.approx(0.3, abs=0.02)


def planar_grid(u, v, names=("uo", "vo"), count=30):
    """A dataset of two functions of the hour, `y` and `x`, over the small ocean."""
    axis = np.linspace(-15 * KM, SIDE + 15 * KM, 71)
    grid = np.meshgrid(np.arange(count), axis, axis, indexing="ij")
    dimensions = "time", "y", "x"
    fields = {
        name: (dimensions, field(*grid), {"units": "m/s"})
        for name, field in zip(names, (u, v), strict=True)
    }
    axes = {name: (name, axis, {"units": "m"}) for name in "xy"}
    return xr.Dataset(fields, {"time": hours(count), **axes})


def jet_u(hour, y, x):
    return 0.6 * np.sin(y / (2 * KM) + hour / 5)


def jet_v(hour, y, x):
    return 0.4 * np.cos(x / (2 * KM))


def with_jets(observations, gain):
    x, y, time = observations.probes.events.numpy().T
    jets = np.c_[jet_u(time / HOUR, y, x), jet_v(time / HOUR, y, x)]
    return replace(observations, values=observations.values + gain * torch.tensor(jets))


@pytest.fixture(scope="module")
def plain():
    return drifters(12, 16)


def test_a_background_is_scaled_and_corrected(plain, tmp_path):
    background = planar_grid(jet_u, jet_v)
    prior = replace(PRIOR, background_gain=0.7)
    analysis = lda.assimilate(with_jets(plain, 0.7), prior=prior, background=background)
    correction = lda.assimilate(plain, prior=PRIOR)
    x, y, time = np.array([5e3, 21e3, 33e3]), np.array([9e3, 30e3, 14e3]), hours(4)[3]
    found, expected = analysis.at(x, y, time), correction.at(x, y, time)
    assert_allclose(found.u, expected.u + 0.7 * jet_u(3, y, x), atol=2e-3)
    assert_allclose(found.v_std, expected.v_std, rtol=1e-4)
    jets_vorticity = -(0.4 * np.sin(x / 2e3) + 0.6 * np.cos(y / 2e3 + 3 / 5)) / 2e3
    vorticity = [each.at(x, y, time, "vorticity").vorticity for each in (analysis, correction)]
    assert_allclose(vorticity[0] - vorticity[1], 0.7 * jets_vorticity, atol=3e-6)
    draws = [each.sample(4, generator=seeded())(x, y, time) for each in (analysis, correction)]
    assert_allclose(draws[0][..., 1] - draws[1][..., 1], [0.7 * jet_v(3, y, x)] * 4, atol=2e-3)

    with analysis.to_dataset(tmp_path / "map.nc") as currents:
        node = currents.isel(time=3, x=20, y=30)
        again = lda.load_analysis(currents).at(node.x, node.y, node.time)
        assert again.u.item() == pytest.approx(node.u.item(), abs=2e-3)
        assert again.u.item() == pytest.approx(
            analysis.at(node.x, node.y, node.time).u.item(), abs=1e-5
        )
        measured = with_jets(plain, 0.7)
        miss = with_jets(measured, -1.0).speed
        assert currents.background_error.item() == pytest.approx(miss, rel=0.01)
    assert pickle.loads(pickle.dumps(analysis)).at(x, y, time).equals(found)


@pytest.mark.parametrize("gain", [0.0, 0.7])
def test_the_gain_is_found_within_its_error(plain, gain):
    background = planar_grid(jet_u, jet_v)
    prior = lda.assimilate(with_jets(plain, gain), background=background, **QUICK).prior
    assert abs(prior.background_gain - gain) < 3 * prior.background_gain_std < 0.1


def gale_u(hour, y, x):
    return 3 + 7 * np.sin(hour / 2) + 0 * x


def gale_v(hour, y, x):
    return 6 * np.cos(hour / 3 + x / SIDE)


def test_three_types_of_drifter_get_their_own_windage_within_its_error(tmp_path):
    windages = {"deep": 0.002, "surface": 0.012, "float": 0.03}
    types = np.repeat(list(windages), 5)
    random = np.random.default_rng(0)
    current = KERNEL.sample(1, seeded())
    position = random.uniform(10 * KM, 30 * KM, (15, 2))
    tables = []
    for hour in range(20):
        fixes = {"id": range(15), "type": types, "time": hours(20)[hour]}
        tables.append(pd.DataFrame(fixes | dict(zip("xy", position.T, strict=True))))
        middle = position
        for _ in range(3):  # the implicit midpoint rule, whose velocity the map measures exactly
            x, y = middle.T
            wind = np.c_[gale_u(hour + 0.5, y, x), gale_v(hour + 0.5, y, x)]
            water = current(lda.Probes(middle, np.full(15, (hour + 0.5) * HOUR)))[0].numpy() / 2
            velocity = water + np.vectorize(windages.get)(types)[:, None] * wind
            middle = position + velocity * HOUR / 2
        position = position + (velocity + random.normal(0, 0.01, (15, 2))) * HOUR
    tracks = lda.read_tracks(pd.concat(tables), units={"x": "m", "y": "m"})
    wind = planar_grid(gale_u, gale_v, ("u10", "v10"))
    currents = lda.map_currents(tracks, wind=wind, settings=COARSE)

    found = currents.sel(drifter_type=list(windages))
    assert (abs(found.type_windage - list(windages.values())) < 3 * found.type_windage_std).all()
    assert (found.type_windage_std < 0.004).all()
    lda.save_map(currents, tmp_path / "map.nc")
    assert lda.load_prior(tmp_path / "map.nc").wind_drifts.keys() == windages.keys()


@pytest.mark.parametrize("coriolis", [1e-4, -1e-4])
def test_the_wind_driven_current_is_told_from_windage(coriolis):
    ekman = 0.01 * np.exp(-1j * np.sign(coriolis) * np.pi / 4)
    drifts = {DRIFTERS: WindDrift(0.02 + ekman, 1e-4)}
    assert wind_driven_current(drifts, coriolis).factor == pytest.approx(ekman, abs=1e-5)
    assert wind_driven_current(drifts, -coriolis).factor == 0
    measured = {Kind("radar A", "radar"): WindDrift(0.004j, 1e-3)}
    assert wind_driven_current(drifts | measured, coriolis) == WindDrift(0.004j, 1e-3)


def test_a_gridded_winds_own_current_stays_in_the_map(plain):
    x, y, time = plain.probes.events.numpy().T
    wind = gale_u(time / HOUR, y, x) + 1j * gale_v(time / HOUR, y, x)
    of_water, whole = 0.01 - 0.01j, 0.03 - 0.01j
    blown = replace(plain, values=plain.values + torch.view_as_real(torch.tensor(whole * wind)))
    slip = replace(SLIP, windage=[whole.real, whole.imag])
    prior = replace(PRIOR, slip=slip, wind_driven=WindDrift(of_water))
    analysis = lda.assimilate(blown, prior=prior, wind=planar_grid(gale_u, gale_v, ("u10", "v10")))
    place = 2e4, 2e4, hours(4)[3]
    change = analysis.at(*place) - lda.assimilate(plain, prior=PRIOR).at(*place)
    expected = of_water * (gale_u(3, 2e4, 2e4) + 1j * gale_v(3, 2e4, 2e4))
    assert complex(change.u.item(), change.v.item()) == pytest.approx(expected, abs=1e-3)


def one_side(x, speed, first_platform):
    """Eight drifters that go north or south beside the peninsula, within 6 km of `x`."""
    random = np.random.default_rng(first_platform)
    hour, drifter = np.divmod(np.arange(80), 8)
    starts = np.c_[x + random.uniform(-3, 3, 8) * KM, random.uniform(10, 18, 8) * KM]
    position = starts[drifter] + np.outer(hour * HOUR, [0, speed])
    values = random.normal([0, speed], 0.02, (80, 2))
    probes = lda.Probes(position, hour * HOUR)
    platform = first_platform + drifter
    return lda.PointObservations(probes, values, 0 * values, platform, 0 * hour + HOUR, frame=FRAME)


def test_drifters_say_nothing_of_the_far_side_of_a_peninsula():
    land = shapely.box(19.9 * KM, -SIDE, 20.1 * KM, 32 * KM) | shapely.box(
        -SIDE, -SIDE, 2 * SIDE, 0
    )
    west, east = one_side(16 * KM, 0.2, 0), one_side(24 * KM, -0.2, 8)
    both = lda.assimilate([west, east], coast=land, fit_iterations=40)
    x, y = np.meshgrid([20.5 * KM, 22 * KM, 26 * KM], [6 * KM, 12 * KM, 20 * KM])
    found = both.at(x, y, hours(6)[5])
    # The western drifters keep their places, so that the map keeps its area, but measure nothing.
    silent = replace(west, values=np.nan * west.values)
    alone = lda.assimilate([silent, east], coast=land, prior=both.prior).at(x, y, hours(6)[5])
    assert np.hypot(found.u - alone.u, found.v - alone.v).max() < 0.05 * 0.2
    assert_allclose(found.v_std**2, alone.v_std**2, rtol=0.05)
    assert (found.v < -0.1).all()

    # Without the coast, the western drifters drag the current on the eastern side along.
    blind = lda.assimilate([west, east], coast="none", prior=both.prior).at(x, y, hours(6)[5])
    assert abs(blind.v - alone.v).max() > 0.25 * 0.2


def test_error_bars_follow_the_energy_from_a_calm_half_to_a_lively_one():
    calm = drifters(40, 12)
    amplitude = 0.2 + 1.8 * torch.sigmoid((calm.probes.position[:, :1] - SIDE / 2) / KM)
    observations = replace(calm, values=calm.values * amplitude, error=0 * calm.error)
    analysis = lda.assimilate(observations, fit_iterations=100)
    std = analysis.at([8 * KM, 32 * KM], 20 * KM, START + pd.Timedelta(days=3)).u_std.values
    assert std[1] > 2 * std[0]


def test_validate_says_what_each_source_adds():
    random = np.random.default_rng(2)
    table = pd.concat([radar(random).table for _ in range(6)], ignore_index=True)
    heading = np.radians(table.heading)
    table["speed"] = 0.3 * np.sin(heading) + random.normal(0, 0.05, len(table))
    moorings = pd.concat([ship(random).table.assign(id=x, lat=LAT + x / 20) for x in range(4)])
    meters = lda.Readings("current meter", moorings.assign(u=0.3, v=0.0), {})
    sources = [lda.Readings("radar", table, {}), meters]
    result = lda.validate(sources, prior=SEA_PRIOR)
    assert result.error["torchlda"] < result.error["zero"] / 2
    assert result.without.keys() == {"radar", "current meter"}
    assert result.without["radar"] > result.error["torchlda"]
    assert 0.8 < result.cover90 <= 1
