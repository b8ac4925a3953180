"""Filters that a user writes, against the built-in ones and against loops by hand."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import pytest
import torch
from torch import Tensor, nn
from torch.testing import assert_close

import torchlda as lda

TIMES = [0.1, 0.25, 0.3, 0.5]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.fixture(scope="module")
def lorenz():
    flow = lda.Lorenz63(dt=0.05).double()
    sensor = lda.Sensor([1.0, 0.5], [0, 2]).double()
    measured = lda.measure(flow, sensor, TIMES, batch=2, generator=seeded()).measurements
    seen = torch.ones_like(measured.mask)
    seen[1, 0, 0] = False
    seen[2, 1] = False
    return flow, sensor, measured.masked(seen)


@pytest.fixture(scope="module")
def tracks():
    flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(1)).double()
    tracers = lda.Tracers(3).double()
    twin = lda.simulate(flow, tracers, steps=4, dt=0.01, batch=2, generator=seeded())
    return flow, tracers, twin.observations


class Wrapper(lda.Filter):
    def __init__(self, inner):
        super().__init__()
        self.flow = inner.flow
        self.inner = inner

    def init(self, batch=(), time=0.0, generator=None):
        return self.inner.init(batch, time, generator)

    def forward(self, state, observations, rng=None):
        return self.inner(state, observations, rng)


class InParts(Wrapper):
    forward = lda.Filter.forward

    def predict(self, state, start, end, generator=None):
        return self.inner.predict(state, start, end, generator)

    def update(self, state, observations, *, generator=None):
        return self.inner.update(state, observations, generator)


class SquareRoot(lda.EnsembleFilter):
    def analyse(self, members, predicted, measured):
        X = (members - members.mean(0)).movedim(0, -2)
        Y = predicted.movedim(0, -2) / math.sqrt(self.members - 1)
        values, vectors = torch.linalg.eigh(Y @ Y.mT)
        root = vectors / (1 + values[..., None, :]).sqrt() @ vectors.mT
        weights = measured[..., None, :] @ Y.mT @ root @ root / math.sqrt(self.members - 1)
        return members.mean(0) + ((weights + root) @ X).movedim(-2, 0)


def assert_same_run(mine, stock, observations, seeds=1):
    def result(method):
        generator = seeded() if seeds == 1 else [seeded(seed) for seed in range(seeds)]
        return lda.run(method, observations, every=1, generator=generator)

    found = result(mine)
    expected = result(stock)
    assert type(found) is type(expected)
    for name in "mean", "variance", "log_likelihood":
        assert_close(getattr(found, name), getattr(expected, name), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("seeds", [1, 2])
@pytest.mark.parametrize("kind", [lda.EnKF, lda.ParticleFilter])
@pytest.mark.filterwarnings("ignore::torchlda.FilterWarning")
def test_a_wrapper_draws_the_same_noise_as_its_filter(lorenz, kind, seeds):
    flow, sensor, measured = lorenz
    if seeds == 1:  # how a batch shares one generator depends on how many steps are drawn at once
        measured = lda.Measurements(TIMES, measured.values[:, 0])
    assert_same_run(Wrapper(kind(flow, sensor, 16)), kind(flow, sensor, 16), measured, seeds)


def test_predict_and_update_make_up_a_step(lorenz, tracks):
    flow, sensor, measured = lorenz
    etkf = lda.ETKF(flow, sensor, 8, inflation=1.1)
    assert_same_run(InParts(etkf), etkf, measured)

    flow, tracers, observations = tracks
    adaptive = lda.AdaptiveFilter(lda.AdaptiveFlow(flow, dt=0.01).double(), tracers)
    for stock in lda.ConditionalGaussianFilter(flow, tracers), adaptive:
        assert_same_run(InParts(stock), stock, observations)


def test_an_analysis_of_a_few_lines_is_the_etkf(lorenz, tracks):
    flow, sensor, measured = lorenz
    assert_same_run(SquareRoot(flow, sensor, 8), lda.ETKF(flow, sensor, 8), measured)

    flow, tracers, observations = tracks
    etkf = lda.ETKF(flow, tracers, 6)
    state = etkf.init(2, generator=seeded())
    found, _ = SquareRoot(flow, tracers, 6).update(state, observations[0])
    assert_close(found.members, etkf.update(state, observations[0])[0].members)


@pytest.mark.parametrize("name", ["forward", "predict", "update", "analyse"])
def test_an_override_that_changes_nothing_is_called_and_agrees(lorenz, name):
    flow, sensor, measured = lorenz
    calls = []

    def method(self, *arguments):
        calls.append(name)
        return getattr(lda.ETKF, name)(self, *arguments)

    mine = type("Mine", (lda.ETKF,), {name: method})(flow, sensor, 8, inflation=1.1)
    stock = lda.ETKF(flow, sensor, 8, inflation=1.1)
    assert_same_run(mine, stock, measured)
    assert len(calls) == len(measured)
    if name != "analyse":
        assert_same_run(lda.EnsembleSmoother(mine, 2), lda.EnsembleSmoother(stock, 2), measured)
        assert len(calls) == 2 * len(measured)


@pytest.mark.parametrize("way", ["hook", "attribute", "subclass"])
@pytest.mark.parametrize(
    "make",
    [
        lda.ConditionalGaussianFilter,
        lda.DiagonalFilter,
        lda.EulerFilter,
        partial(lda.SubsetFilter, size=2),
    ],
)
def test_a_changed_forward_is_honoured_or_refused(tracks, make, way):
    flow, tracers, observations = tracks
    method = make(flow, tracers)
    stock_forward = partial(type(method).forward, method)

    def reset(result):
        return replace(result[0], mean=torch.full_like(result[0].mean, 7)), result[1]

    def forward(state, observations):
        return reset(stock_forward(state, observations))

    if way == "hook":
        method.register_forward_hook(lambda module, arguments, result: reset(result))
    elif way == "attribute":
        method.forward = forward
    else:
        method.__class__ = type("Mine", (type(method),), {"forward": staticmethod(forward)})

    posterior = lda.run(method, observations, generator=seeded())
    assert len(posterior.mean) == len(observations) + 1
    assert (posterior.mean[1:] == 7).all()
    with pytest.raises(lda.InputError, match="mooth"):
        lda.smooth(method, observations)


def test_a_closed_form_filter_refuses_a_changed_flow(tracks):
    flow, tracers, _ = tracks

    class Faster(lda.LinearFlow):
        def velocity(self, state, where):
            return 2 * super().velocity(state, where)

    with pytest.raises(lda.InputError, match="velocity"):
        lda.DiagonalFilter(Faster(flow.basis, flow.process), tracers)


class AsTuple(NamedTuple):
    mean: Tensor
    covariance: Tensor


@dataclass
class AsClass:
    mean: Tensor
    covariance: Tensor


class RandomWalk(lda.Filter):
    """The Kalman filter of a random walk of unit variance, measured with errors of one."""

    def __init__(self, flow, container):
        super().__init__()
        self.flow = flow
        self.container = container

    def init(self, batch=(), time=0.0):
        return self.container(mean=torch.zeros(*batch, 3), covariance=torch.eye(3))

    def predict(self, state, start, end):
        belief = self.belief(state)
        covariance = belief.covariance + (end - start) * torch.eye(3)
        return self.container(mean=belief.mean, covariance=covariance)

    def update(self, state, observations):
        belief = self.belief(state)
        gain = belief.covariance[0, 0] / (belief.covariance[0, 0] + 1)
        mean = belief.mean + gain * (observations.values[0] - belief.mean)
        return self.container(mean=mean, covariance=(1 - gain) * belief.covariance)


@pytest.mark.parametrize("container", [dict, AsTuple, AsClass, lda.Gaussian])
def test_any_container_is_a_state(container):
    method = RandomWalk(lda.Lorenz63(), container)
    measured = lda.Measurements([1.0, 2.0], torch.full((2, 4, 3), 3.0))
    first = lda.run(method, measured[0])
    posterior = lda.run(method, measured[1], state=first.last, keep="covariance")
    assert_close(posterior.mean[-1], torch.full((4, 3), 2 + 5 / 8).to(posterior.mean))
    assert_close(posterior.covariance[-1, 0], 5 / 8 * torch.eye(3).to(posterior.mean))
    assert_close(lda.Ensemble(posterior.members[-1]).covariance, posterior.covariance[-1])
    assert posterior.to_dataset().state_covariance.shape == (2, 4, 3, 3)
    assert posterior.log_likelihood.isnan().all()
    assert (posterior.diagnostics.count == 3).all()
    assert lda.forecast(method, posterior, [2.0]).variance[-1, 0, 0] == pytest.approx(2 + 5 / 8)


@pytest.mark.filterwarnings("ignore::torchlda.FilterWarning")
def test_mistakes_are_named(lorenz):
    flow, sensor, measured = lorenz

    def run_with(**methods):
        mine = type("Mine", (Wrapper,), methods)(lda.ETKF(flow, sensor, 4))
        return mine, lda.run(mine, measured, generator=seeded())

    with pytest.raises(lda.InputError, match=r"belief\(state\)"):
        run_with(init=lambda self, batch, time: {"x": torch.zeros(3)})
    with pytest.raises(lda.InputError, match="batch"):
        run_with(init=lambda self, batch, time: lda.Ensemble(torch.zeros(4, 3)))
    with pytest.raises(lda.InputError, match="either `forward`"):
        run_with(forward=lda.Filter.forward)
    with pytest.raises(lda.DivergenceError, match="Mine diverged at step 0"):
        run_with(forward=lambda self, state, step: lda.Ensemble(state.members * math.nan))
    with pytest.raises(lda.InputError, match="cannot forecast"):
        lda.forecast(*run_with(), [1.0])
    with pytest.raises(lda.InputError, match="cannot be learned"):
        lda.RegularisedResampling(nn.Parameter(torch.tensor(1.0)))


def test_inflation_is_learned_through_a_wrapper(lorenz):
    flow, sensor, measured = lorenz
    inflation = nn.Parameter(torch.tensor(3.0, dtype=torch.float64))
    method = Wrapper(lda.ETKF(flow, sensor, 8, inflation=inflation))
    training = lda.TrackTraining(method, measured, validation=measured, recompute=2)
    training.stretches = training.records
    optimiser = torch.optim.Adam(method.parameters(), lr=0.1)
    losses = []
    for _ in range(4):
        optimiser.zero_grad()
        loss, _ = training.loss(0, False, seeded())
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses == sorted(set(losses), reverse=True)


class SeenDistances(lda.EnsembleFilter):
    """The ETKF's mean update, for the values that are within `radius` of the first measurement."""

    def __init__(self, flow, sensor, radius):
        super().__init__(flow, sensor, 30)
        self.radius = radius

    def analyse(self, members, predicted, measured, distances):
        self.distances = distances
        X = (members - members.mean(0)).movedim(0, -1)
        Y = predicted.movedim(0, -1)
        covariance = Y @ Y.mT + (len(members) - 1) * torch.eye(Y.shape[-2])
        increment = X @ Y.mT @ torch.linalg.solve(covariance, measured[..., None])
        is_near = distances[..., : members.shape[-1], 0] <= self.radius
        return members + increment[..., 0] * is_near


def test_distances_go_the_short_way_round_a_ring():
    flow = lda.Lorenz96(6, spread=1.0)
    method = SeenDistances(flow, lda.Sensor(1.0, [5, 1]), radius=1)
    before = method.init(generator=torch.Generator())
    after, _ = method.update(before, lda.Measurements([1.0], torch.zeros(1, 2)))
    assert method.distances.mT.tolist() == [[1, 2, 3, 2, 1, 0, 0, 2], [1, 0, 1, 2, 3, 2, 2, 0]]
    assert (after.mean != before.mean).tolist() == [True, False, False, False, True, True]


def test_a_localised_filter_sees_each_own_fix_at_no_distance_and_has_the_letkfs_diagnostics():
    waves = lda.LinearFlow.turbulent(lda.IncompressibleBasis(1))
    flow = lda.Carried(waves, lda.Tracers(3), dt=0.1, spread=0.1)
    sensor = lda.Fixes(0.1)
    record = lda.Measurements([0.1], flow.start.view(1, -1) + 0.5)
    method = SeenDistances(flow, sensor, radius=1.0)
    before = method.init(generator=torch.Generator().manual_seed(0))
    _, diagnostics = method.update(before, record)

    of_positions = method.distances[-12:-6]  # The last six rows are those of the fixes themselves.
    is_own = torch.block_diag(*[torch.ones(2, 2, dtype=torch.bool)] * 3)
    assert torch.equal(of_positions == 0, is_own)
    _, expected = lda.LETKF(flow, sensor, 30, radius=1.0).update(before, record)
    assert_close(diagnostics.misfit, expected.misfit)
    assert_close(diagnostics.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize("sight", ["velocities", "tracks", "fixes"])
def test_modes_and_drifters_laid_out_at_places_give_the_etkfs_mean(sight):
    flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(1))
    seed = torch.Generator().manual_seed(0)
    if sight == "tracks":
        sensor = lda.Tracers(3)
        record = lda.simulate(flow, sensor, steps=1, dt=0.01, generator=seed).observations
    elif sight == "fixes":
        flow = lda.Carried(flow, lda.Tracers(3), dt=0.1, spread=0.1)
        sensor = lda.Fixes(0.1)
        record = lda.Measurements([0.1], flow.start.view(1, -1) + 0.1)
    else:
        sensor = lda.Velocities(0.5)
        places = 6 * torch.rand(1, 3, 2, generator=seed)
        record = lda.measure(flow, sensor, [0.1], places=places, generator=seed).measurements
    method = SeenDistances(flow, sensor, radius=math.inf)
    before = method.init(2, generator=seed)
    expected, _ = lda.ETKF(flow, sensor, 30).update(before, record, seed)
    assert (expected.mean - before.mean).abs().max() > 0.05
    assert_close(method.update(before, record, seed)[0].mean, expected.mean, atol=1e-3, rtol=1e-3)


def test_residuals_are_whitened_by_all_that_describes_the_errors():
    correlation = 0.5 + 0.5 * torch.eye(3)
    sensor = lda.Sensor(2.0, correlation=correlation)
    values = torch.tensor([[1.0, torch.nan, -3.0]])
    record = lda.Measurements([1.0], values, errors=torch.tensor([[1.0, 1.0, 3.0]]))
    states = torch.randn(4, 3, generator=torch.Generator().manual_seed(0))

    covariance = torch.tensor([[4.0 + 1, 2], [2, 4 + 9]])  # of the first value and the last
    misses = (values - states)[:, ::2]
    expected = (misses @ covariance.inverse() * misses).sum(-1)
    assert_close(sensor.residuals(lda.Lorenz63(), states, record).square().sum(-1), expected)


class Scripted(lda.Filter):
    """A filter whose state at time `t` is the ensemble number `t` of those that it is given."""

    def __init__(self, ensembles):
        super().__init__()
        self.flow = lda.Lorenz63()
        self.ensembles = ensembles

    def init(self, batch=(), time=0.0):
        return self.ensembles[0]

    def forward(self, state, observations):
        return self.ensembles[int(observations.edges[-1])], None

    def run(self, keep):
        return lda.run(self, lda.Measurements([1.0, 2.0], torch.zeros(2, 3)), keep=keep)


def test_an_ensemble_may_gain_and_lose_weights():
    members = torch.tensor([[0.0], [4.0]]).expand(2, 3)
    equal = lda.Ensemble(members)
    weighted = lda.Ensemble(members, torch.tensor([0.25, 0.75]).log())
    posterior = Scripted([equal, weighted, equal]).run("members")
    assert posterior.mean[:, 0].tolist() == pytest.approx([2, 3, 2])
    assert posterior.weights[:, 1].tolist() == pytest.approx([0.5, 0.75, 0.5])


def test_an_ensemble_may_change_its_size():
    members = torch.arange(4.0)[:, None].expand(4, 3)
    posterior = Scripted([lda.Ensemble(members[:size]) for size in (4, 2, 3)]).run("variance")
    assert posterior.mean[:, 0].tolist() == [1.5, 0.5, 1.0]
