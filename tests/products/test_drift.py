"""Drift through true samples of an analysis."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

import torchlda as lda
from tests.oceans import HOUR, PRIOR, SLIP, WAVES, dense_posterior, drifters
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.products.synthetic import SyntheticSea

START = 2e4, 2e4, "2024-05-01T02:00"


@pytest.mark.parametrize("hours", [12, -6])
def test_in_a_uniform_flow_the_end_has_the_law_of_the_posteriors_integral(hours):
    kernel, slip = (
        MultiscaleKernel([WAVES.take(slice(1, 2))]),
        replace(SLIP, variance=0.0, noise=1e-8, fix=200.0**2),
    )
    observations, members = drifters(8, 6, kernel, slip), 800
    analysis = lda.assimilate(observations, prior=lda.MapPrior(kernel, slip))
    ends = lda.drift(analysis, *START, hours, members=members).isel(time=-1 if hours > 0 else 0)

    middles = HOUR * (2 + hours * (torch.arange(96, dtype=torch.float64) + 0.5) / 96)
    mean, _, covariance = dense_posterior(
        observations, lda.Probes(torch.zeros(96, 2).double(), middles), kernel, slip
    )
    std = abs(hours) * HOUR * np.sqrt(covariance[:96, :96].mean())
    assert_allclose(
        [ends.x.mean(), ends.y.mean()],
        2e4 + hours * HOUR * mean.mean(0),
        atol=4 * std / members**0.5,
    )
    assert_allclose([ends.x.std(), ends.y.std()], std, rtol=4 / (2 * members) ** 0.5)


@pytest.fixture(scope="module")
def analysis():
    return lda.assimilate(drifters(8, 6), prior=PRIOR)


@pytest.fixture(scope="module")
def original_map(analysis):
    return analysis.to_dataset()


@pytest.fixture
def currents(original_map):
    """Return a copy of the analysis's map, which a test may edit."""
    return original_map.copy(deep=True)


def test_a_maps_file_gives_the_paths_of_its_analysis(analysis, tmp_path):
    with analysis.to_dataset(tmp_path / "map.nc") as currents:
        paths = [lda.drift(source, *START, 3, members=5) for source in (analysis, currents)]
    xr.testing.assert_allclose(*paths, atol=0.1)


def test_a_map_that_was_edited_is_followed_as_it_is(currents):
    with pytest.warns(lda.InputWarning, match="no longer that of its analysis"):
        paths = lda.drift(
            currents.assign(u=0 * currents.u + 1, u_std=0 * currents.u, v_std=0 * currents.u),
            *START,
            2,
        )
    assert float(paths.x[:, -1].mean()) == pytest.approx(2e4 + 2 * HOUR, rel=0.01)


@pytest.mark.filterwarnings("error::torchlda.InputWarning")
@pytest.mark.parametrize(("name", "factor"), [("u", -1), ("v", 2), ("v_std", 5)])
def test_an_edit_of_only_the_times_of_the_drift_is_noticed(currents, name, factor):
    currents[name][4:] *= factor
    lda.drift(currents, 2e4, 2e4, "2024-05-01T00:00", 1, members=5)
    with pytest.warns(lda.InputWarning, match="no longer that of its analysis") as caught:
        lda.drift(currents, 2e4, 2e4, "2024-05-01T04:00", 1, members=5)
    assert len(caught) == 1


def test_a_masked_map_is_followed_on_its_grid(currents):
    with pytest.warns(lda.InputWarning, match="values are missing"):
        paths = lda.drift(
            currents.where(currents.u.notnull() & (currents.time != currents.time[2])), *START, 1
        )
    assert np.isfinite(paths.x).all()


def test_an_edited_slip_is_used(currents):
    currents = currents.assign(slip_lasting_std=3.0)
    ends = lda.drift(currents, *START, 0.25, members=400).isel(time=-1)
    assert float(ends.x.std()) == pytest.approx(3.0 * HOUR / 4, rel=0.15)


def test_a_start_may_be_at_the_maps_corner():
    currents = lda.map_currents(lda.read_tracks(SyntheticSea.make(4, 4).fixes), prior=PRIOR)
    paths = lda.drift(
        currents, currents.lon[[0, -1]], currents.lat[[0, -1]], START[2], 1, members=2
    )
    assert_allclose(paths.lon[::2, 0], currents.lon[[0, -1]])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda currents: currents.isel(time=slice(0)),
        lambda currents: currents.rename(x="east"),
        lambda currents: currents.drop_vars("prior_std"),
        lambda currents: currents.resample(time="3h").mean(),
    ],
)
def test_a_map_that_is_no_longer_whole_is_refused(currents, spoil):
    with pytest.raises(lda.InputError, match="a whole map"):
        lda.drift(spoil(currents), *START, 1)
