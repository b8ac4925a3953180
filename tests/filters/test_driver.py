import weakref
from dataclasses import replace
from itertools import pairwise

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchlda as lda
from tests.problems import seeded, turbulent_twin
from torchlda.core.reversal import in_reverse

pytestmark = pytest.mark.usefixtures("float64")
TIGHT = {"rtol": 0, "atol": 1e-10}


def model(slope, noise, sweep):
    flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(2), slope=slope)
    return flow.with_background(1.0, 0.2, rotation=sweep), lda.Tracers(5, noise)


@pytest.mark.parametrize("window", [1, 7])
@pytest.mark.parametrize("method", [lda.run, lda.smooth])
def test_a_batch_equals_its_members(method, window):
    parameters = torch.tensor([[1.0, 2.0, 3.0], [0.1, 0.25, 0.5], [-1.0, 0.0, 2.0]])[..., None]
    seen = torch.rand(40, 3, 5) < 0.7

    def solve(parameters, generator, seen):
        flow, tracers = model(*parameters)
        observations = lda.simulate(
            flow, tracers, steps=40, dt=0.01, generator=generator
        ).observations
        kalman = lda.ConditionalGaussianFilter(flow, tracers, window=window)
        return method(kalman, observations.masked(seen), keep="covariance")

    together = solve(parameters, [seeded(seed) for seed in range(3)], seen)
    for member in range(3):
        alone = solve(parameters[:, member], seeded(member), seen[:, member])
        assert_close(together.mean[:, member], alone.mean, **TIGHT)
        assert_close(together.covariance[:, member], alone.covariance, **TIGHT)
        assert_close(together.log_likelihood[member], alone.log_likelihood, **TIGHT)


def test_a_batch_of_seeds_equals_its_members_on_the_default_path():
    def paths(generator):
        flow, tracers, twin = turbulent_twin(generator=generator)
        return lda.sample_paths(
            lda.ConditionalGaussianFilter(flow, tracers), twin.observations, 2, generator=generator
        )

    assert_close(paths([seeded(4), seeded(5)])[:, :, 1], paths(seeded(5)), **TIGHT)


@pytest.mark.parametrize("window", [1, 7])
def test_one_record_under_a_grid_of_parameters(window):
    observations = lda.simulate(
        *model(3.0, 0.25, 0.0), steps=20, dt=0.01, generator=seeded()
    ).observations
    slopes = torch.tensor([2.0, 3.0, 4.0])
    noises = torch.tensor([0.2, 0.3])

    def likelihood(slope, noise):
        kalman = lda.ConditionalGaussianFilter(*model(slope, noise, 0.0), window=window)
        return lda.run(kalman, observations).log_likelihood

    expected = torch.tensor([[likelihood(slope, noise) for noise in noises] for slope in slopes])
    assert_close(likelihood(slopes[:, None, None], noises[:, None]), expected, **TIGHT)


@pytest.mark.parametrize("form", ["observation", "information"])
def test_the_driver_equals_stepping_by_hand(form, monkeypatch):
    monkeypatch.setattr(lda.ConditionalGaussianFilter, "longest_chunk", 3)
    flow, tracers, twin = turbulent_twin(steps=47)
    observations = twin.observations.masked(torch.arange(47)[:, None] // 6 > torch.arange(8) + 1)
    kalman = lda.ConditionalGaussianFilter(flow, tracers, window=4, form=form)
    state = kalman.init()
    edges = [0, 3, 6, 10, 13, 16, 20, 23, 26, 30, 33, 36, 40, 43, 47]
    for start, end in pairwise(edges):
        state, _ = kalman(state, observations[start:end])
    posterior = lda.run(kalman, observations, every=10)
    assert posterior.steps.tolist() == [0, 10, 20, 30, 40, 47]
    assert_close(posterior.mean[-1], state.mean, **TIGHT)


@pytest.mark.parametrize("window", [1, 3])
def test_recomputing_changes_nothing(window):
    flow, tracers, twin = turbulent_twin(steps=200)
    kalman = lda.ConditionalGaussianFilter(flow, tracers, window=window)
    stored, recomputed = (
        lda.smooth(kalman, twin.observations, memory=memory) for memory in (1e9, 0)
    )
    assert_close(recomputed.mean, stored.mean, rtol=0, atol=0)
    assert_close(recomputed.log_likelihood, stored.log_likelihood, rtol=0, atol=0)


class Item:
    def __init__(self, index):
        self.index = index


@settings(deadline=None, derandomize=True)
@given(count=st.integers(1, 400), slots=st.integers(2, 40))
def test_reversal_keeps_to_its_slots(count, slots):
    alive = weakref.WeakSet()
    sizes = []

    def following(item, index):
        assert item.index == index - 1
        new = Item(index)
        alive.add(new)
        sizes.append(len(alive))
        return new

    assert [item.index for item in in_reverse(Item(0), following, count, slots)] == list(
        range(count)
    )[::-1]
    assert max(sizes, default=0) <= slots + 1
    if count <= slots:
        assert len(sizes) == count - 1
    elif count <= slots * (slots + 1) // 2:
        assert len(sizes) < 2 * count


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda o: o[:0], "no steps"),
        (lambda o: o[::2], "must start where the one before ends"),
        (lambda o: replace(o, dt=-o.dt), "positive dt"),
        (
            lambda o: replace(o, position=o.position / (torch.arange(8) != 5)[:, None]),
            "Tracer 5 is not finite",
        ),
        (lambda o: o.map(lambda x: x[:, :3] if x.ndim > 1 else x), "for 8 tracers, but 3"),
        (lambda o: o.to("meta"), "move them"),
    ],
)
def test_bad_observations_are_refused(spoil, message):
    flow, tracers, twin = turbulent_twin()
    with pytest.raises(lda.InputError, match=message):
        lda.run(lda.ConditionalGaussianFilter(flow, tracers), spoil(twin.observations))


def test_bad_settings_are_refused():
    flow, tracers, twin = turbulent_twin()
    kalman = lda.ConditionalGaussianFilter(flow, tracers)
    euler = lda.EulerFilter(flow, tracers)
    for call, message in [
        (lambda: lda.ConditionalGaussianFilter(flow, tracers, window=0), "window"),
        (lambda: lda.ConditionalGaussianFilter(flow, tracers, form="joseph"), "form"),
        (lambda: lda.run(kalman, twin.observations, every=0), "every"),
        (lambda: lda.run(kalman, twin.observations, keep="all"), "keep"),
        (
            lambda: lda.run(kalman, twin.observations).velocity_std(torch.zeros(1, 2)),
            "keep='covariance'",
        ),
        (lambda: lda.smooth(euler, twin.observations), "needs a ConditionalGaussianFilter"),
        (lambda: euler(euler.init(), twin.observations), "one step at a time"),
    ]:
        with pytest.raises(lda.InputError, match=message):
            call()
