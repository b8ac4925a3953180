import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from tests.problems import seeded
from torchlda.inference.blocks import Velocities, fit_scales
from torchlda.inference.scales import Scales
from torchlda.mapping.modes import choose_modes
from torchlda.mapping.residual import krige

pytestmark = pytest.mark.usefixtures("float64")


def scales():
    values = [[4.0, 8.0, 16.0], [0.3, 0.6, 0.3, 0.2], [6.0, 6.0, 6.0, 15.0], [0.5, 0.1, 0.1], 0.05, 5.0, 0.02]
    return Scales(*map(torch.tensor, values))


def test_the_kernel_is_that_of_the_fourier_modes_and_nothing_leaks_across():
    model, extent = scales(), torch.tensor([60.0, 30.0])
    flow = choose_modes(model, extent, count=3000).flow(model)
    position = torch.cat([torch.rand(20, 2), torch.tensor([[0, 0.5], [1, 0.5], [0.5, 0], [0.5, 1]])]) * extent
    time = 5 * torch.rand(24)
    rows = flow.basis.matrix(position).transpose(0, 1).flatten(0, 1)
    factor = torch.exp(flow.process.tendency(time[0]).rate * (time[:, None] - time).abs().repeat(2, 2)[..., None])
    lagged = (flow.process.equilibrium(time[0]).variance / 2 * factor).repeat_interleave(2, -1)
    still = replace(model, slip_variance=torch.tensor(0.0), noise_variance=torch.tensor(0.0))
    expected = still.covariance(position, time, torch.arange(24))
    assert_close((rows[:, None] * rows * lagged).sum(-1), expected, rtol=0, atol=0.025 * 1.2)


def test_few_modes_and_their_remainder_hold_all_the_variance():
    model = scales()
    modes = choose_modes(model, torch.tensor([200.0, 100.0]), count=150)
    remainder = modes.remainder(model)
    assert len(modes.variance) == 150
    assert remainder.variance.sum() > 0.2
    assert modes.variance.sum() + remainder.variance.sum() == pytest.approx(1.2, abs=0.01)
    assert choose_modes(model, torch.tensor([200.0, 100.0]), 500, shortest=60.0).wavelength.min() >= 60


def drawn(model, drifters, steps):
    """Velocities from the model's own kernel, along tracks that do not depend on them."""
    generator = seeded()
    walk = 40 * torch.rand(drifters, 2, generator=generator) + torch.randn(
        steps, drifters, 2, generator=generator
    ).cumsum(0)
    step, drifter = torch.cartesian_prod(torch.arange(steps), torch.arange(drifters)).T.contiguous()
    root = torch.linalg.cholesky(model.covariance(walk.flatten(0, 1), step.double(), drifter))
    return Velocities(
        step, drifter, walk.flatten(0, 1), (root @ torch.randn(len(root), generator=generator)).view(2, -1).T
    )


def test_the_fit_recovers_the_statistics():
    truth = scales()
    fit = fit_scales(drawn(truth, 30, 50), 1.0, truth.length)
    # 1,500 velocities hold some tens of independent eddies at the two smaller scales: errors of about 25 %.
    assert_close(fit.variance[:2].log(), truth.variance[:2].log(), rtol=0, atol=math.log(1.6))
    assert_close(fit.memory[:2].log(), truth.memory[:2].log(), rtol=0, atol=math.log(1.6))
    assert fit.divergent[0] == pytest.approx(0.5, abs=0.2)
    assert fit.slip_variance + fit.noise_variance == pytest.approx(0.07, abs=3 * 0.012)  # its spread over seeds


def test_kriging_equals_the_dense_regression():
    model = replace(scales(), variance=torch.tensor([0.3, 0.6, 0.3, 0.0]), divergent=torch.full((3,), 0.5))
    data, points = drawn(model, 6, 5), 40 * torch.rand(7, 2)
    joint = model.covariance(
        torch.cat([data.position, points]),
        torch.cat([data.step, torch.full((7,), 2)]).double(),
        torch.cat([data.drifter, torch.arange(6, 13)]),
    )
    weights = torch.linalg.solve(joint[:30, :30], joint[:30, 30:37])
    correction, left = krige(data, model, 1.0, 2, points)
    assert_close(correction.double(), weights.T @ data.velocity, rtol=0, atol=2e-3)
    assert_close(left.double(), 1 - (weights * joint[:30, 30:37]).sum(0) / 1.2, rtol=0, atol=2e-3)
