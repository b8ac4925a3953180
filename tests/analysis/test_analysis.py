"""An analysis with a known prior, against the dense Gaussian posterior."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

import torchlda as lda
from tests.oceans import (
    FRAME,
    HOUR,
    KERNEL,
    LASTING,
    PRIOR,
    SLIP,
    WAVES,
    assert_drawn_from,
    dense_covariance,
    dense_posterior,
    drifters,
    scattered,
)
from tests.problems import seeded
from torchlda.data.points import EVERY_QUANTITY
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.products.synthetic import SyntheticSea

NAMES = ["u", "v", "divergence", "vorticity"]
STDS = [f"{name}_std" for name in NAMES]
# The mean uses the kernel on a lattice, which is right to about 1 %. In standard deviations of the
# posterior, that allows this much.
MEAN_TOLERANCE = 0.06


@pytest.fixture(scope="module")
def observations():
    return drifters(8, 10)


@pytest.fixture(scope="module")
def analysis(observations):
    return lda.assimilate(observations, prior=PRIOR)


def places(probes):
    return *probes.position.T.numpy(), FRAME.date_of(probes.time)


def everything_at(analysis, probes):
    return xr.merge(
        [analysis.at(*places(probes), quantity) for quantity in EVERY_QUANTITY], compat="equals"
    )


def table(dataset, names):
    return np.stack([dataset[name].values.ravel() for name in names], -1)


def test_the_mean_and_the_variances_are_the_dense_posteriors(analysis, observations):
    probes = scattered(60, -5, 15)
    mean, std, _ = dense_posterior(observations, probes)
    found = everything_at(analysis, probes)
    assert_allclose((table(found, NAMES) - mean) / std, 0, atol=MEAN_TOLERANCE)
    assert_allclose(table(found, STDS), std, rtol=1e-3)


def test_samples_have_the_dense_covariance_in_space_and_time(analysis, observations):
    near = observations.probes[[16, 17, 24, 40]]
    probes = lda.Probes(
        torch.cat([near.position, near.position + 2e3]), near.time.repeat(2), EVERY_QUANTITY
    )
    mean, _, covariance = dense_posterior(observations, probes)
    fields = analysis.sample(4000, generator=seeded())
    draws = np.dstack([fields(*places(probes), quantity) for quantity in EVERY_QUANTITY])
    assert_drawn_from(torch.tensor(draws), mean, covariance, slack=0.02)


@pytest.mark.parametrize("settings", [{}, {"tile_size": 70}], ids=["whole", "tiled"])
def test_the_calibration_scales_the_spread_and_leaves_the_mean(observations, settings):
    plain, wide = (
        lda.assimilate(observations, prior=replace(PRIOR, calibration=c), **settings)
        for c in (1, 4)
    )
    probes = scattered(5, 0, 9)
    mean = plain.mean_at(probes)
    assert_allclose(wide.mean_at(probes), mean)
    assert_allclose(wide.covariance_at(probes), 4 * plain.covariance_at(probes))
    assert_allclose(
        wide.draw(3, seeded())(probes) - mean,
        2 * (plain.draw(3, seeded())(probes) - mean),
        atol=1e-6,
    )


def test_samples_are_the_same_whole_fields_at_every_call(analysis):
    fields, (x, y, time) = analysis.sample(3, generator=seeded()), places(scattered(9, 0, 9))
    assert_allclose(fields(x[4:], y[4:], time[4:]), fields(x, y, time)[:, 4:], atol=1e-6)
    by_x, by_y = (
        (fields(x + dx, y + dy, time) - fields(x - dx, y - dy, time)) / 20
        for dx, dy in 10 * np.eye(2)
    )
    assert_allclose(by_x[..., 1] - by_y[..., 0], fields(x, y, time, "vorticity"), atol=5e-7)


def test_the_map_is_the_dense_posterior_on_its_grid(analysis, observations):
    shown = analysis.to_dataset().isel(time=[0, 4, -1], x=slice(1, None, 9), y=slice(2, None, 9))
    points = shown.u.to_dataframe().reset_index()
    probes = lda.Probes(
        torch.tensor(points[["x", "y"]].values), FRAME.time_of(points.time), EVERY_QUANTITY
    )
    mean, std, _ = dense_posterior(observations, probes)
    assert_allclose((table(shown, NAMES) - mean) / std, 0, atol=MEAN_TOLERANCE)
    assert_allclose(table(shown, STDS), std, rtol=0.05)


def test_a_tiled_map_agrees_with_the_untiled_one():
    record = drifters(24, 30)
    whole, tiled = (
        lda.assimilate(record, prior=PRIOR, tile_size=size, variance_points=5000).to_dataset()
        for size in (1000, 500)
    )
    departure = (table(tiled, NAMES) - table(whole, NAMES)) / table(whole, STDS)
    assert 0 < np.sqrt(np.mean(departure**2)) < 0.1
    assert np.sqrt(np.mean(np.log(table(tiled, STDS) / table(whole, STDS)) ** 2)) < 0.03


def test_the_filter_gives_the_dense_posterior_when_its_modes_hold_everything():
    kernel, slip = MultiscaleKernel([LASTING, WAVES]), replace(SLIP, fix=0.0)
    observations, probes = drifters(8, 10, kernel, slip), scattered(30, -4, 14)
    probes = replace(probes, time=(probes.time / HOUR).round() * HOUR)
    analysis = lda.assimilate(
        observations, prior=lda.MapPrior(kernel, slip), method="filter", modes=400
    )
    probes = replace(probes, position=probes.position.clamp(*analysis.domain.box))
    mean, std, covariance = dense_posterior(observations, probes, kernel, slip)
    found = everything_at(analysis, probes)
    assert_allclose((table(found, NAMES) - mean) / std, 0, atol=0.1)
    assert_allclose(table(found, STDS), std, rtol=0.05)
    fields = analysis.sample(1000, generator=seeded())
    draws = np.dstack([fields(*places(probes), quantity) for quantity in EVERY_QUANTITY])
    assert_drawn_from(torch.tensor(draws), mean, covariance, slack=0.05)


def test_far_from_the_map_the_filter_gives_the_prior(observations):
    analysis = lda.assimilate(observations, prior=PRIOR, method="filter", modes=60)
    probes = scattered(30, 0, 9)
    probes = replace(probes, position=3 * probes.position + 1e5)
    covariance = dense_covariance(probes, probes)
    found = everything_at(analysis, probes)
    assert_allclose(table(found, NAMES), 0, atol=1e-9)
    assert_allclose(table(found, STDS).T.ravel() ** 2, covariance.diagonal(), rtol=1e-3)
    assert_drawn_from(analysis.draw(600, seeded())(probes), 0.0, covariance)


def test_tracks_without_the_wind_get_that_of_the_others():
    fixes = SyntheticSea.make(4, 4).fixes
    fixes = fixes.assign(u_wind=fixes.time.dt.hour, v_wind=2.0)
    windy = fixes.id < "D02"
    parts = [
        lda.read_tracks(fixes[windy]),
        lda.read_tracks(fixes[~windy].drop(columns=["u_wind", "v_wind"])),
    ]
    prior = replace(PRIOR, slip=replace(SLIP, windage=[0.02, 0.0]))
    found = lda.assimilate(parts, prior=prior).observations
    assert_allclose(found.wind[:, 0], found.probes.time / HOUR, atol=1e-6)
    assert_allclose(found.wind[:, 1], 2)


def test_an_analysis_that_has_been_used_can_be_pickled(analysis):
    probes = scattered(3, 0, 9)
    expected = everything_at(analysis, probes)
    xr.testing.assert_allclose(
        everything_at(pickle.loads(pickle.dumps(analysis)), probes), expected
    )


class OwnPrior(lda.FieldPrior):
    def covariance(self, a, b):
        return torch.tensor(dense_covariance(a, b)).view(len(a.components), len(a), -1, len(b))

    def sample(self, count, generator):
        return KERNEL.sample(count, generator)


def test_a_prior_of_ones_own_needs_only_its_covariance(observations, tmp_path):
    analysis, probes = (
        lda.assimilate(observations, prior=lda.MapPrior(OwnPrior(), SLIP)),
        scattered(10, 0, 9),
    )
    mean, std, _ = dense_posterior(observations, probes)
    found = everything_at(analysis, probes)
    assert_allclose((table(found, NAMES) - mean) / std, 0, atol=1e-3)
    assert_allclose(table(found, STDS), std, rtol=1e-3)
    with pytest.raises(lda.InputError, match="not one of your own class"):
        analysis.save(tmp_path / "analysis.nc")


def test_observations_in_parts_and_in_other_units_give_the_same_analysis(analysis, observations):
    first, second = (
        observations[observations.platform < 3],
        observations[observations.platform >= 3],
    )
    in_km_and_hours = replace(
        second,
        probes=lda.Probes(second.probes.position / 1e3, second.probes.time / HOUR - 24),
        values=second.values * 3.6,
        error=second.error * 3.6,
        duration=second.duration / HOUR,
        frame=replace(FRAME, length_unit=1e3, time_unit=HOUR, epoch=pd.Timestamp("2024-05-02")),
    )
    both, probes = lda.assimilate([first, in_km_and_hours], prior=PRIOR), scattered(10, 0, 9)
    xr.testing.assert_allclose(
        everything_at(both, probes), everything_at(analysis, probes), rtol=2e-3, atol=0
    )


@pytest.mark.parametrize("stored_as", ["analysis", "map"])
def test_a_file_gives_the_same_analysis_again(analysis, stored_as, tmp_path):
    path, probes = tmp_path / "stored.nc", scattered(10, 0, 9)
    analysis.save(path) if stored_as == "analysis" else analysis.to_dataset(path).close()
    again = lda.load_analysis(path)
    xr.testing.assert_allclose(
        everything_at(again, probes), everything_at(analysis, probes), rtol=1e-3, atol=0
    )
    assert again.settings == analysis.settings
    assert_allclose(
        *(x.sample(2, generator=seeded())(*places(probes)) for x in (again, analysis)), atol=1e-4
    )


def test_a_map_records_where_it_came_from(tmp_path):
    time = pd.date_range("2024-05-01", periods=12, freq="h")
    pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5}).to_csv(
        tmp_path / "buoy.csv"
    )
    lda.map_currents(
        lda.read_tracks(tmp_path), out=tmp_path / "map.nc", resolution=5, prior=PRIOR
    ).close()
    attributes = lda.open_map(tmp_path / "map.nc").attrs
    assert (attributes["inputs"], attributes["drifter_count"]) == ("buoy.csv", 1)
    assert attributes["time_coverage_start"] == "2024-05-01T00:00:00Z"
    assert attributes["time_coverage_end"] == "2024-05-01T11:00:00Z"
    assert lda.MapSettings(**json.loads(attributes["settings"])) == lda.MapSettings(resolution=5)
    assert "length_km: 9.0" in attributes["prior"]
    assert lda.__version__ in attributes["source"]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda analysis: analysis.at(0, 0, "2024-05-01", "speed"), "no quantity 'speed'"),
        (lambda analysis: analysis.at(0, 0, 5.0), "must be dates"),
        (lambda analysis: analysis.at(0, 0, "soon"), "'soon' is not a time"),
        (lambda analysis: analysis.at([0, 1], [0, 1, 2], "2024-05-01"), "equally many"),
        (lambda analysis: analysis.at(np.nan, 0, "2024-05-01"), "Each place must be"),
        (lambda analysis: analysis.sample(0), "count"),
        (lambda analysis: analysis.sample(2, generator=7), "torch.Generator"),
        (lambda analysis: lda.assimilate("tracks.csv"), "result of read_tracks"),
        (lambda analysis: lda.assimilate([]), "result of read_tracks"),
        (
            lambda analysis: lda.assimilate(analysis.observations, methd="filter"),
            "no setting 'methd'",
        ),
        (lambda analysis: lda.assimilate(analysis.observations, method="guess"), "kriging"),
        (
            lambda analysis: lda.assimilate(analysis.observations, prior=KERNEL),
            "must be a MapPrior",
        ),
        (lambda analysis: lda.assimilate(replace(analysis.observations, frame=None)), "no `frame`"),
        (lambda analysis: lda.assimilate(analysis.observations[:4]), "10 are needed"),
        (lambda analysis: lda.load_analysis(xr.Dataset()), "not an analysis"),
        (lambda analysis: lda.load_analysis(None), "not NoneType"),
    ],
)
def test_mistakes_are_named(analysis, mistake, message):
    with pytest.raises(lda.InputError, match=message):
        mistake(analysis)
