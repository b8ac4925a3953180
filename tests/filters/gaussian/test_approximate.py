import math

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchlda as lda
from tests.problems import seeded, turbulent_twin
from torchlda.bases import sampling

pytestmark = pytest.mark.usefixtures("float64")


def compressible():
    waves = lda.LinearFlow.turbulent(lda.GravityBasis((2, 1)), energy=0.25, forcing=0.3j)
    return (lda.LinearFlow.turbulent(lda.BalancedBasis(2)) + waves).with_background(
        1.0, 0.3, 2.0, 1.0
    )


@pytest.fixture(params=[10**6, 0], ids=["dense", "separable"])
def _either_transform(request, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_DENSE_PAIRS", request.param)


@pytest.mark.usefixtures("_either_transform")
@pytest.mark.parametrize("method", [lda.DiagonalFilter, lda.ConstantDiagonalFilter])
def test_the_mean_follows_the_printed_equation(method):
    """(6a) over both conjugates with a diagonal R, and the exact forecast."""
    flow = compressible()
    tracers = lda.Tracers(5, 0.5)
    dt = 1e-3
    observations = lda.simulate(flow, tracers, steps=30, dt=dt, generator=seeded()).observations
    observations = observations.masked(torch.rand(30, 5) < 0.8)
    diagonal = method(flow, tracers)
    mean = diagonal.init().mean
    variance = diagonal.init().variance
    tendency = flow.process.tendency(torch.tensor(0.0))
    forecast = flow.process.transition(*torch.tensor([0, dt]))
    for position, displacement, mask in zip(
        observations.position, observations.displacement, observations.mask, strict=True
    ):
        A = (
            torch.exp(1j * position[mask] @ flow.basis.wavevectors.T.cdouble())[:, None]
            * flow.basis.polarisation.T
        )
        innovation = displacement[mask] - 2 * (A @ mean).real * dt
        mean = mean + variance * (A.conj() * innovation[..., None]).sum((0, 1)) / 0.5**2
        mean = forecast.factor * mean + forecast.offset
        if method is lda.DiagonalFilter:
            loss = -2 * tendency.rate.real + variance * A.abs().square().sum((0, 1)) / 0.5**2
            variance = (variance + tendency.diffusion * dt) / (1 + loss * dt)
    posterior = lda.run(diagonal, observations)
    assert_close(posterior.mean[-1], mean)
    assert_close(posterior.variance[-1], variance)


def test_the_diagonal_variance_settles_to_the_constant_one():
    flow, tracers, twin = turbulent_twin(steps=1500)
    settled = lda.run(lda.DiagonalFilter(flow, tracers), twin.observations).variance[-1]
    assert_close(settled, lda.ConstantDiagonalFilter(flow, tracers).init().variance)


def test_with_many_tracers_the_diagonal_filter_is_the_full_one():
    flow, tracers, twin = turbulent_twin(kmax=1, count=400, noise=2.0, steps=600)
    full = lda.run(
        lda.ConditionalGaussianFilter(flow, tracers, window=1), twin.observations, every=50
    )
    constant = lda.run(lda.ConstantDiagonalFilter(flow, tracers), twin.observations, every=50)
    assert_close(constant.variance[-1], full.variance[-1], rtol=0.03, atol=0)
    assert ((constant.mean - full.mean)[-4:].abs().square() / full.variance[-4:]).mean() < 0.02


@pytest.mark.parametrize("method", [lda.DiagonalFilter, lda.ConstantDiagonalFilter])
def test_clustered_precise_tracers_do_not_make_it_diverge(method):
    flow, tracers, twin = turbulent_twin(
        count=100, noise=0.01, steps=200, dt=0.01, positions=torch.ones(100, 2)
    )
    posterior = lda.run(method(flow, tracers), twin.observations)
    assert posterior.mean.abs().max() < 3 * twin.states.abs().max()


@pytest.mark.usefixtures("_either_transform")
def test_a_batch_equals_its_members_and_has_gradients():
    observations = turbulent_twin(steps=6, dt=0.02, batch=2)[2].observations

    def solve(slope, noise, observations):
        flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(2), slope=slope)
        posterior = lda.run(lda.DiagonalFilter(flow, lda.Tracers(8, noise)), observations)
        return posterior.log_likelihood, posterior.mean[-1].real

    slope, noise = (torch.tensor(x, requires_grad=True) for x in ([[2.0], [3.0]], [[0.2], [0.4]]))
    second = observations.map(lambda x: x[:, 1] if x.ndim > 1 else x)
    assert_close(
        [x[1] for x in solve(slope, noise, observations)], list(solve(slope[1], noise[1], second))
    )
    assert torch.autograd.gradcheck(lambda *both: solve(*both, observations), [slope, noise])


def test_no_array_grows_as_the_square_of_the_modes():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    flow, tracers, twin = turbulent_twin(kmax=32, count=10, steps=2)
    with Largest() as largest:
        lda.run(lda.ConstantDiagonalFilter(flow, tracers), twin.observations)
    assert flow.basis.modes < largest.size < 10 * flow.basis.modes


def test_a_subset_is_the_exact_filter_of_the_tracers_drawn():
    flow, tracers, twin = turbulent_twin(steps=40)
    observations = twin.observations.masked(torch.arange(8) != 2)
    subset = lda.SubsetFilter(flow, tracers, 3, window=1)
    drawn = subset.select(observations, seeded(3)).position
    mask = (observations.position[:, :, None] == drawn[:, None]).all(-1).any(-1)
    assert (mask.sum(-1) == 3).all()
    assert mask.any(0).tolist() == [True, True, False, True, True, True, True, True]
    exact = lda.run(
        lda.ConditionalGaussianFilter(flow, tracers, window=1), observations.masked(mask)
    )
    assert_close(lda.run(subset, observations, generator=seeded(3)).mean, exact.mean)


def test_the_prefactor_scales_the_update_of_the_mean_alone():
    flow, tracers, twin = turbulent_twin(steps=1)
    plain, boosted = (
        lda.run(
            lda.SubsetFilter(flow, tracers, 3, prefactor=x), twin.observations, generator=seeded()
        )
        for x in (False, True)
    )
    assert_close(boosted.mean, math.sqrt(8 / 3) * plain.mean)
    assert_close(boosted.variance, plain.variance)


def test_a_truncated_flow_is_the_coarser_one():
    fine = lda.LinearFlow.turbulent(lda.BalancedBasis(4)).with_background(1.0, 0.3)
    coarse = lda.LinearFlow.turbulent(lda.BalancedBasis(2)).with_background(1.0, 0.3)
    cut = fine.truncated(2)
    modes = torch.randn(13, dtype=torch.complex128)
    points = torch.rand(5, 2)
    step = torch.tensor([0.0, 0.1])
    assert_close(cut.velocity(modes, points), coarse.velocity(modes, points))
    assert_close(cut.basis.height(modes, points), coarse.basis.height(modes, points))
    assert_close(
        cut.process.transition(*step).tensors(), coarse.process.transition(*step).tensors()
    )
    assert_close(fine.basis.wavenumbers[coarse.basis.within(fine.basis)], coarse.basis.wavenumbers)


def test_what_cannot_work_says_why():
    flow, tracers, twin = turbulent_twin()
    slipping = lda.Tracers(8, slip=lda.OrnsteinUhlenbeck(8, 1.0, 1.0))
    for call, message in [
        (lambda: lda.DiagonalFilter(flow, slipping), "slip"),
        (lambda: lda.SubsetFilter(flow, slipping, 2), "all alike"),
        (lambda: lda.SubsetFilter(flow, tracers, 9), "from 1 to the 8"),
        (
            lambda: lda.run(lda.SubsetFilter(flow, tracers, 2), twin.observations),
            "pass a generator",
        ),
        (
            lambda: lda.run(
                lda.DiagonalFilter(flow, tracers), twin.observations, keep="covariance"
            ),
            "no covariance",
        ),
        (lambda: lda.DivergentBasis(2).within(flow.basis), "differs from the true flow"),
    ]:
        with pytest.raises(lda.InputError, match=message):
            call()
