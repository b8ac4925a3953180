"""Maps of a made-up sea, against the current that is known to be there."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from scipy import stats

import torchlda as lda
from tests.oceans import PASSING, PRIOR
from torchlda.analysis import fitting
from torchlda.analysis.gridding.grid import choose_grid
from torchlda.analysis.gridding.maps import TITLES
from torchlda.io.tracks.hints import OPTIONAL_RULES
from torchlda.metrics.points import interval_coverage, vector_rmse
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.products.synthetic import SyntheticSea
from torchlda.stored.lookup import interpolate_map

# The made-up sea is the same everywhere, and its variances are smooth enough to interpolate.
QUICK = lda.MapSettings(variance_points=5000, vary=False, fit_iterations=120)
FITTED_PRIORS = {}  # of each sea, before any eddies are counted as slip


@pytest.fixture(scope="module", params=[(180.0, -35.0), (20.0, 89.8)], ids=["date line", "pole"])
def mapped(request):
    sea = SyntheticSea.make(40, 12, *request.param)
    names = sea.fixes.id.unique()[::4]
    tracks = lda.read_tracks(sea.fixes[~sea.fixes.id.isin(names)])
    with patch.object(fitting, "without_unresolved", wraps=fitting.without_unresolved) as moving:
        currents = lda.map_currents(tracks, settings=QUICK)
    (as_fitted,) = moving.call_args.args
    FITTED_PRIORS[sea.centre] = as_fitted.prior
    return sea, tracks, sea.fixes[sea.fixes.id.isin(names)], currents


def test_the_current_is_recovered_with_honest_error_bars(mapped):
    sea, _, withheld, currents = mapped
    values = interpolate_map(currents, withheld).dropna()
    estimate, truth = values[["u", "v"]].to_numpy(), sea.velocity(withheld.loc[values.index])
    assert vector_rmse(estimate, truth) < 0.3 * vector_rmse(0 * truth, truth)
    # Ten drifters for half a day are some thirty independent values: a standard error of 0.055.
    assert 0.78 < interval_coverage(estimate, values[["u_std", "v_std"]].to_numpy(), truth) < 0.995


def test_the_slip_is_recovered_and_gains_what_the_current_loses_to_it(mapped):
    sea, _, _, currents = mapped
    fitted = FITTED_PRIORS[sea.centre]
    variance = float(fitted.slip.variance + fitted.slip.white_variance(3600))
    assert variance**0.5 == pytest.approx(0.02, rel=0.2)
    kept = float((currents.part_std**2).sum() / currents.widening)
    moved = sum(float(part.variance) for part in fitted.current) - kept
    for_thirty_drifters = (stats.t.ppf(0.95, 32) / stats.norm.ppf(0.95)) ** 2
    expected = for_thirty_drifters * (variance + moved)
    assert float(currents.slip_std) ** 2 == pytest.approx(expected, rel=0.01)


def test_the_vorticity_is_recovered_with_honest_error_bars(mapped):
    sea, _, withheld, currents = mapped
    found = interpolate_map(
        currents, withheld, ["vorticity", "vorticity_std", "divergence", "divergence_std"]
    ).dropna()
    truth = sea.vorticity(withheld.loc[found.index])
    assert np.corrcoef(found.vorticity, truth)[0, 1] > 0.7
    assert np.mean(abs(found.vorticity - truth) < 1.645 * found.vorticity_std) > 0.75
    assert found.vorticity_std.median() < 0.8 * np.std(truth)
    assert np.std(found.divergence) < min(0.25 * np.std(truth), 1.5 * found.divergence_std.mean())


def test_drift_beats_constant_velocity_and_can_be_traced_back(mapped):
    """The drift is forward at the pole, and backward at the date line."""
    sea, _, withheld, currents = mapped
    hours = [fixes for _, fixes in withheld.groupby("time")]
    direction = 1 if sea.centre[1] > 80 else -1
    before, start, *_, end = hours[::direction]
    inside = interpolate_map(currents, start).u.notna().to_numpy()
    places = start.lon[inside], start.lat[inside]
    paths = lda.drift(currents, *places, start.time.iloc[0], 11 * direction, members=30)
    assert paths.indexes["time"].is_monotonic_increasing

    ends = paths.sel(time=end.time.iloc[0])
    found = sea.plane.project(ends.lon.values, ends.lat.values).reshape(-1, 30, 2)
    before, start, end = (
        sea.plane.project(x.lon.values, x.lat.values)[inside] for x in (before, start, end)
    )
    assert vector_rmse(found.mean(1), end) < 0.6 * vector_rmse(start + 11 * (start - before), end)
    assert 0.4 < np.mean((found.mean(1) - end) ** 2 / found.var(1)) ** 0.5 < 1.8


def test_the_spectrum_has_the_true_energy_at_the_true_scale(mapped):
    sea, _, _, currents = mapped
    k, power = (
        sea.flow.basis.wavevectors.norm(dim=-1).numpy(),
        sea.coefficients.abs().square().mean(0).numpy(),
    )
    # Only the waves that the drifters span are measured.
    currents = currents.isel(wavenumber=currents.spectrum_explained > 0)
    is_spanned = k >= float(currents.wavenumber[0]) * 2**-0.25
    k, power = k[is_spanned], power[is_spanned]
    energy = currents.spectrum * currents.wavenumber * (2**0.25 - 2**-0.25)
    # The drifters see about ten eddies, so their energy has a standard error of a third.
    assert float(energy.sum()) == pytest.approx(power.sum(), rel=0.6)
    centre = np.exp(np.average(np.log(currents.wavenumber), weights=energy))
    assert centre == pytest.approx(np.exp(np.average(np.log(k), weights=power)), rel=0.3)
    assert (currents.spectrum >= currents.spectrum_of_mean).all()


def test_the_map_covers_every_fix_on_ascending_axes(mapped):
    _, tracks, _, currents = mapped
    assert currents.u.dims == (
        ("time", "y", "x") if tracks.fixes.lat.max() > 80 else ("time", "lat", "lon")
    )
    assert all(currents.indexes[axis].is_monotonic_increasing for axis in currents.u.dims)
    at_fixes = interpolate_map(currents, tracks.fixes)
    assert at_fixes.notna().all(axis=None)
    assert at_fixes.u_std.median() < 0.2 * currents.prior_std
    assert all(
        np.ptp(np.diff(currents[axis])) < 1e-6 * np.ptp(currents[axis].values)
        for axis in currents.u.dims[1:]
    )


def test_a_saved_map_opens_whole(mapped, tmp_path):
    lda.save_map(mapped[3], tmp_path / "map.nc")
    opened = lda.open_map(tmp_path / "map.nc")
    xr.testing.assert_allclose(opened, mapped[3], rtol=4e-3, atol=0)
    xr.testing.assert_allclose(opened.u, mapped[3].u, rtol=2.5e-4, atol=0)
    assert [opened[name].attrs.keys() for name in opened] == [
        mapped[3][name].attrs.keys() for name in opened
    ]
    assert opened.u.attrs["standard_name"] == "eastward_sea_water_velocity"
    lda.save_map(opened.assign_attrs(torchlda_format_version=99), tmp_path / "map.nc")
    with pytest.raises(lda.InputError, match="newer torchlda"):
        lda.open_map(tmp_path / "map.nc")


def test_a_map_never_replaces_its_tracks(tmp_path):
    MOVING.to_csv(tmp_path / "tracks.csv")
    with pytest.raises(lda.InputError, match="one of the inputs"):
        lda.map_currents(lda.read_tracks(tmp_path), out=tmp_path / "tracks.csv")


def test_a_silence_is_not_bridged(mapped):
    _, tracks, _, currents = mapped
    found = (
        interpolate_map(currents.drop_isel(time=[5, 6]), tracks.fixes)
        .u.isna()
        .groupby(tracks.fixes.time.dt.hour)
        .all()
    )
    assert found.index[found].tolist() == [4, 5, 6]


def test_a_failed_save_leaves_the_old_file(mapped, tmp_path):
    (tmp_path / "map.nc").write_text("old")
    with pytest.raises(ValueError, match="unable to infer dtype"):
        lda.save_map(mapped[3].assign(broken=("z", np.array([{}, 1], object))), tmp_path / "map.nc")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("map.nc", "old")]


@pytest.mark.usefixtures("light_calibration")
def test_floes_give_the_current_under_them_without_their_wind_drift(monkeypatch):
    monkeypatch.setattr("torchlda.products.gaussian_process.ITERATIONS", 1)  # It is not compared.
    sea, random = SyntheticSea.make(30, 8), np.random.default_rng(0)
    fixes = sea.fixes.rename(columns={"id": "floe_id"}).sort_values(["floe_id", "time"])
    wind = np.tile(8 * random.standard_normal(18).view(complex), 30)
    blown = 0.02 * np.exp(-0.5j) * (wind + np.roll(wind, 1)) / 2 * 3600
    shift = (blown.reshape(30, 9).cumsum(1) - blown[0]).ravel()
    lon, lat = sea.plane.locate(
        *(sea.plane.project(fixes.lon, fixes.lat) + np.c_[np.real(shift), np.imag(shift)]).T
    )
    tracks = lda.read_tracks(fixes.assign(lon=lon, lat=lat, u_wind=wind.real, v_wind=wind.imag))
    tracks.fixes["rotation"] = -0.5 * sea.vorticity(tracks.fixes) + random.normal(
        0, 1e-6, len(fixes)
    )
    made = []

    def mapper(kept):
        made.append(lda.map_currents(kept, settings=QUICK.changed(variance_points=500)))
        return made[0]

    result = lda.validate(tracks, mapper)
    assert result.error["torchlda"] < min(
        result.error["wind_drift"], result.error["inverse_distance"]
    )
    assert (made[0].title, made[0].u.standard_name) == (
        TITLES[True, True],
        "eastward_sea_water_velocity",
    )
    found = [float(made[0][name]) for name in ("windage", "windage_angle", "rotation_gain")]
    assert found == pytest.approx([0.02, np.degrees(0.5), -0.5], rel=0.2)


def test_the_picture_shows_every_leg_and_fades(mapped):
    _, tracks, _, currents = mapped
    now, *_, paths = lda.plot_currents(currents, tracks).axes[:6]
    assert len(paths.collections[0].get_segments()) == len(tracks.fixes) - 30
    opacity = now.collections[0].get_facecolor()[:, 3]
    assert opacity.min() < 0.1 < 0.8 < opacity.max()


def test_plain_x_and_y_are_kept_and_far_groups_are_mapped_apart():
    hours, rows = np.arange(8), []
    for name, x, speed in ("a", 300.0, 0.9), ("b", 1200.0, -0.9):  # 0.25 m/s, either way
        time = pd.Timestamp("2024") + pd.to_timedelta(hours, "h")
        rows.append(
            pd.DataFrame({"id": name, "time": time, "x (km)": x + speed * hours, "y (km)": 5000.0})
        )
    currents = lda.map_currents(lda.read_tracks(pd.concat(rows)), resolution=10)
    found = currents.isel(time=4).interp(x=[303e3, 750e3, 1197e3], y=5e6)
    assert found.u.values == pytest.approx([0.25, 0, -0.25], abs=0.01)
    # Midway, the drifters can have told of no part but those that reach that far.
    variance = float(found.u_std[1] ** 2 + found.v_std[1] ** 2) / 2
    of_small_parts = float((currents.part_std[currents.part_length < 100e3] ** 2).sum())
    assert 0 < of_small_parts <= variance <= 1.01 * float(currents.prior_std) ** 2


def steady_tracks():
    place, rows = np.random.default_rng(0).normal(0, 5, (2, 5)), []
    for time in pd.date_range(
        "2024", periods=37, freq="h"
    ):  # a steady flow with no divergence, in km an hour
        rows.append(
            pd.DataFrame({"id": range(5), "time": time, "x (km)": place[0], "y (km)": place[1]})
        )
        place = place + np.array(
            [0.7 + 0.3 * np.sin(place[1] / 6), 0.35 + 0.3 * np.cos(place[0] / 6)]
        )
    return pd.concat(rows)


def test_groups_so_far_apart_that_the_grid_loses_their_eddies_are_warned_of():
    near = steady_tracks()
    far = near.assign(id=near.id + 5, **{name: 2000 - near[name] for name in ("x (km)", "y (km)")})
    small = replace(PRIOR, current=MultiscaleKernel([PASSING.rescaled(length=0.1)]))
    analysis = lda.assimilate(lda.read_tracks([near, far]), prior=small)
    with pytest.warns(lda.InputWarning, match="Map each `region` on its own"):
        choose_grid(analysis.survey, small.current, analysis.settings)


@pytest.mark.usefixtures("light_calibration")
def test_a_resolution_far_finer_than_the_eddies_leaves_no_seams():
    settings = QUICK.changed(variance_points=500)
    currents = lda.map_currents(lda.read_tracks(steady_tracks()), resolution=2, settings=settings)
    assert abs(currents.divergence).max() < 0.15 * abs(currents.vorticity).max()


STILL = pd.DataFrame({"time": pd.date_range("2024", periods=30, freq="h"), "lon": 1.0, "lat": 2.0})
MOVING = STILL.assign(lon=np.arange(30) / 100)


@pytest.mark.parametrize(
    ("fixes", "settings", "message"),
    [
        (STILL, {}, "never move"),
        (MOVING[:4], {}, "3 usable velocities"),
        (MOVING, {"resolution": 0}, "resolution must be positive"),
        (MOVING, {"step": 1e-3}, "0 usable velocities"),
        (MOVING, {"device": "abacus"}, "'abacus' cannot be used"),
    ],
)
def test_what_cannot_be_mapped_is_refused(fixes, settings, message):
    with pytest.raises(lda.InputError, match=message):
        lda.map_currents(lda.read_tracks(fixes, keep=["all"]), **settings)


def eastward():
    time = pd.date_range("2024-05-01", periods=12, freq="h")
    return pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.01 * np.arange(12)})


@pytest.mark.usefixtures("rough_maps")
def test_a_fix_from_three_centuries_before_is_refused_with_advice_that_works():
    fixes = eastward()
    fixes.loc[0, "time"] = pd.Timestamp("1724-05-01")
    tracks = lda.read_tracks(fixes, keep=OPTIONAL_RULES)
    with pytest.raises(lda.InputError, match=r"1724-05-01 .* limit is 250 years.*`period`"):
        lda.map_currents(tracks)
    currents = lda.map_currents(tracks, period=(np.datetime64("2024-01-01"), None))
    mapping = currents[currents.u.attrs["grid_mapping"]].attrs
    assert pyproj.CRS.from_cf(mapping).to_epsg() == 4326


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"resolution": 0.001}, "the limit is 0.5 GB.*coarser `resolution`"),
        ({"filter": "letkf", "settings": lda.MapSettings(members=10**9)}, "fewer `members`"),
        ({"out": "map.csv"}, "would be NetCDF"),
    ],
)
def test_a_map_that_cannot_be_made_is_refused_before_the_fit(monkeypatch, arguments, message):
    monkeypatch.setenv("TORCHLDA_MEMORY_LIMIT", "0.5")
    monkeypatch.delattr("torchlda.analysis.assimilation.fit_prior")
    with pytest.raises(lda.InputError, match=message):
        lda.map_currents(lda.read_tracks(eastward()), **arguments)
