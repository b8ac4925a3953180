"""A user's own sensor and basis, under the closed-form filter and an ensemble filter."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlda as lda
from tests.problems import Tiny, seeded
from torchlda.core.layout import to_real

pytestmark = pytest.mark.usefixtures("float64")


class Spin(lda.LinearSensor):
    def rows(self, basis, places):
        return basis.evaluate(places, "vorticity").flatten(-3, -2)


class SolidBodyAndStrain(lda.FieldBasis):
    """One mode, with a rate of turning as its real part and of strain as its imaginary part."""

    def evaluate(self, points, quantity="velocity"):
        x, y = points.unbind(-1)
        rows = {
            "velocity": [[-y, x], [x, -y]],
            "vorticity": [[2 + 0 * x, 0 * x]],
            "divergence": [[0 * x, 0 * x]],
        }
        return torch.stack([torch.stack(row, -1) for row in rows[quantity]], -2)


@pytest.mark.parametrize("slip", [False, True])
@pytest.mark.parametrize("form", ["observation", "information"])
def test_velocities_as_measurements_give_the_dense_solution(slip, form):
    tiny = Tiny(slip)
    flow, tracers = tiny.model()
    tracks = tiny.observations()
    values = (tracks.displacement / tracks.dt[:, None, None]).flatten(1)
    errors = (tracers.noise / tracks.dt[:, None].sqrt()).repeat_interleave(2, -1)
    # The stated errors add in quadrature to the sensor's own.
    seen = lda.Measurements(
        tracks.time, values, tracks.position, 6.0, errors=(errors**2 - 0.01).sqrt()
    )
    kalman = lda.ConditionalGaussianFilter(flow, lda.Velocities(0.1, slip=tracers.slip), form=form)
    posterior = lda.smooth(kalman, seen, every=1, keep="covariance")
    mean, covariance, log_likelihood = tiny.dense()
    assert_allclose(
        to_real(torch.cat([posterior.mean, posterior.slip], -1))[1:], mean[:-1], atol=1e-9
    )
    assert_allclose(
        posterior.covariance[1:], np.einsum("titj->tij", covariance)[:-1, :8, :8], atol=1e-9
    )
    assert_allclose(posterior.log_likelihood, log_likelihood, atol=1e-9)


def test_the_closed_form_and_a_large_ensemble_agree_on_a_sensor_of_ones_own():
    flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(1))
    sensor = Spin(0.5, 6 * torch.rand(3, 2))
    seen = lda.measure(flow, sensor, [0.1, 0.3, 0.4], generator=seeded()).measurements
    members = 20_000
    closed = lda.run(lda.ConditionalGaussianFilter(flow, sensor), seen, keep="covariance")
    ensemble = lda.run(lda.ETKF(flow, sensor, members), seen, keep="members", generator=seeded(1))
    error, points = (
        4 * (9 / members) ** 0.5,
        6 * torch.rand(5, 2),
    )  # each value seen adds a sampling error
    for quantity in "velocity", "vorticity":
        expected, found = (
            posterior.moments(points, 0.3, quantity) for posterior in (closed, ensemble)
        )
        assert_allclose((found.mean - expected.mean) / expected.variance.sqrt(), 0, atol=error)
        assert_allclose(found.variance, expected.variance, rtol=error)
        draws = ensemble.sample(members, generator=seeded(2)).at(points, 0.3, quantity)
        assert_allclose(draws.var(0), expected.variance, rtol=error)


def test_a_basis_of_ones_own_gives_the_textbook_update():
    flow = lda.LinearFlow(
        SolidBodyAndStrain(1, size=10.0), lda.OrnsteinUhlenbeck(1, damping=1.0, noise=2.0)
    )
    sensor = Spin(2.0, torch.zeros(1, 2))
    posterior = lda.run(
        lda.ConditionalGaussianFilter(flow, sensor),
        lda.Measurements([1.0], [[6.0]]),
        keep="covariance",
    )
    # The vorticity has the prior variance 4, as the error has, so the update goes half the way.
    found = posterior.moments([[1.0, 2.0]], 1.0, "vorticity")
    assert (found.mean.item(), found.variance.item()) == pytest.approx((3, 2))


def test_tracers_find_a_flow_in_a_basis_of_ones_own():
    flow = lda.LinearFlow(
        SolidBodyAndStrain(1, size=10.0), lda.OrnsteinUhlenbeck(1, damping=0.01, noise=0.1)
    )
    tracers = lda.Tracers(5, noise=0.05)
    twin = lda.simulate(flow, tracers, steps=40, dt=0.01, generator=seeded())
    posterior = lda.smooth(lda.ConditionalGaussianFilter(flow, tracers), twin.observations)
    assert (posterior.mean - twin.states).abs().max() < 4 * posterior.variance.max().sqrt() < 0.2
