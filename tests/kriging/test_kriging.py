"""Kriging against one dense solve, whole and in tiles."""

import gc
import pickle
import weakref
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlda as lda
from tests.oceans import (
    HOUR,
    KERNEL,
    SIDE,
    SLIP,
    assert_drawn_from,
    column,
    dense_observed,
    dense_posterior,
    drifters,
    scattered,
)
from tests.problems import seeded
from torchlda.core.layout import diagonal
from torchlda.kriging.recent import RecentCells
from torchlda.kriging.tiles import Tiles, krige
from torchlda.priors.slip import ErrorProduct


def kriged(observations, **settings):
    return krige(KERNEL, SLIP, observations, lda.MapSettings(**settings))


def std_at(posterior, probes):
    return diagonal(posterior.covariance_at(probes)).sqrt().numpy()


@pytest.fixture(scope="module")
def record():
    """Enough velocities for several patches and several blocks."""
    return drifters(24, 40)


@pytest.fixture(scope="module")
def dense(record):
    """Return the function that gives the record's dense posterior at some probes."""
    return partial(dense_posterior, record, observed=dense_observed(record))


def test_a_missing_component_has_no_effect():
    observations, probes = drifters(6, 8), scattered(20, 0, 8)
    observations.values[::3, 0] = observations.values[1::4, 1] = torch.nan
    mean, std, _ = dense_posterior(observations, probes)
    posterior = kriged(observations)
    assert_allclose((posterior.mean_at(probes).numpy() - mean) / std, 0, atol=0.06)
    assert_allclose(std_at(posterior, probes), std, rtol=1e-3)


def test_a_posterior_is_freed_without_a_search_for_cycles():
    posterior, probes = kriged(drifters(6, 8)), scattered(5, 0, 8)
    posterior.draw(2, seeded())(probes)
    parts = [weakref.ref(each) for each in (posterior, posterior.index, posterior.patch(0)[1])]
    gc.disable()
    try:
        del posterior
        assert [part() for part in parts] == [None] * 3
    finally:
        gc.enable()


def test_the_cell_that_was_used_longest_ago_is_forgotten():
    recent, made = RecentCells(2), []
    for cell in 1, 2, 1, 3, 1, 2:
        recent.value_of(cell, made.append)
    assert made == [1, 2, 3, 2]


def test_with_many_observations_the_mean_is_exact_and_the_spread_a_close_upper_bound(record, dense):
    probes = scattered(60, -3, 43)
    mean, std, _ = dense(probes)
    posterior = kriged(record)
    assert len(posterior.cells) > 4
    assert np.sqrt(np.mean(((posterior.mean_at(probes).numpy() - mean) / std) ** 2)) < 0.03
    ratio = std_at(posterior, probes) / std
    assert ratio.min() > 0.999
    assert ratio.mean() < 1.05


def test_draws_from_blended_patches_have_the_dense_covariance(record, dense):
    probes = scattered(10, 17, 23)
    probes = replace(probes, position=probes.position / 4 + 3 * SIDE / 8)  # where the patches meet
    mean, _, covariance = dense(probes)
    posterior = kriged(record, least_neighbours=450, most_neighbours=450)
    assert len(posterior.cells) >= 4
    assert_drawn_from(posterior.draw(1000, seeded())(probes), mean, covariance, slack=0.05)


def test_draws_from_small_patches_have_the_spread_that_is_stated(record):
    posterior, probes = kriged(record), scattered(20, 0, 40)
    # The standard error of a standard deviation from 1000 draws is 2.2 %.
    assert_allclose(
        posterior.draw(1000, seeded())(probes).std(0), std_at(posterior, probes), rtol=0.1
    )


def test_the_overstatement_is_that_of_patches_over_the_dense_posterior(record, dense):
    posterior = kriged(record, least_neighbours=60, most_neighbours=60)
    probes = drifters(5, 40, seed=1).probes[::5]
    ratio = (std_at(posterior, probes) / dense(probes)[1]) ** 2
    assert posterior.overstatement(0.0) - 1 == pytest.approx(
        np.exp(np.log(ratio).mean()) - 1, rel=0.6
    )


def test_tiles_give_the_same_posterior(record):
    whole, tiled, probes = kriged(record), kriged(record, tile_size=600), scattered(200, -2, 42)
    assert isinstance(tiled, Tiles)
    assert len(tiled.partition) >= 4
    std = std_at(whole, probes)
    departure = (tiled.mean_at(probes) - whole.mean_at(probes)).numpy() / std
    assert np.sqrt(np.mean(departure**2)) < 0.1
    # The two have different patches, and either's standard deviations are a few per cent wide.
    assert np.sqrt(np.mean(np.log(std_at(tiled, probes) / std) ** 2)) < 0.05


@pytest.mark.parametrize("tile_size", [600, 5000], ids=["tiled", "whole"])
def test_jobs_that_travel_to_other_processes_give_the_very_same_posterior(
    record, tile_size, monkeypatch
):
    monkeypatch.setattr("torchlda.kriging.posterior.GROUP_SIZE", 30)
    here, shared = (kriged(record, tile_size=tile_size, most_neighbours=160) for _ in range(2))
    probes = scattered(200, -2, 42)
    covariance = torch.full((200, 4, 4), torch.nan)
    groups = list(shared.groups_of(probes))
    assert len(groups) >= 4
    for tile, rows in groups:
        covariance[rows] = pickle.loads(pickle.dumps(tile)).covariance_at(probes[rows])
    for tile in shared.tiles():
        tile.weights = pickle.loads(pickle.dumps(tile)).solve()
    assert torch.equal(covariance, here.covariance_at(probes))
    assert torch.equal(shared.mean_at(probes), here.mean_at(probes))


@pytest.mark.parametrize("width", [1, 8], ids=["cut in time", "cut in space"])
def test_seams_add_no_divergence(record, width):
    """The blended velocity, by finite differences, has the divergence that is stated."""
    copies = [
        replace(record.probes, position=record.probes.position + column(n * SIDE, 0))
        for n in range(width)
    ]
    probes = lda.Probes.combine(torch.cat, copies)
    wide = replace(record[torch.arange(len(probes)) % len(record)], probes=probes)
    values = KERNEL.sample(1, seeded())(probes)[0] + ErrorProduct(SLIP, record).draw(
        width, seeded()
    ).flatten(0, 1)
    platform = wide.platform + 24 * (torch.arange(len(probes)) // len(record))
    tiled = kriged(replace(wide, values=values.double(), platform=platform), tile_size=600 * width)
    assert (np.ptp(tiled.partition.boxes[:, 0, 0]) > 0) == (width > 1)

    spacing = SIDE / 160
    grid = lda.Grid(*(spacing * torch.arange(160 * n + 1, dtype=torch.float64) for n in (width, 1)))
    std = np.median(std_at(tiled, scattered(20, 10, 20))[:, 2])
    for u, v, stated, _ in tiled.mean_on_grid(grid, HOUR * column(10, 20)):
        found = np.gradient(u, spacing, axis=1) + np.gradient(v, spacing, axis=0)
        assert abs(found - stated.numpy()).max() < 0.1 * std


def test_tiles_draw_with_the_posteriors_spread(record, dense):
    probes = scattered(12, 0, 40)
    mean, _, covariance = dense(probes)
    assert_drawn_from(
        kriged(record, tile_size=600).draw(600, seeded())(probes), mean, covariance, slack=0.1
    )


def test_a_solve_that_cannot_reach_its_tolerance_says_so(monkeypatch):
    monkeypatch.setattr("torchlda.kriging.solver.MOST_ITERATIONS", 1)
    with pytest.warns(lda.ConvergenceWarning, match="has a residual of"):
        kriged(drifters(6, 8), tolerance=1e-9).mean_at(scattered(1, 0, 1))
