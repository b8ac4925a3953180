import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlda as lda
from tests.problems import seeded
from torchlda.geo.plane import Polar
from torchlda.inference.blocks import TrackVelocities
from torchlda.inference.scales import INERTIAL, LASTING, PASSING, TIDAL, Scales, Slip
from torchlda.inference.statistics import Misfit, Statistics, _fewness, block_covariance, fit_statistics, wind_drift
from torchlda.mapping.certainty import variance_left
from torchlda.mapping.fields import solve
from torchlda.mapping.floaters import over_discs
from torchlda.mapping.modes import choose_modes
from torchlda.mapping.problem import pose
from torchlda.mapping.residual import Kriging
from torchlda.mapping.slices import Blender
from torchlda.mapping.slips import Bands

pytestmark = pytest.mark.usefixtures("float64")
HOUR = 3600.0


def scales():
    parts = [
        (PASSING, 4, 0.3, 6, 0.5, 0, 0, 0),
        (PASSING, 8, 0.4, 6, 0.1, 0, 0, 0),
        (LASTING, 8, 0.2, 500, 0.1, 0, 0.3, -0.4),
        (PASSING, math.inf, 0.1, 15, 0, 0, 0, 0),
        (INERTIAL, 12, 0.3, 30, 0, -1.0, 0, 0),
        (TIDAL, 20, 0.05, 30, 0, 0.5, 0, 0),
    ]
    table = torch.tensor(parts).T
    return Scales(table[0].long(), *table[1:6], table[6:])


def slip(windage=(0.0, 0.0)):
    return Slip(*map(torch.tensor, (0.05, 5.0, 0.02, 0.01, windage)))


def drawn(drifters, steps, own=None, model=None):
    """TrackVelocities from the model's own kernel, along tracks that do not depend on them."""
    generator, own = seeded(), own or slip()
    walk = 40 * torch.rand(drifters, 2, generator=generator)
    walk = (walk + torch.randn(steps, drifters, 2, generator=generator).cumsum(0)).flatten(0, 1)
    step, drifter = torch.cartesian_prod(torch.arange(steps), torch.arange(drifters)).T.contiguous()
    wind = 10 * torch.randn(steps, 2, generator=generator)[step]
    data = replace(TrackVelocities.plain(step, drifter, walk, walk), wind=wind, coriolis=torch.ones(len(step)))
    root = torch.linalg.cholesky(dense(model or scales(), own, data))
    current = (root @ torch.randn(len(root), generator=generator)).view(2, -1).T
    return replace(data, velocity=current + wind_drift(own, wind))


def dense(model, own, data):
    return block_covariance(model, own, data.map(lambda x: x[None]), 1.0)[0]


def regression(model, own, data, step, points, more=0):
    """The mean `[P, 2]` and the variance of the current at `points`, by one dense solve."""
    wanted = TrackVelocities.plain(torch.full([len(points)], step), -1 - torch.arange(len(points)), points, points)
    joint = dense(model, own, TrackVelocities.combine(torch.cat, [data, wanted]))
    seen = (torch.arange(len(data) + len(points)) < len(data)).repeat(2)
    weights = torch.linalg.solve(joint[seen][:, seen] + more, joint[seen][:, ~seen])
    variance = joint.diag()[~seen] - own.variance - own.white - (weights * joint[seen][:, ~seen]).sum(0)
    return (weights.T @ data.velocity.T.flatten()).view(2, -1).T, variance.view(2, -1).T


def test_the_kernel_is_that_of_the_fourier_modes_and_nothing_leaks_across():
    model, extent = scales(), torch.tensor([50.0, 30.0])
    modes = choose_modes(model, extent, count=3000)
    flow, time = modes.flow(model), 5 * torch.rand(16)
    position = torch.cat([torch.rand(12, 2), torch.tensor([[0, 0.5], [1, 0.5], [0.5, 0], [0.5, 1]])]) * extent
    rows = torch.view_as_complex(flow.basis.matrix(position).transpose(0, 1).flatten(0, 1).unflatten(-1, (-1, 2)))
    lag = (time[:, None] - time).repeat(2, 2)[..., None]
    lagged = (
        flow.prior(time[0]).variance
        / 2
        * torch.exp(1j * modes.frequency(model) * lag - flow.process.damping * lag.abs())
    )
    assert_close(
        (rows[:, None].conj() * rows * lagged).real.sum(-1), model.covariance(position, time), rtol=0, atol=0.03
    )


def test_an_inertial_oscillation_turns_clockwise_in_the_north():
    wave = scales().take(torch.tensor([4])).turning(torch.tensor(math.pi / 2))
    now_east_then_north = wave.covariance(torch.zeros(2, 2), torch.tensor([0.0, 1.0]))[0, 3]
    assert now_east_then_north == pytest.approx(-0.3 * math.exp(-1 / 30))


def test_the_error_of_a_fix_is_shared_by_two_velocities():
    difference, still = torch.eye(5).diff(dim=0), replace(slip(), variance=torch.tensor(0.0), noise=torch.tensor(0.0))
    assert_close(still.covariance(HOUR * torch.arange(4), torch.zeros(4), HOUR), 0.01 * difference @ difference.T)


def test_few_modes_and_their_remainder_hold_all_the_variance():
    model = scales()
    modes = choose_modes(model, torch.tensor([200.0, 100.0]), count=150)
    assert len(modes) == 150
    assert modes.remainder(model).variance.sum() > 0.2
    assert modes.variance.sum() + modes.remainder(model).variance.sum() == pytest.approx(1.35, abs=0.01)
    assert choose_modes(model, torch.tensor([200.0, 100.0]), 500, shortest=60.0).wavelength.min() >= 60


def test_the_misfit_and_its_slopes_are_those_of_dense_conditionals():
    data, model, own = drawn(3, 4), scales(), slip((0.1, 0.2))
    free = [model.variance.requires_grad_(), model.elongation.requires_grad_(), own.windage.requires_grad_()]
    covariance, values = dense(model, own, data), (data.velocity - wind_drift(own, data.wind)).T.flatten()

    def surprise(kept):
        part = covariance[kept][:, kept]
        return values[kept] @ torch.linalg.solve(part, values[kept]) + part.logdet()

    whole = surprise(torch.ones(24, dtype=torch.bool))
    expected = (whole + sum(whole - surprise(data.drifter.repeat(2) != one) for one in range(3))) / 2
    found = Misfit(model, own, data.map(lambda x: x[None])).surprise[0]
    assert_close(found, expected)
    assert_close(torch.autograd.grad(found, free), torch.autograd.grad(expected, free))


def test_the_fit_recovers_the_statistics():
    truth = replace(scales(), variance=torch.tensor([0.3, 0.6, 0, 0.1, 0.3, 0]))
    fit = fit_statistics(drawn(15, 34, slip((0.02, -0.01)), truth), 1.0, torch.tensor([4.0, 8.0, 16.0]))
    found = fit.scales
    # 500 velocities hold a few tens of independent eddies at each of the two scales: errors of about 30 %.
    each = [found.variance[found.eddies & torch.isclose(found.length, x)].sum() for x in truth.length[:2]]
    assert_close(
        torch.stack([*each, found.variance[found.kind == INERTIAL][0]]).log(),
        truth.variance[[0, 1, 4]].log(),
        rtol=0,
        atol=math.log(2),
    )
    assert_close(fit.slip.windage, torch.tensor([0.02, -0.01]), rtol=0, atol=0.008)
    assert fit.widening < 1.3


def test_kriging_equals_the_dense_regression():
    data, grid = drawn(6, 5), lda.Grid(torch.linspace(-5, 45, 41), torch.linspace(-5, 45, 37))
    expected = regression(scales(), slip(), data, 3, grid.points[::29])[0]
    found = Kriging(data, scales(), slip(), 1.0, grid)(3).flatten()[::29]
    assert_close(torch.view_as_real(found).double(), expected, rtol=0, atol=0.01)


def test_the_variance_left_equals_the_dense_regressions():
    model = replace(scales().take(torch.tensor([0, 1])), divergent=torch.full((2,), 0.5))
    data, grid = drawn(6, 5), lda.Grid(torch.linspace(-200, 45, 62), torch.linspace(0, 40, 11))
    expected = regression(model, slip(), data, 3, grid.points)[1][:, 0] / 0.7
    assert_close(variance_left(data, model, slip(), 1.0, 3, grid).flatten().double(), expected, rtol=0, atol=0.02)


def test_the_smoother_equals_the_dense_regression_when_its_modes_hold_everything(monkeypatch):
    monkeypatch.setattr("torchlda.mapping.problem.FEWEST_MODES", 400)
    model, own = scales().take(torch.arange(2, 6)), replace(slip(), fix=torch.tensor(0.0))
    data, box = drawn(10, 24, own, model), torch.tensor([[-15.0, -15], [55, 55]])
    data = replace(data, error=0.3 * (data.drifter % 2).double())
    # Each drifter also has an oscillation of its own, at the inertial frequency.
    swing = replace(scales().take(torch.tensor([4])), length=torch.tensor([math.inf]))
    bands = Bands.of(swing, own, 1.0, most=2)
    monkeypatch.setattr(Bands, "of", lambda *_, most: bands)
    swinging = swing.covariance(data.position, data.step.double()) * (data.drifter[:, None] == data.drifter).repeat(
        2, 2
    )
    solution = solve(pose(data, torch.arange(24), 1.0, model, own, box[1] - box[0], 1, 0), box, lambda work: None)
    mean, variance = regression(model, own, data, 10, points := 40 * torch.rand(20, 2), swinging)
    assert_close(solution.basis.velocity(solution.means[10], points), mean, rtol=0, atol=0.08)
    assert_close(solution.spread_at(10, points[None])[:2, 0].T.double(), variance, rtol=0.15, atol=0.01)


@pytest.mark.parametrize(
    ("most", "speed", "turns"), [(1, 1, [0]), (2, 1, [0, -1]), (9, 1, [0, -1, 0.5]), (9, 11, [0, -1])]
)
def test_the_strongest_oscillations_that_a_drifter_can_follow_get_a_band(most, speed, turns):
    bands = Bands.of(scales(), slip(), speed, most)
    assert bands.frequency.tolist() == turns
    assert bands.variance.sum() == pytest.approx(1.4)


def test_few_drifters_widen_the_intervals_to_students():
    # The 95 % points of Student's distribution with 4 degrees of freedom and of the normal one are 2.132 and 1.645.
    fewness = _fewness(torch.arange(5).repeat(30))
    assert fewness == pytest.approx((2.132 / 1.645) ** 2, rel=1e-3)
    assert _fewness(torch.cat([torch.arange(5).repeat(3000), torch.arange(5, 9)])) == pytest.approx(fewness, rel=0.01)
    factor = Statistics(scales(), slip(), 1.0, 0.0, fewness).factor(torch.zeros(2), torch.tensor([1e-4, 2.7]))
    assert_close(factor, torch.tensor([fewness, 1]), rtol=1e-3, atol=0)


@pytest.mark.parametrize("lat", [85.0, -85.0])
def test_around_a_pole_error_bars_turn_to_east_and_north_as_the_current_does(lat):
    axis = torch.linspace(-3e5, 3e5, 6)
    blender = Blender(lda.Grid(axis, axis), Polar(20.0, lat), Statistics(scales(), slip(), 1.0, 0.0, 1.0))
    u, v = 0.3, -0.4  # on the plane's axes. The error is this same vector times one standard normal number.
    sums = torch.tensor([u, v, u * u, v * v, 0, 0, u * v, 1], dtype=torch.float32)[:, None, None].expand(8, 6, 6)
    found = blender._finished(sums, (slice(None), slice(None)))
    np.testing.assert_allclose([found["u_std"], found["v_std"]], np.abs([found["u"], found["v"]]), atol=1e-3)


def test_a_floe_feels_the_mean_under_it():
    basis, axis = lda.IncompressibleBasis(2, 10.0), torch.linspace(-2, 2, 201)
    points = torch.cartesian_prod(axis, axis)
    disc = points[points.norm(dim=-1) < 2]
    assert_close(over_discs(basis, torch.tensor(2.0)), (disc @ basis.wavevectors.T).cos().mean(0), rtol=0, atol=3e-3)
