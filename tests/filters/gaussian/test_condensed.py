"""Windows whose legs are condensed to a few sums."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torchlda as lda
from tests.problems import Tiny, seeded, turbulent_twin
from torchlda.core.layout import to_real
from torchlda.filters.gaussian.condensed import Condensed
from torchlda.filters.gaussian.legs import Legs


@pytest.mark.parametrize("terms", [1, 2, 3, 4, 9])
def test_against_a_projection_of_each_track(terms):
    """The tracers are seen at 3, 4 and 3 of 6 uneven steps, so 4 terms leave nothing out."""
    tiny = Tiny()
    flow, tracers = tiny.model()
    legs = Legs.gather(tiny.observations(), tracers, [0, 6], None)
    prior = lda.EulerFilter(flow, tracers).init()
    analysis, report = Condensed.of(legs, flow.basis, terms).unbind(1)[0].condition(prior)

    rows = []
    data = []
    projections = []
    scales = []
    for tracer in range(3):
        steps = np.flatnonzero(tiny.mask[:, tracer])
        scale = np.sqrt(tiny.DT[steps]) / tiny.NOISE[tracer]
        span = scipy.linalg.orth(
            scale[:, None] * steps[:, None] ** np.arange(min(terms, len(steps)))
        )
        waves = np.exp(2j * np.pi * tiny.position[steps, tracer] / tiny.SIZE @ tiny.WAVENUMBERS.T)
        for axis in range(2):
            rows.append(scale[:, None] * (2 * waves * tiny.r[:, axis]).conj().view(float))
            data.append(scale * tiny.displacement[steps, tracer, axis] / tiny.DT[steps])
            projections.append(span @ span.T)
            scales.append(scale)
    H = np.concatenate(rows)
    mean = to_real(prior.mean).numpy()
    R = prior.covariance.numpy()
    innovation = np.concatenate(data) - H @ mean
    kept = scipy.linalg.block_diag(*projections) @ H
    spread = kept @ R @ kept.T + np.eye(len(H))
    gain = R @ kept.T @ np.linalg.inv(spread)
    misfit = innovation @ np.linalg.solve(spread, innovation)

    assert_allclose(to_real(analysis.mean), mean + gain @ innovation, atol=1e-10)
    assert_allclose(analysis.covariance, R - gain @ kept @ R, atol=1e-10)
    assert_allclose([report.misfit, report.count], [misfit, len(H)])
    volume = np.linalg.slogdet(2 * np.pi * spread)[1] - 2 * np.log(np.concatenate(scales)).sum()
    assert_allclose(report.log_likelihood, -(misfit + volume) / 2)


def test_it_costs_under_one_percent_and_keeps_the_error_bars():
    flow, tracers, twin = turbulent_twin(kmax=7, count=8, steps=1_500, batch=4)
    kalman = lda.ConditionalGaussianFilter(flow, tracers)
    edges = twin.observations.edges
    window = kalman.longest_window(edges)
    assert kalman.terms(edges) < window / 4

    def errors(method):
        posterior = lda.run(method, twin.observations, every=window)
        late = posterior.time > 1
        error = (posterior.mean - twin.states[posterior.steps])[late].abs().square().mean().sqrt()
        return error, posterior.variance[late].mean().sqrt()

    error, claimed = errors(kalman)
    exact, _ = errors(lda.ConditionalGaussianFilter(flow, tracers, window=1))
    assert error / exact < 1.01
    assert claimed / error == pytest.approx(1, abs=0.05)


def test_only_where_it_is_right_and_pays():
    flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(7))
    few = lda.Tracers(4)
    kalman = lda.ConditionalGaussianFilter
    edges = 0.002 * torch.arange(100, dtype=torch.float64)
    assert kalman(flow, few).terms(edges)
    for method in (
        kalman(flow, few, window=20),
        kalman(flow, few, form="information"),
        kalman(flow, lda.Tracers(40)),
        kalman(flow.truncated(3), few),
        kalman(flow + lda.LinearFlow.turbulent(lda.DivergentBasis(1)), few),
        kalman(flow, lda.Tracers(4, slip=lda.OrnsteinUhlenbeck(4, 1.0, 0.1))),
        lda.SubsetFilter(flow, lda.Tracers(40), 4),
    ):
        assert method.terms(edges) is None


def test_gaps_a_batch_of_noises_smoothing_and_gradients():
    flow, _, twin = turbulent_twin(kmax=7, count=4, steps=100)
    mask = torch.rand(100, 4, generator=seeded(1)) < torch.tensor([1.0, 0.5, 0.02, 0.0])
    seen = replace(twin.observations, mask=mask)
    noise = torch.nn.Parameter(torch.tensor([[0.25], [0.3]]))
    kalman = lda.ConditionalGaussianFilter(flow, lda.Tracers(4, noise))
    whole = lda.ConditionalGaussianFilter(
        flow, kalman.tracers, window=kalman.longest_window(seen.edges)
    )
    assert kalman.terms(seen.edges)

    found = lda.smooth(kalman, seen)
    expected = lda.smooth(whole, seen)
    assert (found.mean - expected.mean).norm() < 0.15 * expected.mean.norm()
    assert (found.variance > 0.999 * expected.variance).all()
    assert_close(found.diagnostics.count, expected.diagnostics.count)
    slopes = [torch.autograd.grad(x.log_likelihood.sum(), noise)[0] for x in (found, expected)]
    assert_close(*slopes, rtol=0.05, atol=30)
