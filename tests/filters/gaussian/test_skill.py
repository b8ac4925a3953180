"""Published scores, and methods that must agree."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlda as lda
from benchmarks.linear import printed_filter
from tests.problems import seeded, turbulent_twin
from torchlda.core.layout import to_real
from torchlda.filters.gaussian.mean_field import information_rate, settled_variance


@pytest.fixture(scope="module")
def published():
    """The case of Chen and Fu (2023, section 3.2) with 24 tracers: 200,000 steps in float32."""
    flow, tracers, twin = turbulent_twin(kmax=5, count=24, steps=200_000)
    posterior = lda.run(lda.ConditionalGaussianFilter(flow, tracers), twin.observations, every=250, keep="covariance")
    return posterior, twin.states[posterior.steps]


def test_published_rmse_and_correlation(published):
    posterior, truth = published
    grid = posterior.basis.grid(16)
    estimate, true = posterior.velocity(grid)[10:], posterior.basis.velocity(truth, grid)[10:]
    assert ((estimate - true).square().mean(0).sqrt() / true.std(0)).mean() == pytest.approx(0.38, abs=0.015)
    estimate, true = estimate - estimate.mean(0), true - true.mean(0)
    assert torch.cosine_similarity(estimate, true, dim=0).mean() == pytest.approx(0.92, abs=0.015)


def test_error_bars_are_honest(published):
    posterior, truth = published
    error = to_real(posterior.mean - truth)
    assert (error * torch.linalg.solve(posterior.covariance, error)).mean() == pytest.approx(1, abs=0.05)
    grid = posterior.basis.grid(8)
    scaled = (posterior.velocity(grid) - posterior.basis.velocity(truth, grid)) / posterior.velocity_std(grid)
    assert scaled.square().mean() == pytest.approx(1, abs=0.05)
    assert posterior.diagnostics.misfit / posterior.diagnostics.count == pytest.approx(1, abs=0.01)


def test_a_long_float32_run_stays_positive_definite(published):
    covariance = published[0].covariance
    assert covariance.dtype == torch.float32
    assert_close(covariance, covariance.mT, rtol=0, atol=1e-7)
    assert torch.linalg.eigvalsh(covariance.double()).min() > 0


def test_spectrum_of_mean_plus_variance_matches_the_truth(published):
    posterior, truth = published
    assert (posterior.spectrum() / (truth.abs().square().mean(0) / 2)).mean() == pytest.approx(1, abs=0.03)


def shallow_water():
    waves = lda.LinearFlow.turbulent(lda.GravityBasis(1, rossby=0.05), energy=0.25)
    return lda.LinearFlow.turbulent(lda.BalancedBasis(1)) + waves


def tidal():
    calm = lda.LinearFlow.turbulent(lda.IncompressibleBasis(2), energy=0.01)
    return calm.with_background(damping=1.0, noise=0.1, forcing=lda.HarmonicForcing(6.0, 3.0))


@pytest.mark.parametrize(
    ("flow", "count"),
    [(lda.LinearFlow.turbulent(lda.IncompressibleBasis(3)), count) for count in (2, 12, 60)]
    + [(shallow_water(), 6), (tidal(), 12)],
)
def test_automatic_windows_cost_under_one_percent(flow, count):
    tracers = lda.Tracers(count)
    twin = lda.simulate(flow, tracers, steps=2_000, dt=0.002, batch=12, generator=seeded())
    window = lda.ConditionalGaussianFilter(flow, tracers).longest_window(twin.observations.edges)

    def rmse(setting):
        kalman = lda.ConditionalGaussianFilter(flow, tracers, window=setting)
        posterior = lda.run(kalman, twin.observations, every=window)
        return (posterior.mean - twin.states[posterior.steps])[posterior.time > 1].abs().square().mean().sqrt()

    assert rmse("auto") / rmse(1) < 1.01


def test_the_default_takes_long_windows_on_the_benchmark_case():
    flow, tracers, twin = turbulent_twin(kmax=5, count=60, steps=100)
    assert lda.run(lda.ConditionalGaussianFilter(flow, tracers), twin.observations).steps[1] >= 8


@pytest.mark.usefixtures("float64")
def test_euler_filter_is_the_printed_one():
    flow, tracers, twin = turbulent_twin(steps=100)
    expected = np.array(list(printed_filter(flow, twin.observations)))[:, : flow.basis.modes]
    assert_close(lda.run(lda.EulerFilter(flow, tracers), twin.observations).mean[1:], torch.tensor(expected))


@pytest.mark.usefixtures("float64")
def test_euler_converges_to_the_default_at_first_order():
    flow, tracers = shallow_water().with_background(1.0, 0.3, 2.0, 1 + 1j), lda.Tracers(4, 0.5)

    def gap(steps):
        time = torch.linspace(0, 0.05, steps + 1)
        tracks = torch.arange(8.0).view(4, 2) + torch.stack([time, time**2], -1)[:, None]
        observations, euler = lda.Observations.from_positions(time, tracks), lda.EulerFilter(flow, tracers)
        a, b = (
            lda.run(method, observations, keep="covariance", state=euler.init())
            for method in (euler, lda.ConditionalGaussianFilter(flow, tracers, window=1))
        )
        return torch.stack([(a.mean - b.mean)[-1].norm(), (a.covariance - b.covariance)[-1].norm()])

    assert_close(gap(100) / gap(200), torch.full((2,), 2.0), rtol=0.03, atol=0)


@pytest.mark.usefixtures("float64")
def test_tracers_on_a_fixed_lattice_give_the_mean_field_variance():
    flow, tracers = lda.LinearFlow.turbulent(lda.BalancedBasis(1)), lda.Tracers(9)
    time = torch.arange(1000) * 0.002
    observations = lda.Observations.from_positions(time, flow.basis.grid(3).points.expand(1000, -1, -1))
    euler = lda.EulerFilter(flow, tracers)
    state = euler.init()
    variance = lda.run(euler, observations, state=lda.Gaussian(state.mean, 2 * state.covariance)).variance[-1]
    assert_close(variance, settled_variance(flow.process.tendency(time[0]), information_rate(flow, tracers)))
