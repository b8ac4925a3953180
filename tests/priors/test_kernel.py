"""The multiscale kernel in each of its forms, against finite differences of its definition."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid

import torchlda as lda
from tests.oceans import (
    HOUR,
    KERNEL,
    KM,
    SIDE,
    SLIP,
    SMOOTH,
    WAVES,
    assert_drawn_from,
    column,
    correlation_in_time,
    dense_covariance,
    dense_errors,
    drifters,
    scattered,
)
from tests.problems import seeded
from torchlda.priors.lattice.sparse import DeviceMatrix, HostMatrix
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.slip import ErrorProduct


def assert_correlations_close(found, probes, tolerance, kernel=KERNEL):
    expected = dense_covariance(probes, probes, kernel)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(np.asarray(found) / scale, expected / scale, atol=tolerance)


EACH_KERNEL = pytest.mark.parametrize("kernel", [KERNEL, SMOOTH], ids=["rough", "smooth"])


@EACH_KERNEL
def test_the_covariance_of_every_quantity(kernel):
    probes = scattered(40, 0, 6)
    assert_correlations_close(kernel.matrix(probes, probes), probes, 5e-4, kernel)


@pytest.mark.parametrize("count", [1, 2, 7, 30])
def test_mirroring_half_of_the_pairs_gives_all_of_them_in_any_bands(count, monkeypatch):
    probes = scattered(count, 0, 6)
    monkeypatch.setattr("torchlda.priors.base.PAIRS_AT_ONCE", 40)
    assert_correlations_close(SMOOTH.matrix(probes, probes), probes, 5e-4, SMOOTH)
    assert_correlations_close(SMOOTH.matrix(probes, probes[:]), probes, 5e-4, SMOOTH)


@pytest.mark.parametrize("kind", [HostMatrix, DeviceMatrix])
def test_a_sparse_matrix_multiplies_as_the_dense_one(kind):
    generator = seeded(0)
    entries = torch.randn(6, 3, dtype=torch.complex64, generator=generator)
    columns = torch.randint(5, (6, 3), dtype=torch.int32, generator=generator)
    dense = entries.new_zeros(6, 5).scatter_add_(1, columns.long(), entries)
    matrix = kind(entries, columns, 5)
    torch.testing.assert_close(matrix.times(entries[:5, 0]), dense @ entries[:5, 0])
    torch.testing.assert_close(matrix.transposed_times(entries[:, 1]), dense.T @ entries[:, 1])


@EACH_KERNEL
def test_the_product_on_a_lattice_is_that_with_the_covariance(kernel):
    probes = scattered(20, 0, 6)
    product = kernel.product(probes)
    columns = [product(unit.view(4, -1).T).T.flatten() for unit in torch.eye(80)]
    ripple = 0.03  # of the lattice, in the slopes
    assert_correlations_close(torch.stack(columns), probes, ripple, kernel)


@pytest.mark.parametrize(
    "hours", [[3.0], [-4.0, 2.0], np.arange(-3, 40, 0.5)], ids=["one", "two", "many"]
)
def test_a_field_on_a_grid_is_that_at_its_points(hours):
    sources = drifters(4, 12).probes
    field = KERNEL.product(sources).field(torch.randn(len(sources), 2))
    grid = lda.Grid(
        *(torch.linspace(-5 * KM, 45 * KM, count, dtype=torch.float64) for count in (70, 65))
    )
    times = HOUR * column(*hours)
    on_grid = torch.stack(list(field.on_grid(grid, times)))
    for index in {0, len(times) // 4, len(times) - 1}:
        expected = field(lda.Probes.on(grid, times[index])).T
        largest = expected.abs().amax(-1, keepdim=True)
        error = (on_grid[index].flatten(1) - expected) / largest
        assert error[:2].abs().max() < 2e-3
        assert (
            error[2:].abs().max() < 1e-2
        )  # a spline rounds the small step in slope at the rim of each bump


@EACH_KERNEL
def test_draws_have_the_covariance(kernel):
    probes = scattered(12, 0, 6)
    probes = replace(probes, position=probes.position / 3)
    expected = dense_covariance(probes, probes, kernel)
    assert_drawn_from(kernel.sample(4000, seeded())(probes), 0.0, expected)


def test_an_inertial_oscillation_turns_clockwise_in_the_north():
    inertial = replace(WAVES.take(slice(1)), inertial=torch.tensor([True]))
    kernel = MultiscaleKernel([inertial]).at_coriolis(math.pi / 2 / HOUR)
    now, later = (lda.Probes.at([[0.0, 0.0]], time, "velocity") for time in (0.0, HOUR))
    east_now_with_north_later = kernel.covariance(now, later)[0, 0, 1, 0]
    assert east_now_with_north_later == pytest.approx(-0.006 * math.exp(-1 / 30))


def test_a_floe_feels_the_mean_under_it():
    axis = torch.linspace(-2 * KM, 2 * KM, 24, dtype=torch.float64)
    points = torch.cartesian_prod(axis, axis)
    disc = lda.Probes.at(points[points.norm(dim=-1) < 2 * KM], 0.0, "velocity")
    floe = replace(disc[:1], radius=column(2 * KM))
    expected = dense_covariance(disc, disc)[: len(disc), : len(disc)].mean()
    lost = KERNEL.variance(disc[:1])[0, 0, 0] - KERNEL.variance(floe)[0, 0, 0]
    assert lost == pytest.approx(dense_covariance(disc[:1], disc[:1])[0, 0] - expected, rel=0.25)


def test_the_modes_have_the_kernels_covariance_and_nothing_leaks_across():
    flow, _ = KERNEL.reduce(column([0, 0], [SIDE, SIDE]), modes=4000)
    edges = SIDE * column([0, 0.5], [1, 0.5], [0.5, 0], [0.5, 1])
    probes = lda.Probes(torch.cat([scattered(8, 0, 5).position, edges]), scattered(12, 0, 5).time)
    rows = flow.basis.matrix(probes.position).transpose(0, 1).flatten(0, 1)
    rows = torch.view_as_complex(rows.unflatten(-1, (-1, 2)))
    lag = (probes.time[:, None] - probes.time).repeat(2, 2)[..., None]
    correlation = torch.exp(1j * flow.process.frequency * lag - flow.process.damping * lag.abs())
    lagged = flow.prior(probes.time[0]).variance / 2 * correlation
    assert_correlations_close((rows[:, None].conj() * rows * lagged).real.sum(-1), probes, 0.02)


def test_the_modes_of_a_smooth_part_have_its_integral_time():
    part, *_ = SMOOTH
    lag = np.linspace(0, 100 * HOUR, 401)
    integral = trapezoid(correlation_in_time(part, lag), lag)
    flow, _ = MultiscaleKernel([part]).reduce(column([0, 0], [SIDE, SIDE]), modes=10)
    assert_allclose(1 / flow.process.damping, integral, rtol=1e-3)


def test_few_modes_and_what_they_leave_out_hold_all_the_variance():
    box = column([0, 0], [200 * KM, 100 * KM])
    flow, left_out = KERNEL.reduce(box, modes=150)
    remainder = sum(float(part.variance) for part in left_out)
    assert flow.basis.modes == 150
    assert remainder > 0.01
    assert flow.prior(column(0.0)[0]).variance.sum() + remainder == pytest.approx(0.05, rel=0.01)
    assert KERNEL.reduce(box, 500, shortest=60 * KM)[0].basis.wavevectors.norm(
        dim=-1
    ).max() <= math.tau / (60 * KM)


def test_the_errors_of_drifters_as_a_matrix_a_product_and_draws():
    observations = drifters(3, 7)
    observations = observations[torch.randperm(21)[:16]]
    expected = dense_errors(observations)
    assert_allclose(SLIP.add_to(torch.zeros(32, 32), observations), expected, atol=1e-8)
    errors = ErrorProduct(SLIP, observations)
    columns = [errors(unit.view(2, -1).T).T.flatten() for unit in torch.eye(32)]
    assert_allclose(torch.stack(columns), expected, atol=1e-8)
    assert_drawn_from(errors.draw(20_000, seeded()), 0.0, expected)
