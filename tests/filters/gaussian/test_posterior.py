"""What a smoother's result can be asked, against one conditioning of the joint Gaussian."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlda as lda
from tests.oceans import assert_drawn_from
from tests.problems import Tiny, seeded

POINTS = np.array([[0.3, 1.0], [2.0, 4.5], [0.3, 1.0]])


@pytest.fixture
def tiny():
    return Tiny(slip=True)


@pytest.fixture
def kalman(tiny):
    return lda.ConditionalGaussianFilter(*tiny.model(), window=1)


def velocity_rows(tiny):
    """The matrix `[points, 2, 8]` that gives the velocity from the modes."""
    waves = 2 * np.exp(2j * np.pi * (POINTS / tiny.SIZE) @ tiny.WAVENUMBERS.T)[:, None] * tiny.r.T
    return np.stack([waves.real, -waves.imag], -1).reshape(3, 2, 8)


def test_moments_and_samples_across_times(tiny, kalman):
    posterior = lda.smooth(kalman, tiny.observations(), keep="covariance")
    steps = [1, 1, 3]
    mean, covariance, _ = tiny.dense()
    rows = velocity_rows(tiny)
    mean = np.einsum("pqk,pk->pq", rows, mean[steps, :8])
    covariance = np.einsum(
        "pqk,pkrl,rsl->qpsr", rows, covariance[steps, :8][:, :, steps, :8], rows
    ).reshape(6, 6)
    found = posterior.moments(POINTS, posterior.time[steps])
    assert_allclose(found.mean, mean, atol=1e-9)
    assert_allclose(found.variance.T.flatten(), covariance.diagonal(), atol=1e-9)
    assert_drawn_from(
        posterior.sample(10_000, generator=seeded()).at(POINTS, posterior.time[steps]),
        mean,
        covariance,
    )


def test_a_smoother_goes_on_from_a_state(tiny, kalman):
    tracks = tiny.observations()
    rest = lda.smooth(kalman, tracks[2:], state=lda.run(kalman, tracks[:2]).last)
    whole = lda.smooth(kalman, tracks)
    assert_allclose(rest.mean, whole.mean[2:], atol=1e-9)
    assert_allclose(rest.variance, whole.variance[2:], atol=1e-9)


def test_a_forecast_starts_from_a_smoother_and_is_its_posterior_after_the_record(tiny, kalman):
    filtered, smoothed = (
        drive(kalman, tiny.observations(), keep="covariance") for drive in (lda.run, lda.smooth)
    )
    expected, found = (
        lda.forecast(kalman, start, [0.7], keep="covariance") for start in (filtered, smoothed)
    )
    assert_allclose(found.mean, expected.mean, atol=1e-9)
    later = smoothed.moments(POINTS, found.time[-1])
    assert_allclose(later.mean, expected.velocity(torch.tensor(POINTS))[-1], atol=1e-9)
    assert_allclose(
        later.variance.sqrt(), expected.velocity_std(torch.tensor(POINTS))[-1], atol=1e-9
    )
    draws = smoothed.sample(10_000, generator=seeded()).at(POINTS, found.time[-1])
    assert_allclose(draws.var(0), later.variance, rtol=4 * (2 / 10_000) ** 0.5)


def test_a_filters_beliefs_cannot_be_sampled_as_whole_fields(tiny, kalman):
    with pytest.raises(lda.InputError, match="draw from the result of `smooth`"):
        lda.run(kalman, tiny.observations()).sample(3)
