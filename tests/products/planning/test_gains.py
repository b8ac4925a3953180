"""The planner's algebra, against dense Gaussians that share no code with it."""

from itertools import combinations

import numpy as np
import pytest
import shapely
import torch

import torchlda as lda
from tests.oceans import FRAME, HOUR, KERNEL, KM, dense_covariance
from torchlda.data.points import Probes
from torchlda.geo.plane import Mercator
from torchlda.kriging.patch import Patch
from torchlda.products.planning.gains import LaunchGains
from torchlda.products.planning.relevance import most_relevant
from torchlda.products.planning.search import exchange, launch_in_turn
from torchlda.products.planning.targets import WeightedVelocities, region_targets, section_targets

NOISE = 0.03**2
WHITE = lda.Slip(variance=0.0, memory=HOUR, noise=NOISE, fix=0.0)
CANDIDATES, POINTS = 5, 3
ERRORS = NOISE * (np.eye(POINTS) + 0.5)  # as with a slip that lasts
PERIOD = 0.0, 10 * HOUR


def scattered(count, seed):
    events = np.random.default_rng(seed).uniform(0, [20 * KM, 20 * KM, 10 * HOUR], (count, 3))
    return Probes(events[:, :2], events[:, 2])


def patch_of(probes):
    zeros = torch.zeros_like(probes.position)
    observed = lda.PointObservations(probes, zeros, zeros, torch.arange(len(probes)), zeros[:, 0])
    return Patch(KERNEL, WHITE, observed)


@pytest.mark.parametrize("aim", ["region", "section"])
def test_launches_and_recalls_give_the_variances_of_a_dense_solve(aim):
    past = scattered(6, 0)
    paths = scattered(CANDIDATES * POINTS, 1)
    reports = torch.ones(CANDIDATES, POINTS, dtype=torch.bool)
    reports[1, 1:] = False
    reports[4] = False
    target = WeightedVelocities(scattered(9, 2), torch.linspace(0.1, 0.5, 9))
    if aim == "section":
        (target,) = section_targets(shapely.LineString([(0, 0), (9e3, 12e3)]), PERIOD, FRAME, 1)
    matrix = target(torch.eye(2 * len(target.probes))).numpy().T

    owner = np.arange(CANDIDATES).repeat(POINTS)
    every = Probes.combine(torch.cat, [past, paths])
    errors = np.zeros((len(every), len(every)))
    errors[:6, :6] = NOISE * np.eye(6)
    errors[6:, 6:] = np.kron(np.eye(CANDIDATES), ERRORS)
    among = dense_covariance(every, every) + np.kron(np.eye(2), errors)
    cross = matrix @ dense_covariance(target.probes, every)
    at_first = np.trace(matrix @ KERNEL.matrix(target.probes, target.probes).numpy() @ matrix.T)

    def variance(*launched):
        is_made = np.isin(owner, launched) & reports.flatten().numpy()
        used = np.tile(np.r_[np.ones(6, bool), is_made], 2)
        weights = np.linalg.solve(among[used][:, used], cross[:, used].T)
        return at_first - np.trace(cross[:, used] @ weights)

    gains = LaunchGains(patch_of(past), target, paths, reports, torch.tensor(ERRORS).float(), 3)

    def check(*launched):
        assert gains.variance == pytest.approx(variance(*launched), rel=2e-3)
        for other in set(range(CANDIDATES)) - set(launched):
            expected = variance(*launched) - variance(*launched, other)
            assert gains.gains()[other] == pytest.approx(expected, rel=5e-3)

    check()
    assert gains.gains()[4] == 0
    for slot, candidate in enumerate([2, 1, 0]):
        gains.launch(candidate, slot)
    check(2, 1, 0)
    gains.recall(0)
    gains.recall(2)
    check(1)
    gains.launch(2, 2)  # in another slot than before, while the old one still holds its columns
    check(1, 2)


def test_an_exchange_finds_the_best_pair_where_the_greedy_choice_does_not():
    """One mooring belongs in the middle of a line, but two belong on either side of it."""

    def on_line(km):
        return Probes(torch.tensor([[x * KM, 0.0] for x in km]).double(), torch.zeros(len(km)))

    sites = on_line([0, -3, 3])
    target = WeightedVelocities(on_line(np.linspace(-5, 5, 11)), torch.ones(11))
    far_away = patch_of(on_line([500]))

    def fresh():
        reports = torch.ones(3, 1, dtype=torch.bool)
        return LaunchGains(far_away, target, sites, reports, NOISE * torch.eye(1), 2)

    def variance(pair):
        gains = fresh()
        for slot, candidate in enumerate(pair):
            gains.launch(candidate, slot)
        return gains.variance

    flows = [fresh()]
    greedy, _ = launch_in_turn(flows, 2)
    assert greedy[0] == 0
    assert sorted(exchange(flows, greedy)) == list(min(combinations(range(3), 2), key=variance))
    assert flows[0].variance < variance(greedy)


def test_a_sections_quantities_are_its_true_transport_across_the_water():
    frame = lda.Frame(Mercator(0.0, 0.0), FRAME.epoch)
    west, east, middle = frame.project([0.0, 0.2, 0.1], 60.0).numpy()
    water = shapely.MultiLineString([[west, (west + middle) / 2], [middle, east]])
    (target,) = section_targets(water, PERIOD, frame, 1)
    velocity = torch.tensor([0.7, 0.2]).repeat_interleave(len(target.probes))
    width = 0.15 * 55_800  # metres in a degree of longitude at 60°
    assert float(target(velocity).norm()) == pytest.approx(0.2 * width, rel=1e-3)


def test_a_regions_quantities_weigh_true_areas_and_the_whole_period():
    frame = lda.Frame(Mercator(0.0, 0.0), FRAME.epoch)
    water = shapely.box(*frame.project([0.0, 10.0], [0.0, 70.0]).numpy().ravel())
    for target in region_targets(water, PERIOD, frame, 2, seed=0):
        weights = target.weights.square().numpy()
        sine = np.sin(np.radians(frame.locate(target.probes.position)[1]))
        # On a sphere, area is uniform in the sine of the latitude.
        assert weights @ sine == pytest.approx(np.sin(np.radians(70)) / 2, abs=0.02)
        assert weights @ target.probes.time.numpy() == pytest.approx(5 * HOUR, rel=0.05)


def test_thinning_keeps_a_loner_in_the_scope_before_a_crowd_or_the_distant_past():
    events = np.random.default_rng(0).normal(0, [100, 100, 60], (200, 3))
    events[:100, 2] -= 5000 * HOUR
    events[150] = 15 * KM, 15 * KM, 5 * HOUR
    scope = torch.tensor([[-KM, -KM, -HOUR], [20 * KM, 20 * KM, 10 * HOUR]]).double()
    rows = most_relevant(KERNEL, Probes(events[:, :2], events[:, 2]), scope, 10)
    assert 150 in rows
    assert (rows >= 100).sum() > 5
