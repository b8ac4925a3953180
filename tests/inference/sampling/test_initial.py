"""The posterior of a first state."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from torch.testing import assert_close

import torchlda as lda
from tests.problems import seeded

pytestmark = pytest.mark.usefixtures("float64")
TIMES = [0.0, 0.3, 0.5, 1.2]


def drifters(spread=0.1, noise=0.0):
    positions = torch.tensor([[0.2, 0.35], [0.7, 0.1]])
    return lda.Carried(lda.TwoModeFlow(), lda.Tracers(2, noise), dt=0.01, positions=positions, spread=spread)


def posterior_of(flow, sensor, **options):
    return lda.InitialPosterior(
        flow, sensor, lda.measure(flow, sensor, [0.02, 0.05], generator=seeded()).measurements, **options
    )


def test_a_linear_problem_has_its_closed_form():
    flow, sensor, m = lda.TwoModeFlow((1.0, 0.5, 0.0, -1.0), [1.0, 2.0, 0.5, 1.0]), lda.Sensor(0.2, [0, 2]), math.tau
    seen = lda.measure(flow, sensor, TIMES, generator=seeded()).measurements
    seen = seen.masked(torch.arange(8).view(4, 2) != 5)
    rates = np.array([[0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, -m], [0, 0, m, 0]])
    H = np.concatenate([scipy.linalg.expm(rates * t)[[0, 2]] for t in TIMES])[seen.mask.flatten()]
    y, mean, P = seen.values[seen.mask].numpy(), flow.start.numpy(), np.diag(flow.spread.square())
    S = H @ P @ H.T + 0.04 * np.eye(7)
    gain, evidence = P @ H.T @ np.linalg.inv(S), scipy.stats.multivariate_normal(H @ mean, S).logpdf(y)
    exact = scipy.stats.multivariate_normal(mean + gain @ (y - H @ mean), P - gain @ H @ P)

    posterior, points = lda.InitialPosterior(flow, sensor, seen), torch.randn(5, 4)
    assert_close(posterior(points), torch.tensor(exact.logpdf(points) + evidence))
    samples = lda.tempered_smc(posterior, runs=20, particles=500, generator=seeded())
    for found, expected in (samples.values.mean(1), exact.mean), (samples.log_evidence.exp(), np.exp(evidence)):
        assert ((found.mean(0) - torch.tensor(expected)).abs() < 4 * found.std(0) / math.sqrt(20)).all()
    assert samples.pooled.var(0).tolist() == pytest.approx(np.diag(exact.cov), rel=0.05)
    assert samples.names == ["u0", "u1", "v1", "h1"]


@pytest.mark.filterwarnings("ignore::torchlda.InputWarning")
@pytest.mark.parametrize(
    "problem",
    [
        lambda: (drifters(), lda.Fixes(0.05)),
        lambda: (lda.Lorenz63(), lda.Sensor(1.0)),
        lambda: (
            lda.Carried(lda.LinearFlow.turbulent(lda.IncompressibleBasis(1)), lda.Tracers(2), dt=0.02),
            lda.Fixes(0.1),
        ),
        lambda: (lda.LinearFlow.turbulent(lda.IncompressibleBasis(1)), lda.Velocities(0.1, torch.ones(1, 2))),
    ],
)
def test_gradients_match_finite_differences(problem):
    posterior = posterior_of(*problem())
    points = posterior.prior.sample(torch.randn(2, posterior.prior.width))
    assert torch.autograd.gradcheck(posterior, points.requires_grad_(), fast_mode=True)


def test_what_has_no_spread_is_known():
    posterior = posterior_of(drifters(spread=0.0), lda.Fixes(0.05))
    assert posterior.names == ["u0", "u1", "v1", "h1"]
    assert posterior.trajectories.state(torch.zeros(4)).tolist() == [0, 0, 0, 0, 0.2, 0.35, 0.7, 0.1]


def test_named_values_go_to_their_places():
    paths = lda.Trajectories(drifters(), [0.1], ["y2", "u1"])
    assert paths.state(torch.tensor([7.0, 8.0])).tolist() == [1, 8, 0, 0, 0.2, 0.35, 0.7, 7]


def test_a_fix_across_the_seam_is_near():
    flow = lda.Carried(
        lda.LinearFlow.uniform(1.0, 1.0), lda.Tracers(1), dt=1.0, positions=torch.zeros(1, 2), spread=1.0
    )
    seen = lda.Measurements([0.0], torch.tensor([[math.tau - 0.1, 0.0]]))
    with pytest.warns(lda.InputWarning, match="has noise"):
        posterior = lda.InitialPosterior(flow, lda.Fixes(0.1), seen, unknown=["x1"])
    assert posterior.log_likelihoods(torch.tensor([[-0.1], [0.1]]))[0].diff() == pytest.approx(-2)


def test_noise_is_warned_of():
    with pytest.warns(lda.InputWarning, match="has noise, which this posterior leaves out"):
        posterior_of(drifters(noise=0.1), lda.Fixes(0.05))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unknown": ["u2"]}, "has no value 'u2'"),
        ({"unknown": "u0"}, "a list"),
        ({"unknown": ["x1"]}, "give a prior"),
        ({"prior": lda.UniformPrior(0.0, 1.0)}, "prior has 1 values, but the unknown are u0, u1, v1, h1"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(lda.InputError, match=message):
        posterior_of(drifters(spread=0.0), lda.Fixes(0.05), **options)
