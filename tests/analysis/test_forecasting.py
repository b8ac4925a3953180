"""An analysis after its last observation."""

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
    KM,
    PRIOR,
    SIDE,
    SLIP,
    SMOOTH,
    assert_drawn_from,
    dense_posterior,
    drifters,
    scattered,
)
from tests.problems import seeded
from torchlda.plots.currents import time_in_words
from torchlda.priors.forecast import ForecastError

M2 = 2 * np.pi / 44714.2
WIDENED = lda.MapPrior(SMOOTH, SLIP, calibration=0.5, forecast=ForecastError(2.0, 0.1))
QUICK_FIT = {"fit_iterations": 50, "block_size": 64, "vary": False, "calibrate": False}
LAST_FIX = 9.5  # hours


@pytest.fixture(scope="module")
def observations():
    return drifters(6, 10, SMOOTH)


def date(hours):
    return FRAME.epoch + pd.to_timedelta(hours, "h")


def test_the_tide_keeps_its_phase_after_the_last_fix():
    def travelled(seconds):
        return 0.1 * seconds + 0.6 / M2 * np.sin(M2 * seconds)

    starts = np.random.default_rng(0).uniform(0, 20 * KM, (8, 2))
    hours = np.arange(73)
    fixes = pd.concat(
        pd.DataFrame({"id": n, "time": date(hours), "x": x + travelled(HOUR * hours), "y": y})
        for n, (x, y) in enumerate(starts)
    )
    last = fixes.iloc[-1]
    analysis = lda.assimilate(lda.read_tracks(fixes, units={"x": "m"}), **QUICK_FIT)
    with pytest.warns(lda.InputWarning, match="outside the map"):
        paths = lda.drift(analysis, last.x, last.y, last.time, 6, members=32)
    truth = travelled(78 * HOUR) - travelled(72 * HOUR)
    end = paths.isel(time=-1)
    assert np.hypot(end.x.mean() - last.x - truth, end.y.mean() - last.y) < 0.1 * abs(truth)


def test_the_spread_widens_with_the_lead_and_the_mean_does_not_change(observations):
    analysis = lda.assimilate(observations, prior=WIDENED)
    hours = torch.tensor([-20.5, 0, 9, 10, 15, 30, 200], dtype=torch.float64)
    probes = lda.Probes(scattered(len(hours), 0, 1).position, HOUR * hours)
    mean, std, _ = dense_posterior(observations, probes, SMOOTH)
    lead = np.array([20, 0, 0, 0.5, 5.5, 20.5, 190.5])
    new = 1 - np.exp(-lead[:, None] / 12)
    variance = (0.5 + 1.5 * new) * std**2 + new * 0.1**2

    assert_allclose((analysis.mean_at(probes).numpy() - mean) / std, 0, atol=0.05)
    assert_allclose(analysis.covariance_at(probes).diagonal(0, 1, 2), variance, rtol=2e-3)
    draws = analysis.draw(600, seeded())(probes)
    for n in range(len(hours)):
        covariance = analysis.covariance_at(probes[n : n + 1])[0].numpy()
        assert_drawn_from(draws[:, n : n + 1], mean[n], covariance, slack=0.03)


def test_a_map_goes_on_after_the_last_fix_and_says_so(observations, tmp_path):
    analysis = lda.assimilate(observations, prior=WIDENED, forecast=12, resolution=20)
    with analysis.to_dataset(tmp_path / "map.nc") as currents:
        assert_allclose((currents.time - currents.time[0]) / np.timedelta64(1, "h"), range(24))
        assert (currents.forecast == (currents.time > date(LAST_FIX))).all()
        titles = [time_in_words(currents.where(currents.x > 0), row) for row in (0, -1)]
        assert ["a forecast" in title for title in titles] == [False, True]
        node = currents.isel(time=-1, x=4, y=4)
        assert node.time >= date(LAST_FIX + 12)
        again = lda.load_analysis(currents).at(node.x, node.y, node.time)
        xr.testing.assert_allclose(again, analysis.at(node.x, node.y, node.time), atol=1e-4)
        assert node.u.item() == pytest.approx(again.u.item(), abs=1e-3)
        assert node.u_std.item() == pytest.approx(again.u_std.item(), rel=0.03)


def test_a_background_is_used_while_it_lasts_and_then_relaxes_to_its_mean(observations):
    hours = np.arange(24)
    tide = 0.3 + 0.4 * np.sin(2 * np.pi * (hours + 4) / 12)
    axis = np.linspace(-SIDE, 2 * SIDE, 13)
    u = tide[:, None, None] + np.zeros((len(axis), len(axis)))
    fields = {n: (("time", "y", "x"), x, {"units": "m/s"}) for n, x in (("uo", u), ("vo", 0 * u))}
    axes = {name: (name, axis, {"units": "m"}) for name in "xy"}
    background = xr.Dataset(fields, {"time": date(hours), **axes})
    added = torch.tensor(np.c_[tide, 0 * tide])[(observations.probes.time / HOUR).long()]
    carried = replace(observations, values=observations.values + added)

    when = date([15, 23, 500])
    found = lda.assimilate(carried, prior=PRIOR, background=background).at(2e4, 2e4, when)
    correction = lda.assimilate(observations, prior=PRIOR).at(2e4, 2e4, when)
    assert_allclose(found.u - correction.u, [tide[15], tide[23], 0.3], atol=2e-3)
    # The tide's variance is 0.4² / 2, and is shared between the two components.
    assert_allclose(found.u_std**2 - correction.u_std**2, [0, 0, 0.04], atol=2e-3)


def test_a_short_record_leaves_more_weather_unseen_and_slow_water_feels_less(observations):
    longer = replace(observations.probes, time=1000 * observations.probes.time)
    slow = replace(observations, values=observations.values / 100)
    usual = ForecastError.after(observations, 1).weather_std
    assert usual == pytest.approx(0.07, rel=0.03)
    assert ForecastError.after(replace(observations, probes=longer), 1).weather_std < usual / 5
    assert ForecastError.after(slow, 1).weather_std < slow.speed


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("eddies: [{length_km: 5, std: 1, memory_hours: 2, onset_hours: 2}]", "at most 0.7"),
        ("eddies: [{length_km: 5, std: 1, memory_hours: 2}]\nforecast: {factor: 0}", "factor"),
    ],
)
def test_an_impossible_prior_is_refused(line, message, tmp_path):
    (tmp_path / "prior.yaml").write_text(f"format_version: 1\nslip: {{noise_std: 1}}\n{line}")
    with pytest.raises(lda.InputError, match=message):
        lda.load_prior(tmp_path / "prior.yaml")
