from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchlda as lda
from tests.problems import Tiny, seeded, turbulent_twin
from torchlda.core.layout import to_real

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("slip", [False, True])
def test_untrained_it_is_the_dense_solution(slip):
    tiny = Tiny(slip)
    linear, tracers = tiny.model()
    posterior = lda.run(
        lda.AdaptiveFilter(lda.AdaptiveFlow(linear, dt=0.6), tracers), tiny.observations()
    )
    mean, covariance, log_likelihood = tiny.dense()
    np.testing.assert_allclose(to_real(posterior.last.mean).detach(), mean[-1], atol=1e-9)
    np.testing.assert_allclose(posterior.last.covariance.detach(), covariance[-1, :, -1], atol=1e-9)
    assert posterior.log_likelihood.item() == pytest.approx(log_likelihood)


def test_a_network_that_passes_on_the_wind_is_a_known_forcing():
    def wind(time):
        return torch.sin(3 * time)

    calm, forced = (
        lda.LinearFlow.uniform(2.0, 100.0, forcing=forcing)
        for forcing in (None, lambda t: 100 * wind(t))
    )
    network = nn.Linear(6, 5, bias=False)
    tracers = lda.Tracers(2, 1e3)
    network.weight.data.zero_()[2, 5] = 100 / (
        2.0 * calm.prior(torch.zeros(())).variance.sqrt().item()
    )
    flow = lda.AdaptiveFlow(calm, network, dt=0.05, inputs=1)
    flow.gate.data.fill_(1)
    seen = lda.simulate(
        forced, tracers, steps=30, dt=0.05, batch=2, generator=seeded()
    ).observations
    with pytest.raises(lda.InputError, match="reads 1 inputs"):
        lda.run(lda.AdaptiveFilter(flow, tracers), seen)
    found = lda.run(
        lda.AdaptiveFilter(flow, tracers), replace(seen, inputs=wind(seen.time + 0.025)[:, None])
    )
    expected = lda.run(lda.ConditionalGaussianFilter(forced, tracers, window=1), seen)
    assert_close(found.mean, expected.mean)
    assert_close(found.log_likelihood, expected.log_likelihood)


def test_its_likelihood_is_a_density_of_the_next_step():
    """The network must not see what it predicts: the density then integrates to one."""
    flow = lda.AdaptiveFlow(lda.LinearFlow.uniform(1.0, 1.0), dt=0.5)
    tracers = lda.Tracers(1, 0.5)
    flow.gate.data.fill_(1)
    method = lda.AdaptiveFilter(flow, tracers)
    axis = torch.linspace(-8, 8, 41)
    moves = torch.stack([torch.ones(41**2, 2), torch.cartesian_prod(axis, axis)])[:, :, None] * 0.5
    seen = lda.Observations(
        torch.tensor([0, 0.5]), torch.full((2,), 0.5), 0 * moves, moves, moves[..., 0] > -99
    )
    last = lda.run(method, seen).log_likelihood - lda.run(method, seen[0]).log_likelihood
    assert (last.exp().sum() * 0.4**2).item() == pytest.approx(1, abs=1e-4)


FILTERS = {
    "exact": lambda flow, tracers: lda.ConditionalGaussianFilter(flow, tracers),
    "diagonal": lda.DiagonalFilter,
    "adaptive": lambda flow, tracers: lda.AdaptiveFilter(lda.AdaptiveFlow(flow, dt=0.1), tracers),
    "ensemble": lambda flow, tracers: lda.EnKF(lda.HybridFlow(flow, dt=0.1), tracers, 4000),
}


@pytest.mark.parametrize("name", FILTERS)
@torch.no_grad()
def test_a_forecast_relaxes_to_the_equilibrium_in_closed_form(name):
    flow, tracers, twin = turbulent_twin(kmax=1, steps=10, dt=0.01, batch=2)
    method = FILTERS[name](flow, tracers)
    leads = torch.tensor([0, 0.25, 1.0])
    now = lda.run(method, twin.observations, generator=seeded())
    later = lda.forecast(method, now, leads[1:], generator=seeded(1))
    decay = torch.exp(-flow.process.damping * leads[:, None, None])
    usual = flow.prior(leads[0]).variance
    error = 4 * (usual.max() / 4000).sqrt().item() if name == "ensemble" else 1e-9
    assert_close(later.time, 0.1 + leads)
    assert_close(later.mean, decay * now.mean[-1], rtol=0, atol=error)
    assert_close(later.variance, usual + decay**2 * (now.variance[-1] - usual), rtol=error, atol=0)


def test_a_forecast_needs_later_times():
    flow, tracers, twin = turbulent_twin(kmax=1, steps=4)
    kalman = lda.ConditionalGaussianFilter(flow, tracers)
    with pytest.raises(lda.InputError, match="positive times that increase"):
        lda.forecast(kalman, lda.run(kalman, twin.observations), [2.0, 1.0])
