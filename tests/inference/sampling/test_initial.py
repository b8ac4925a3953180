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
from torchlda.inference.sampling.charts import chart_for

pytestmark = pytest.mark.usefixtures("float64")
TIMES = [0.0, 0.3, 0.5, 1.2]


def drifters(spread=0.1, noise=0.0):
    positions = torch.tensor([[0.2, 0.35], [0.7, 0.1]])
    return lda.Carried(
        lda.TwoModeFlow(), lda.Tracers(2, noise), dt=0.01, positions=positions, spread=spread
    )


def posterior_of(flow, sensor, **options):
    return lda.InitialPosterior(
        flow,
        sensor,
        lda.measure(flow, sensor, [0.02, 0.05], generator=seeded()).measurements,
        **options,
    )


def test_a_linear_problem_has_its_closed_form():
    flow = lda.TwoModeFlow((1.0, 0.5, 0.0, -1.0), [1.0, 2.0, 0.5, 1.0])
    sensor = lda.Sensor(0.2, [0, 2])
    m = math.tau
    seen = lda.measure(flow, sensor, TIMES, generator=seeded()).measurements
    seen = seen.masked(torch.arange(8).view(4, 2) != 5)
    rates = np.array([[0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, -m], [0, 0, m, 0]])
    H = np.concatenate([scipy.linalg.expm(rates * t)[[0, 2]] for t in TIMES])[seen.mask.flatten()]
    y = seen.values[seen.mask].numpy()
    mean = flow.start.numpy()
    P = np.diag(flow.spread.square())
    S = H @ P @ H.T + 0.2**2 * np.eye(7)
    gain = P @ H.T @ np.linalg.inv(S)
    evidence = scipy.stats.multivariate_normal(H @ mean, S).logpdf(y)
    exact = scipy.stats.multivariate_normal(mean + gain @ (y - H @ mean), P - gain @ H @ P)

    posterior = lda.InitialPosterior(flow, sensor, seen)
    points = torch.randn(5, 4)
    assert_close(posterior(points), torch.tensor(exact.logpdf(points) + evidence))
    samples = lda.tempered_smc(posterior, runs=20, particles=500, generator=seeded())
    for found, expected in (
        (samples.values.mean(1), exact.mean),
        (samples.log_evidence.exp(), np.exp(evidence)),
    ):
        standard_error = found.std(0) / math.sqrt(len(found))
        assert ((found.mean(0) - torch.tensor(expected)).abs() < 4 * standard_error).all()
    assert samples.pooled.var(0).tolist() == pytest.approx(np.diag(exact.cov), rel=0.05)
    assert samples.names == ["u0", "u1", "v1", "h1"]


@pytest.mark.filterwarnings("ignore::torchlda.InputWarning")
@pytest.mark.parametrize(
    "problem",
    [
        lambda: (drifters(), lda.Fixes(0.05)),
        lambda: (lda.Lorenz63(), lda.Sensor(1.0)),
        lambda: (
            lda.Carried(
                lda.LinearFlow.turbulent(lda.IncompressibleBasis(1)), lda.Tracers(2), dt=0.02
            ),
            lda.Fixes(0.1),
        ),
        lambda: (
            lda.LinearFlow.turbulent(lda.IncompressibleBasis(1)),
            lda.Velocities(0.1, torch.ones(1, 2)),
        ),
    ],
)
def test_gradients_match_finite_differences(problem):
    posterior = posterior_of(*problem())
    points = posterior.prior.sample(torch.randn(2, posterior.prior.width))
    assert torch.autograd.gradcheck(posterior, points.requires_grad_(), fast_mode=True)


def test_tracing_back_undoes_the_first_steps_and_knows_their_jacobian():
    flow = drifters()
    paths = lda.Trajectories(flow, [0.05, 0.1], flow.names[::-1])
    chart = chart_for(paths)
    values = paths.gaussian_prior().sample(torch.randn(8))
    found, volume = chart.to_values(chart.to_points(values))
    assert_close(found, values, atol=1e-3, rtol=0)
    jacobian = torch.autograd.functional.jacobian(chart.to_points, values)
    assert_close(volume, -jacobian.slogdet().logabsdet, atol=0.01, rtol=0)
    assert volume.abs() > 0.1


@pytest.mark.filterwarnings("ignore::torchlda.ConvergenceWarning")
def test_tempering_at_the_first_fix_agrees_with_importance_sampling():
    posterior = posterior_of(drifters(), lda.Fixes(0.1))
    draws = posterior.prior.sample(torch.randn(200_000, 8))
    weights = posterior.log_likelihoods(draws).sum(0).exp()
    samples = lda.tempered_smc(posterior, particles=200, runs=20, generator=seeded())
    exact = (
        (weights[:, None] * draws / weights.mean(), samples.values.mean(1)),
        (weights, samples.log_evidence.exp()),
    )
    for terms, runs in exact:
        error = (terms.var(0) / len(terms) + runs.var(0) / len(runs)).sqrt()
        assert ((terms.mean(0) - runs.mean(0)).abs() < 4 * error).all()


def test_what_has_no_spread_is_known():
    posterior = posterior_of(drifters(spread=0.0), lda.Fixes(0.05))
    assert posterior.names == ["u0", "u1", "v1", "h1"]
    assert posterior.trajectories.state(torch.zeros(4)).tolist() == [
        0,
        0,
        0,
        0,
        0.2,
        0.35,
        0.7,
        0.1,
    ]


def test_named_values_go_to_their_places():
    paths = lda.Trajectories(drifters(), [0.1], ["y2", "u1"])
    assert paths.state(torch.tensor([7.0, 8.0])).tolist() == [1, 8, 0, 0, 0.2, 0.35, 0.7, 7]


def test_a_fix_across_the_seam_is_near():
    flow = lda.Carried(
        lda.LinearFlow.uniform(1.0, 1.0),
        lda.Tracers(1),
        dt=1.0,
        positions=torch.zeros(1, 2),
        spread=1.0,
    )
    seen = lda.Measurements([0.0], torch.tensor([[math.tau - 0.1, 0.0]]))
    with pytest.warns(lda.InputWarning, match="has noise|held fixed"):
        posterior = lda.InitialPosterior(flow, lda.Fixes(0.1), seen, unknown=["x1"])
    assert posterior.log_likelihoods(torch.tensor([[-0.1], [0.1]]))[0].diff() == pytest.approx(-2)


def test_other_random_values_are_drawn_by_a_simulator_and_warned_of_by_a_posterior():
    starts = lda.Trajectories(drifters(), [0.0], ["u0"])(np.zeros((4000, 1), "f4"), seeded())[0]
    assert starts.std(0).tolist() == pytest.approx(
        [0, 1, 1, 1, 0.1, 0.1, 0.1, 0.1], rel=4 / math.sqrt(8000)
    )
    with pytest.warns(lda.InputWarning, match="u1, v1, h1 also have a spread"):
        posterior_of(drifters(spread=0.0), lda.Fixes(0.05), unknown=["u0"])


def test_a_small_spread_is_found_beside_a_large_mean():
    flow = lda.TwoModeFlow(torch.full((4,), 7e6, dtype=torch.float32), 0.3)
    assert lda.Trajectories(flow, [1.0]).gaussian_prior().spread.tolist() == pytest.approx(
        [0.3] * 4, rel=1e-4
    )


def test_a_run_that_breaks_down_has_no_pattern():
    tracks = lda.Trajectories(lda.Lorenz63(), 0.01 * np.arange(1, 20))(
        torch.tensor([[1.0] * 3, [1e5] * 3]), seeded()
    )
    assert lda.coherent_pattern(tracks).isnan().all(-1).tolist() == [False, True]


def test_only_a_first_fix_may_restart_a_track():
    values = torch.ones(2, 4)
    restarts = torch.tensor([[True, False], [False, True]])
    seen = lda.Measurements([0.1, 0.2], values, restarts=restarts)
    with pytest.raises(lda.InputError, match="restarts after its first fix"):
        lda.InitialPosterior(drifters(), lda.Fixes(0.1), seen)
    values[0, 2:] = math.nan
    assert lda.InitialPosterior(drifters(), lda.Fixes(0.1), seen).count == 2


def test_chains_need_the_densitys_batch():
    posterior = lda.InitialPosterior(
        lda.Lorenz63(), lda.Sensor(1.0), lda.Measurements([0.1], torch.ones(1, 4, 3))
    )
    with pytest.raises(lda.InputError, match=r"a batch of \[4\]"):
        lda.MALA(posterior).init(torch.ones(4, 3))


def test_noise_is_warned_of():
    with pytest.warns(lda.InputWarning, match="has noise, which this posterior leaves out"):
        posterior_of(drifters(noise=0.1), lda.Fixes(0.05))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unknown": ["u2"]}, "has no value 'u2'"),
        ({"unknown": "u0"}, "a list"),
        ({"unknown": ["x1"]}, "give a prior"),
        (
            {"prior": lda.UniformPrior(0.0, 1.0)},
            "prior has 1 values, but the unknown are u0, u1, v1, h1",
        ),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(lda.InputError, match=message):
        posterior_of(drifters(spread=0.0), lda.Fixes(0.05), **options)
