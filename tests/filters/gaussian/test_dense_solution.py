"""Filter, smoothers, likelihood and sampler against one conditioning of the joint Gaussian."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlda as lda
from tests.problems import Tiny, seeded
from torchlda.core.layout import to_real
from torchlda.filters.gaussian.smoother import BackwardSampler
from torchlda.filters.gaussian.tape import Tape

EXACT = {"atol": 1e-10, "rtol": 0}
either_form = pytest.mark.parametrize("form", ["observation", "information"])


@pytest.fixture(params=[False, True], ids=["plain", "slip"])
def tiny(request):
    return Tiny(slip=request.param)


@either_form
def test_filter_and_likelihood(tiny, form):
    kalman = lda.ConditionalGaussianFilter(*tiny.model(), form=form)
    state = kalman.init()
    total = 0
    for step, observation in enumerate(tiny.observations(), 1):
        state, info = kalman(state, observation)
        total += info.log_likelihood
        mean, covariance, log_likelihood = tiny.dense(step)
        assert_allclose(to_real(state.mean), mean[step], **EXACT)
        assert_allclose(state.covariance, covariance[step, :, step], **EXACT)
        assert_allclose(total, log_likelihood, **EXACT)


@either_form
def test_driver(tiny, form):
    posterior = lda.run(
        lda.ConditionalGaussianFilter(*tiny.model(), form=form), tiny.observations()
    )
    assert_allclose(posterior.time, 7 + np.r_[0, np.cumsum(tiny.DT)])
    for step in range(1, 7):
        assert_allclose(to_real(posterior.mean[step]), tiny.dense(step)[0][step, :8], **EXACT)
    assert_allclose(posterior.log_likelihood, tiny.dense()[2], **EXACT)
    assert posterior.diagnostics.count == 2 * tiny.mask.sum()


@either_form
def test_smoother(tiny, form):
    kalman = lda.ConditionalGaussianFilter(*tiny.model(), form=form)
    posterior = lda.smooth(kalman, tiny.observations(), keep="covariance")
    mean, covariance, log_likelihood = tiny.dense()
    assert_allclose(to_real(torch.cat([posterior.mean, posterior.slip], -1)), mean, **EXACT)
    assert_allclose(posterior.covariance, np.einsum("titj->tij", covariance)[:, :8, :8], **EXACT)
    assert_allclose(posterior.log_likelihood, log_likelihood, **EXACT)


def joint_law(kalman, observations):
    """Return the sampler's exact mean and covariance, from zero noise and each unit vector."""
    links = list(Tape(kalman, observations, None, 1e9))
    sampler = BackwardSampler()
    width = 4 * kalman.process.modes
    count = width * (len(links) + 1)
    noise = torch.cat([torch.zeros(1, count), torch.eye(count)]).double().split(width, -1)
    state = sampler.init(links[0][1], noise[0])
    path = [state]
    for (step, link), draw in zip(links, noise[1:], strict=True):
        state, _ = sampler(state, link, draw)
        if step is not None:
            path.append(state)
    samples = to_real(torch.stack(path[::-1], 1))
    return samples[0], torch.einsum(
        "sai,sbj->aibj", samples[1:] - samples[0], samples[1:] - samples[0]
    )


def test_sampler_has_the_joint_covariance(tiny):
    mean, covariance = joint_law(lda.ConditionalGaussianFilter(*tiny.model()), tiny.observations())
    assert_allclose(mean, tiny.dense()[0], **EXACT)
    assert_allclose(covariance, tiny.dense()[1], **EXACT)


def test_sampler_agrees_with_the_smoother_across_windows(tiny):
    kalman = lda.ConditionalGaussianFilter(*tiny.model(), window=4)
    mean, covariance = joint_law(kalman, tiny.observations())
    posterior = lda.smooth(kalman, tiny.observations(), keep="covariance")
    assert posterior.steps.tolist() == [0, 4, 6]
    assert_allclose(mean[:, :8], to_real(posterior.mean), **EXACT)
    assert_allclose(np.einsum("titj->tij", covariance)[:, :8, :8], posterior.covariance, **EXACT)


def test_times_that_are_not_kept_are_stepped_over(tiny):
    kalman = lda.ConditionalGaussianFilter(*tiny.model(), window=2)
    each, some = (
        lda.smooth(kalman, tiny.observations(), every=every, keep="covariance") for every in (2, 4)
    )
    assert len([*Tape(kalman, tiny.observations(), 4, 1e9)]) == 5
    assert_allclose(some.mean, each.mean[[0, 2, 3]], **EXACT)
    assert_allclose(some.covariance, each.covariance[[0, 2, 3]], **EXACT)


def test_steps_that_are_joined_keep_their_order_under_a_changing_forcing():
    tiny = Tiny()
    flow, tracers = tiny.model()
    process = lda.OrnsteinUhlenbeck(
        4, torch.tensor(tiny.damping[:4]), 1.0, forcing=lambda time: torch.exp(3j * time)
    )
    kalman = lda.ConditionalGaussianFilter(lda.LinearFlow(flow.basis, process), tracers, window=2)
    each, some = (lda.smooth(kalman, tiny.observations(), every=every) for every in (2, 4))
    assert_allclose(some.mean, each.mean[[0, 2, 3]], **EXACT)


def test_drawn_paths_have_the_right_moments():
    tiny = Tiny()
    count = 20_000
    kalman = lda.ConditionalGaussianFilter(*tiny.model())
    paths = to_real(
        lda.sample_paths(kalman, tiny.observations(), count, generator=seeded(), every=2)
    )
    mean, covariance, _ = tiny.dense()
    std = np.sqrt(np.einsum("titi->ti", covariance))[::2]
    assert_allclose((paths.mean(1).numpy() - mean[::2]) / std, 0, atol=4 / count**0.5)
    assert_allclose(paths.std(1).numpy() / std, 1, atol=4 / (2 * count) ** 0.5)
