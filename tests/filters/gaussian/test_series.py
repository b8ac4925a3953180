"""Windows that are taken together give what the filter's own steps give, one by one."""

from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.testing import assert_close

import torchlda as lda
from tests.problems import seeded, turbulent_twin
from torchlda.filters.gaussian import conditional, explicit_mean
from torchlda.filters.gaussian.series import windows

pytestmark = pytest.mark.usefixtures("float64")
TIGHT = {"rtol": 1e-9, "atol": 1e-10}


def singly(method):
    """Return the filter, made to take each window by its own `step`."""
    method.take_together = lambda state, stack: None
    return method


@pytest.fixture
def routes(monkeypatch):
    """The names of the ways in which series are taken, with `refused` for one that is not."""
    taken = []

    def watch(module, name, label=lambda name, result: name):
        function = getattr(module, name)

        def watched(*arguments):
            result = function(*arguments)
            taken.append(label(name, result))
            return result

        monkeypatch.setattr(module, name, watched)

    watch(windows, "filter_in_segments")
    watch(windows, "filter_in_turn")
    watch(conditional, "take_series", lambda name, result: "taken" if result else "refused")
    return taken


def assert_same(found, expected):
    assert_close(found.mean, expected.mean, **TIGHT)
    assert_close(found.covariance, expected.covariance, **TIGHT)
    assert_close(vars(found.diagnostics_series), vars(expected.diagnostics_series), **TIGHT)


def forced_flow(damping=0.5, noise=1.0, frequency=None, forcing=0.3j):
    process = lda.OrnsteinUhlenbeck(4, damping, noise, frequency, forcing)
    return lda.LinearFlow(lda.IncompressibleBasis(1), process)


def patchy_tracks(steps, batch=()):
    twin = lda.simulate(
        forced_flow(), lda.Tracers(3), steps=steps, dt=0.02, batch=batch, generator=seeded()
    )
    seen = torch.rand(twin.observations.mask.shape, generator=seeded()) < 0.7
    seen[4:10] = False
    return twin.observations.masked(seen)


@pytest.mark.parametrize("form", ["observation", "information"])
@pytest.mark.parametrize(
    ("steps", "window", "frequency", "batch", "route"),
    [
        (12, 1, None, (2,), "filter_in_turn"),
        (20, 3, [0.0, 1.0, 2.0, 3.0], (), "filter_in_turn"),
        (47, 1, [[2.0], [-30.0]], (), "filter_in_segments"),
        (101, 2, None, (2,), "filter_in_segments"),
    ],
)
def test_a_series_of_tracks_equals_its_steps(form, steps, window, frequency, batch, route, routes):
    flow = forced_flow(frequency=frequency)
    method = lda.ConditionalGaussianFilter(flow, lda.Tracers(3), window=window, form=form)
    tracks = patchy_tracks(steps, batch)
    found = lda.run(method, tracks, keep="covariance")
    assert routes == [route, "taken"]
    assert_same(found, lda.run(singly(method), tracks, keep="covariance"))


def test_a_series_of_measurements_equals_its_steps(routes):
    flow = forced_flow(frequency=1.0)
    sensor = lda.Velocities(0.3, places=torch.rand(2, 2, generator=seeded()))
    times = torch.rand(45, generator=seeded()).cumsum(0)
    measurements = lda.measure(flow, sensor, times, generator=seeded()).measurements
    method = lda.ConditionalGaussianFilter(flow, sensor)
    found = lda.run(method, measurements, keep="covariance", every=7)
    assert routes == ["filter_in_segments", "taken"]
    assert_same(found, lda.run(singly(method), measurements, keep="covariance", every=7))


def test_a_prefactor_is_kept(routes):
    method = lda.SubsetFilter(forced_flow(), lda.Tracers(3), 2, prefactor=True, window=1)
    options = {"observations": patchy_tracks(45), "keep": "covariance"}
    found = lda.run(method, **options, generator=seeded())
    assert routes == ["filter_in_turn", "taken"]
    assert_same(found, lda.run(singly(method), **options, generator=seeded()))


@pytest.mark.parametrize(
    ("form", "steps", "window", "batch"),
    [("observation", 43, 1, ()), ("information", 14, 2, (30,))],  # in halves, and in turn
)
def test_the_adjoint_gives_the_first_and_second_derivatives(form, steps, window, batch, routes):
    tracks = patchy_tracks(steps, batch)

    def derivatives(prepare):
        values = 0.5 + torch.rand(7, 4, generator=seeded())
        parameters = [nn.Parameter(row) for row in values]
        *of_flow, noise, mean, variance = parameters
        noise = nn.Parameter(noise.detach()[:3])
        method = lda.ConditionalGaussianFilter(
            forced_flow(*of_flow), lda.Tracers(3, noise), window=window, form=form
        )
        start = lda.Gaussian.independent(lda.Moments(mean * (1 + 2j), variance))
        result = lda.run(prepare(method), tracks, state=start, keep="covariance")
        loss = result.log_likelihood.sum() + result.diagnostics.misfit.sum().sqrt()
        loss = loss + result.mean.imag.sin().sum() + result.covariance[..., 0, :].exp().sum()
        inputs = [*of_flow, noise, mean, variance]
        first = torch.cat(torch.autograd.grad(loss, inputs, create_graph=True))
        return first, torch.autograd.grad(first.square().sum(), inputs)

    found = derivatives(lambda method: method)
    assert routes[-1] == "taken"
    assert_close(found, derivatives(singly), rtol=1e-7, atol=1e-8)


def test_forward_mode_works_while_a_parameter_is_learned():
    flow = forced_flow(damping=nn.Parameter(torch.tensor(0.5)))
    method = lda.ConditionalGaussianFilter(flow, lda.Tracers(3), window=1)
    tracks = patchy_tracks(4)

    def log_likelihood(scale):
        scaled = replace(tracks, displacement=scale * tracks.displacement)
        return lda.run(method, scaled).log_likelihood

    one = torch.tensor(1.0, requires_grad=True)
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(log_likelihood(forward_ad.make_dual(one, one))).tangent
    assert_close(found, torch.autograd.grad(log_likelihood(one), one)[0])


def test_evidence_that_rounding_would_spoil_gets_the_guarded_steps(routes):
    flow, tracers, twin = turbulent_twin(noise=1e-9, steps=8)
    method = lda.ConditionalGaussianFilter(flow, tracers, window=1)
    found = lda.run(method, twin.observations)
    assert routes[-1] == "refused"
    assert_close(found.mean, lda.run(singly(method), twin.observations).mean, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (lda.ConditionalGaussianFilter, "step"),
        (lda.ConditionalGaussianFilter, "condition"),
        (lda.DiagonalFilter, "step"),
    ],
)
def test_a_users_own_step_is_called_for_every_window(kind, name):
    calls = []

    def counted(self, *arguments):
        calls.append(name)
        return getattr(kind, name)(self, *arguments)

    method = type("Own", (kind,), {name: counted})(forced_flow(), lda.Tracers(3))
    lda.run(method, patchy_tracks(12), every=1)
    assert len(calls) == 12


def test_the_last_state_does_not_keep_the_series_in_memory():
    flow, tracers, twin = turbulent_twin()
    last = lda.run(lda.ConditionalGaussianFilter(flow, tracers, window=1), twin.observations).last
    assert sum(each.untyped_storage().nbytes() for each in last.tensors()) == last.nbytes


@pytest.mark.parametrize("kmax", [1, 9])  # a dense operator, and a separable one
def test_a_diagonal_filter_takes_again_the_steps_that_overshot(kmax, monkeypatch):
    slopes = torch.tensor([[3.0], [4.0]])
    flow = lda.LinearFlow.turbulent(lda.GravityBasis(kmax), slope=slopes)
    tracers = lda.Tracers(20, noise=0.1)
    tracks = lda.simulate(flow, tracers, steps=83, dt=0.001, generator=seeded()).observations
    tracks = tracks.select(0)  # one record, for both slopes
    method = lda.DiagonalFilter(flow, tracers)

    passes = []
    in_turn = explicit_mean.steps_in_turn
    monkeypatch.setattr(
        explicit_mean, "steps_in_turn", lambda *given: passes.append(len(given)) or in_turn(*given)
    )
    found = lda.run(method, tracks)
    assert passes[:4] == [3, 2, 3, 3]  # only the first steps, from a wide prior, are taken twice
    expected = lda.run(singly(method), tracks)
    assert_close(found.mean, expected.mean, **TIGHT)
    assert_close(found.variance, expected.variance, **TIGHT)
    assert_close(vars(found.diagnostics_series), vars(expected.diagnostics_series), **TIGHT)
