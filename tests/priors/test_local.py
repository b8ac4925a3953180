"""The prior that follows the coast and the local energy."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
import torch
from numpy.testing import assert_allclose

import torchlda as lda
from tests.oceans import HOUR, KERNEL, KM, SIDE, dense_covariance, drifters, scattered
from tests.problems import seeded
from torchlda.data.points import EVERY_QUANTITY, WITH_STRAIN
from torchlda.geo.grid import Grid
from torchlda.geo.water import WaterGrid, sure_land
from torchlda.priors.fitting.context import FitContext
from torchlda.priors.local.energy import CLUES, Clues, Variation
from torchlda.priors.local.mixed import MixedPrior
from torchlda.priors.local.mixing import MatrixFields, Turning, interpolated
from torchlda.priors.local.shore import steering
from torchlda.priors.local.strip import ShoreStrip
from torchlda.priors.local.surroundings import Surroundings

BOX = np.array([[0, 0], [SIDE, SIDE]])
NUDGE = 40.0


def moved(probes, x, y):
    return lda.Probes(probes.position + torch.tensor([x, y]), probes.time)


def by_differences(velocity_at, probes):
    """The six components `[6, N, ...]`, from a function that gives the velocity `[2, N, ...]`."""
    (ux, vx), (uy, vy) = (
        (velocity_at(moved(probes, x, y)) - velocity_at(moved(probes, -x, -y))) / (2 * NUDGE)
        for x, y in ((NUDGE, 0.0), (0.0, NUDGE))
    )
    return np.stack([*velocity_at(moved(probes, 0.0, 0.0)), ux + vy, vx - uy, ux - vy, vx + uy])


def assert_components_close(found, expected, share):
    """Compare each component, along the first axis, to within a share of its own largest value."""
    for ours, theirs in zip(np.asarray(found), expected, strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=share * abs(theirs).max())


def covariance_by_differences(a, b, matrix_at=lambda probes: np.eye(2)[None]):
    """The covariance `[6, A, 6, B]` of the kernel's current, times a matrix at each place."""

    def of_velocities(first, second):
        inner = dense_covariance(first, second).reshape(2, len(first), 2, len(second))
        left, right = (np.broadcast_to(matrix_at(x), (len(x), 2, 2)) for x in (first, second))
        return np.einsum("aik,kalb,bjl->jbia", left, inner, right)

    def with_second(first):
        return by_differences(lambda second: of_velocities(first, second), b).transpose(2, 3, 0, 1)

    return by_differences(with_second, a)


def test_the_kernels_strain_is_the_derivative_of_its_velocity():
    a, b = (replace(scattered(6, 0, 5, seed), quantities=WITH_STRAIN) for seed in (1, 2))
    found = KERNEL.covariance(a, b).transpose(1, 2).flatten(0, 1)
    expected = covariance_by_differences(a, b).transpose(0, 2, 1, 3).reshape(36, 6, 6)
    assert_components_close(found, expected, 2e-3)


def wavy(position):
    x, y = np.moveaxis(np.asarray(position), -1, 0) / (7 * KM)
    rows = [[1 + np.sin(x) / 2, np.cos(y) / 3], [np.sin(x + y) / 4, 1 - np.cos(x) / 2]]
    return np.moveaxis(rows, (0, 1), (-2, -1))


@pytest.fixture(scope="module")
def wavy_prior():
    water = WaterGrid(BOX, 200.0, shapely.Polygon())
    matrices = torch.tensor(wavy(water.points)).permute(2, 3, 0, 1)[None]
    return MixedPrior(KERNEL, MatrixFields.of_matrices(torch.tensor(water.box), matrices))


def test_a_mixed_prior_is_that_of_the_matrix_times_the_current(wavy_prior):
    a, b = scattered(6, 0, 5, 1), scattered(5, 0, 5, 2)
    expected = covariance_by_differences(a, b, lambda probes: wavy(probes.position))[:4, :, :4]
    found = wavy_prior.covariance(a, b).transpose(1, 2).flatten(0, 1)
    assert_components_close(found, expected.transpose(0, 2, 1, 3).reshape(16, 6, 5), 3e-3)


@pytest.fixture(scope="module")
def peninsula():
    """The water on two sides of a thin peninsula, with amplitudes that vary."""
    land = shapely.box(19.9 * KM, -SIDE, 20.1 * KM, 30 * KM) | shapely.box(
        -SIDE, -SIDE, 2 * SIDE, 0
    )
    surroundings = Surroundings(BOX, land, np.array([[10, 10], [30, 10]]) * KM)
    x = torch.tensor(surroundings.water.points[..., 0] / SIDE).float()
    amplitudes = torch.stack([1 + x / 2, 1.5 - x / 2])
    return surroundings, amplitudes, surroundings.place(KERNEL, 0.8, amplitudes)


def test_a_shaped_prior_multiplies_and_draws_as_its_covariance_says(peninsula):
    *_, prior = peninsula
    sources = replace(scattered(60, 0, 5, 3), quantities=("velocity",))
    probes = scattered(20, 0, 5, 4)
    weights = torch.randn(60, 2, generator=seeded())
    product = prior.product(sources)
    for found, where in (product(weights), sources), (product.field(weights)(probes), probes):
        expected = prior.matrix(where, sources) @ weights.mT.flatten()
        # The lattice errs by up to 0.03 in each correlation, and the weights' signs are random.
        size_of_weights = (prior.variance(sources).diagonal(0, 1, 2) * weights**2).sum().sqrt()
        std = prior.variance(where).diagonal(0, 1, 2).mT.flatten().sqrt()
        error = (found.mT.flatten() - expected).abs()
        assert (error <= 0.03 * std * size_of_weights).all()
        assert error.norm() < 0.03 * expected.norm()

    count = 640
    draws = prior.sample(count, seeded())(probes).mT.flatten(1).double()
    covariance = prior.matrix(probes, probes).double()
    variance = covariance.diagonal()
    assert_allclose(prior.variance(probes).diagonal(0, 1, 2).mT.flatten(), variance, rtol=1e-4)
    standard_error = ((variance[:, None] * variance + covariance**2) / count).sqrt()
    assert ((draws.mT @ draws / count - covariance).abs() <= 5 * standard_error).all()


def test_observations_that_no_current_reaches_give_a_field_of_zero():
    nothing = MatrixFields.of_scalars(torch.tensor(BOX), torch.zeros(2, 3, 3))
    probes = scattered(5, 0, 5)
    field = MixedPrior(KERNEL, nothing).product(probes).field(torch.ones(5, 4))
    assert torch.equal(field(probes), torch.zeros(5, 4))


def test_a_shaped_field_on_a_grid_is_that_at_its_points(peninsula):
    *_, prior = peninsula
    sources = replace(scattered(40, 0, 5, 3), quantities=("velocity",))
    field = prior.product(sources).field(torch.randn(40, 2, generator=seeded()))
    axis = torch.linspace(10 * KM, SIDE, 101, dtype=torch.float64)
    time = torch.tensor([2 * HOUR], dtype=torch.float64)
    (on_grid,) = field.on_grid(Grid(axis, axis), time)
    at_points = field(lda.Probes.on(Grid(axis, axis), time[0])).mT.view(4, 101, 101)
    assert_components_close(on_grid, at_points.numpy(), 0.02)


def test_the_fit_sees_the_covariance_that_the_map_uses(peninsula):
    surroundings, _, _ = peninsula
    observations = drifters(6, 5)
    probes = replace(observations.probes, angle=torch.linspace(0, 6, 30).double())
    variation = replace(Variation.usual_for(observations, BOX), exponents={"shore": (0.5, -0.8)})
    clues = Clues(surroundings.water, observations, variation)
    amplitudes = variation.amplitudes(clues)
    placed = MixedPrior(surroundings.place(KERNEL, 0.6, amplitudes), Turning())

    def at_probes(fields):
        return interpolated(surroundings.grid_box, fields, probes.position)

    context = FitContext(
        largest_small=surroundings.largest_small,
        steering=at_probes(surroundings.steering.flatten(1, 2)).transpose(0, 1).view(30, 2, 2, 2),
        basins=at_probes(surroundings.basins[None])[0],
        clues=at_probes(clues.on_grid.permute(2, 0, 1)[None])[0],
    )
    exponents = torch.zeros(len(CLUES), 2)
    exponents[CLUES.index("shore")] = torch.tensor([0.5, -0.8])
    block = torch.arange(30)[None]
    fitted = context[block].covariance(KERNEL, torch.tensor(0.6), exponents, probes[block])[0]
    assert_allclose(fitted, placed.covariance(probes, probes), rtol=0, atol=2e-4)


def test_a_wide_layer_flows_round_an_island_as_a_potential_flow_does():
    radius = 2 * KM
    box = np.array([[-1, -1], [1, 1]]) * 10 * radius
    water = WaterGrid(box, radius / 8, shapely.Point(0, 0).buffer(radius))
    u, v = steering(water, width=50 * radius)[:, 0]
    z = water.points[..., 0] + 1j * water.points[..., 1]
    ring = (abs(z) > 2 * radius) & (abs(z) < 3 * radius)
    # The grid's shore may lie half a spacing further out, which is a sixteenth of the radius.
    # That adds an eighth to the island's effect, which is at most a quarter in this ring. The
    # grid's outer edge, ten radii away, adds a hundredth.
    assert abs(u[ring] - 1j * v[ring] - (1 - radius**2 / z[ring] ** 2)).max() < 1 / 32 + 1 / 100


def test_a_straight_shore_stops_the_flow_through_it_within_the_width():
    width = 3 * KM
    water = WaterGrid(BOX, 200.0, shapely.box(-SIDE, -SIDE, 2 * SIDE, 200.0))
    (xx, xy), (yx, yy) = steering(water, width)[..., 2:, 100]
    assert_allclose(yy, 1 - np.exp(-(water.y[2:] - 200) / width), atol=0.01)
    assert_allclose([xx - 1, xy, yx], 0, atol=1e-9)


@pytest.mark.parametrize("degrees", [0, 20, 45, 110])
def test_no_current_crosses_a_shore_of_any_direction(degrees):
    along = np.exp(1j * np.radians(degrees))
    land = shapely.box(-9 * SIDE, -9 * SIDE, 9 * SIDE, 0)
    land = shapely.affinity.rotate(land, degrees, origin=(0, 0))
    box = (BOX - SIDE / 2) / 4
    offshore = 1j * along * KM
    prior = Surroundings(box, land, np.array([[offshore.real, offshore.imag]])).place(
        KERNEL, 1, None
    )
    shore = np.linspace(-4 * KM, 4 * KM, 50) * along
    probes = lda.Probes(
        np.c_[shore.real, shore.imag], np.zeros(50), angle=np.full(50, np.angle(along))
    )
    along_shore, through = MixedPrior(prior, Turning()).variance(probes).diagonal(0, 1, 2).mean(0)
    assert abs(through / along_shore) < 1e-6  # which is the rounding of a variance
    assert along_shore > 0.5 * KERNEL.variance(probes)[0, 0, 0]


@pytest.fixture(scope="module")
def ragged():
    """Land whose teeth and rock are finer than the grid, and a drifter 2 m off a tooth."""
    x = np.arange(0, SIDE, 70.0)
    teeth = np.c_[x, 5 * KM + 60 * (np.arange(len(x)) % 2)]
    mainland = shapely.Polygon([*teeth, (2 * SIDE, -SIDE), (-SIDE, -SIDE)])
    rock = shapely.Point(9 * KM, 9 * KM).buffer(40, quad_segs=2)
    observed = np.array([teeth[101] + [0, 2], [9 * KM, 20 * KM], [5 * KM, 20 * KM]])
    lines = teeth[90:110], shapely.get_coordinates(rock)
    starts = np.concatenate([line[:-1] for line in lines])
    edges = np.concatenate([np.diff(line, axis=0) for line in lines])
    places = starts + np.linspace(0.1, 0.9, len(edges))[:, None] * edges
    return Surroundings(BOX, mainland | rock, observed), places, edges


def test_no_current_crosses_a_shore_that_is_finer_than_the_grid(ragged):
    surroundings, places, edges = ragged
    prior = surroundings.place(KERNEL, 0.5, None)
    probes = lda.Probes(places, np.zeros(len(places)))
    sources = replace(scattered(20, 0, 5, 3), quantities=("velocity",))
    field = prior.product(sources).field(torch.randn(20, 2, generator=seeded()))
    grid = Grid(*torch.tensor(places).mT.sort().values)
    (on_grid,) = field.on_grid(grid, probes.time[:1])
    columns, rows = places.argsort(0).argsort(0).T
    background = surroundings.along_shore.matrices(probes)[0] @ torch.tensor([0.3, 0.4]).float()
    draw = prior.sample(1, seeded())(probes)[0]
    for velocity in field(probes), on_grid[:2, rows, columns].mT, draw, background:
        turned = (velocity.numpy() @ [1, 1j]) / (edges @ [1, 1j])
        assert np.linalg.norm(turned.imag) < 1e-4 * np.linalg.norm(turned.real)


def test_the_strip_leaves_the_current_as_it_is_where_it_was_observed(ragged):
    surroundings, *_ = ragged
    tip = surroundings.observed[:1]
    next_tip = tip + np.array([140, 0])
    at_drifter, elsewhere = surroundings.strip.projections(np.concatenate([tip, next_tip]))
    assert_allclose(at_drifter, np.eye(2), atol=1e-12)
    assert elsewhere[1, 1] < 0.6


def test_a_channel_that_is_narrower_than_the_strip_keeps_its_flow():
    banks = shapely.box(-KM, -KM, KM, KM) - shapely.box(-2 * KM, -10, 2 * KM, 10)
    strip = ShoreStrip(np.array([[-500, -500], [500, 500]]), 100.0, banks, np.empty((0, 2)))
    across = np.c_[np.full(251, 3.0), np.arange(251) - 125]
    rows = strip.may_hold(across)
    matrices = strip.projections(across)
    assert_allclose(matrices[:, :, 0], np.tile([1, 0], (251, 1)), atol=1e-12)
    to_bank = abs(abs(across[:, 1]) - 10)
    expected = np.sin(np.pi / 2 * (to_bank / 100).clip(0, 1)) ** 2
    assert_allclose(matrices[:, 1, 1], expected, atol=1e-12)
    assert set(np.flatnonzero(to_bank < 100)) <= set(rows)


def test_basins_keep_the_variance_and_part_only_what_land_parts(peninsula):
    surroundings, _, _ = peninsula
    places = torch.tensor([[19, 5], [21, 5], [19, 20], [21, 20], [5, 38], [35, 38]]) * KM
    weights = interpolated(surroundings.grid_box, surroundings.basins[None], places)[0]
    correlation = weights @ weights.mT
    assert_allclose(correlation.diagonal(), 1, atol=1e-3)
    assert correlation[0, 1] < 0.01
    assert correlation[2, 3] < 0.05
    assert correlation[4, 5] > 0.9

    island = Surroundings(BOX, shapely.Point(SIDE / 2, SIDE / 2).buffer(2 * KM), BOX)
    assert len(island.basins) == 1


def test_a_shoreline_that_may_err_is_moved_inland_but_keeps_a_long_spit():
    mainland = shapely.box(-SIDE, -SIDE, SIDE, 0)
    spit = shapely.box(0, 0, 100, 10 * KM)
    rock = shapely.box(5 * KM, 5 * KM, 5.6 * KM, 5.6 * KM)
    (sure,) = sure_land(mainland | spit | rock, error=500.0)
    points = shapely.points([[50, 9 * KM], [50, -200], [9 * KM, -600], [9 * KM, -400]])
    assert sure.contains(points).tolist() == [True, True, True, False]


def test_a_platform_is_no_clue_to_its_own_energy():
    observations = drifters(10, 40)
    water = WaterGrid(BOX, SIDE / 48, shapely.Polygon())
    variation = Variation.usual_for(observations, BOX)
    is_first = observations.platform == 0
    faster = replace(observations, values=observations.values * (1 + 4 * is_first[:, None]))
    before, after = (Clues(water, each, variation) for each in (observations, faster))
    assert_allclose(after.from_others[is_first], before.from_others[is_first], atol=1e-6)
    assert (after.on_grid - before.on_grid)[..., CLUES.index("speed")].max() > 0.5


def test_an_altimeter_is_blind_to_the_tide_alone():
    probes = replace(scattered(8, 0, 5), quantities=EVERY_QUANTITY[:1])
    blind = replace(probes, balanced=torch.ones(8, dtype=torch.bool))
    steady = [part for part in KERNEL if not getattr(part, "frequency", 0)]
    expected = dense_covariance(probes, probes, steady)
    assert_allclose(KERNEL.matrix(blind, probes), expected, atol=1e-5)
    weights = torch.ones(8, 2)
    assert_allclose(KERNEL.product(blind)(weights).mT.flatten(), expected.sum(1), atol=4e-3)
    tide = type(KERNEL)([part for part in KERNEL if getattr(part, "frequency", 0)])
    assert not tide.sample(3, seeded())(blind).any()
