"""What holds for every ensemble filter: batches, masks, seams, spread and loud failures."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlda as lda
from tests.filters.ensemble.problems import Ring
from tests.problems import seeded
from torchlda.filters.ensemble.spread import LARGEST_RESCUE, decorrelated, random_rotations

pytestmark = pytest.mark.usefixtures("float64")
KALMAN = {
    "EnKF": lda.EnKF,
    "ETKF": lda.ETKF,
    "EnKBF": lda.EnKBF,
    "LETKF": partial(lda.LETKF, radius=1.2),
}
ALL = KALMAN | {"particles": partial(lda.ParticleFilter, resampling=lda.RegularisedResampling())}
kalman = pytest.mark.parametrize("method", KALMAN.values(), ids=KALMAN)
every_filter = pytest.mark.parametrize("method", ALL.values(), ids=ALL)


def now(*values):
    """Return measurements at time zero, so that a filter takes an analysis with no forecast."""
    return lda.Measurements([0.0], torch.tensor([values]))


@every_filter
def test_a_seed_is_the_same_alone_in_a_batch_and_step_by_step(method):
    flow = lda.Lorenz96(6, noise=0.3)
    errors = torch.tensor([[1.0], [2.0], [3.0]])
    times = [0.05, 0.2, 0.22, 0.4]
    seen = lda.measure(
        flow, lda.Sensor(errors), times, generator=[seeded(i) for i in range(3)]
    ).measurements
    together = lda.run(
        method(flow, lda.Sensor(errors), 9), seen, generator=[seeded(i) for i in (7, 8, 9)]
    )
    alone = method(flow, lda.Sensor(2.0), 9)
    generator = seeded(8)
    state = alone.init(generator=generator)
    for step in lda.measure(flow, lda.Sensor(2.0), times, generator=seeded(1)).measurements:
        state = alone(state, step, generator)[0]
    assert_close(state.mean, together.mean[-1, 1])


@pytest.mark.parametrize(
    "method", [lda.ETKF, lda.EnKBF, KALMAN["LETKF"], partial(lda.ParticleFilter, threshold=0)]
)
def test_a_masked_value_is_a_removed_one_gradients_included(method):
    start = torch.randn(8, 5, requires_grad=True)
    found = []
    for seen, values in ([0, 2, 3], now(1.0, math.nan, 0.5)), ([0, 3], now(1.0, 0.5)):
        end, diagnostics = method(Ring(), lda.Sensor(0.8, seen), 8)(
            lda.Ensemble(start), values, seeded()
        )
        total = end.mean.square().sum() + diagnostics.log_likelihood
        found.append((end.members, diagnostics.log_likelihood, torch.autograd.grad(total, start)))
    assert_close(*found)


class Angles(lda.DifferentialEquation):
    def __init__(self, start):
        super().__init__(
            torch.full((2,), start), 0.3, dt=0.1, places=torch.arange(2), periods=math.tau
        )

    def tendency(self, state, time):
        return 1 + (state.flip(-1) - state).sin()

    def forward(self, *step):
        return super().forward(*step) % math.tau


@every_filter
def test_the_seam_of_an_angle_changes_nothing(method):
    values = torch.tensor([[0.0, 0.3], [0.4, 0.1], [0.2, 0.6]])
    found = []
    for turn in 3.0, -0.2:
        seen = lda.Measurements([0.1, 0.2, 0.3], (values + turn) % math.tau)
        posterior = lda.run(method(Angles(turn), lda.Sensor(0.3), 30), seen, generator=seeded())
        found.append(
            ((1j * (posterior.mean - turn)).exp(), posterior.variance, posterior.log_likelihood)
        )
    assert_close(*found)


@kalman
def test_inflation_and_relaxation_scale_the_anomalies_and_rotation_only_mixes_them(method):
    start = lda.Ensemble(torch.randn(8, 5))

    def analysis(**options):
        return method(Ring(), lda.Sensor(1.0), 8, **options)(
            start, now(1.0, 0.0, 2.0, 0.5, -1.0), seeded()
        )[0]

    plain = analysis()
    inflated = analysis(inflation=1.1)
    relaxed = analysis(relaxation=0.25)
    assert_close((inflated.mean, relaxed.mean), (plain.mean, plain.mean))
    assert_close(inflated.covariance, 1.1**2 * plain.covariance)
    relaxed_spread = 0.25 * start.variance.sqrt() + 0.75 * plain.variance.sqrt()
    assert_close(relaxed.variance.sqrt(), relaxed_spread)
    if method is not lda.EnKF:  # whose perturbations would differ
        turned = analysis(rotate=True)
        assert_close((turned.mean, turned.covariance), (plain.mean, plain.covariance))
        assert (turned.members - plain.members).abs().mean() > 0.1


@kalman
def test_rescue_acts_only_on_an_innovation_that_cannot_be_chance(method):
    start = lda.Ensemble(0.3 * torch.randn(8, 5))

    def analysis(ensemble, seen, rescue):
        kalman_filter = method(Ring(), lda.Sensor(1.0), 8, rescue=rescue)
        return kalman_filter(ensemble, seen, seeded())[0].members

    usual = now(1.0, -1.0, 2.0, 0.0, 1.0)
    wild = now(9.0, 9.0, 9.0, 9.0, 9.0)
    assert_close(analysis(start, usual, rescue=True), analysis(start, usual, rescue=False))
    widest = lda.Ensemble(start.mean + LARGEST_RESCUE * (start.members - start.mean))
    assert_close(analysis(start, wild, rescue=True), analysis(widest, wild, rescue=False))


@kalman
def test_spread_stays_bounded_when_measurements_stop(method):
    flow = Ring(noise=0.3)
    values = torch.full((300, 5), torch.nan)
    values[:5] = 0
    ensemble = method(flow, lda.Sensor(1.0), 20, inflation=1.5, relaxation=0.5)
    variance = lda.run(
        ensemble, lda.Measurements(np.arange(1.0, 301), values), generator=seeded()
    ).variance
    climate = (flow.noise**2 / (1 - torch.linalg.eigvals(flow.matrix).abs() ** 2)).mean()
    assert_close(variance[50:].mean(), climate, rtol=0.1, atol=0)


def test_spread_stays_bounded_where_measurements_do_not_reach():
    letkf = lda.LETKF(Ring(30, noise=0.3), lda.Sensor(1.0, [0, 1]), 20, radius=1.0, inflation=1.5)
    seen = lda.Measurements(np.arange(1.0, 201), torch.zeros(200, 2))
    assert lda.run(letkf, seen, generator=seeded()).variance[50:, 8:22].mean() < 0.5


class Breaks(Ring):
    def forward(self, state, time, dt, noise):
        state = state.clone()
        state[3, 1, 4] = math.nan if time == 6 else state[3, 1, 4]
        return state


@every_filter
def test_a_member_gone_nan_stops_the_run_with_its_step(method):
    seen = lda.Measurements(np.arange(1.0, 11), torch.ones(10, 2, 1))
    with pytest.raises(lda.DivergenceError, match=r"at step 6 \(time 6\) in experiment \[1\]"):
        lda.run(method(Breaks(), lda.Sensor(1.0, [1]), 8), seen, generator=seeded())


@every_filter
def test_only_a_lost_filter_warns(method):
    flow = Ring(noise=0.3)
    sensor = lda.Sensor(1.0)
    seen = lda.measure(flow, sensor, np.arange(1.0, 101), batch=4, generator=seeded()).measurements
    with warnings.catch_warnings(action="error"):
        lda.run(method(flow, sensor, 300), seen, generator=seeded(1))
    seen.values[40:, 2] += 8
    with pytest.warns(
        lda.FilterWarning, match=r"at step 4\d .* in experiment \[2\]. The (innovations|weights)"
    ):
        lda.run(method(flow, sensor, 300), seen, generator=seeded(1))


def test_collapsed_weights_warn():
    with pytest.warns(lda.FilterWarning, match="at step 0 .* collapsed"):
        lda.run(
            lda.ParticleFilter(Ring(), lda.Sensor(0.01), 50), now(*[1.0] * 5), generator=seeded()
        )


@kalman
def test_single_precision_survives_measurements_sharper_than_it_can_hold(method):
    ensemble = method(Ring(), lda.Sensor(1e-7), 12).float()
    end = ensemble(ensemble.init(generator=seeded()), now(*[2.0] * 5), seeded())[0]
    assert_close(end.mean, torch.full((5,), 2.0).float(), rtol=0, atol=0.01)


@kalman
def test_one_such_measurement_does_not_blunt_the_others(method):
    start = torch.randn(30, 5)
    sensor = lda.Sensor(torch.tensor([1e-5, 0.1]), [0, 3])
    double = method(Ring(), sensor, 30)(lda.Ensemble(start), now(1.0, 2.0), seeded())[0]
    single = method(Ring().float(), sensor, 30)(
        lda.Ensemble(start.float()), now(1.0, 2.0), seeded()
    )[0]
    assert_close(single.mean.double(), double.mean, rtol=0, atol=0.02)


@kalman
def test_one_record_under_a_batch_of_inflations(method):
    start = lda.Ensemble(torch.randn(8, 5))
    seen = now(*[1.0] * 5)
    both = method(Ring(), lda.Sensor(1.0), 8, inflation=torch.tensor([[1.0], [2.0]]))
    variance = lda.run(both, seen, state=start, generator=[seeded(), seeded()]).variance[1]
    assert_close(variance[1], 4 * variance[0])


def test_a_tracer_without_a_fix_is_not_inflated():
    system = lda.Carried(lda.LinearFlow.uniform(1.0, 1.0), lda.Tracers(2), dt=0.1, spread=0.1)
    seen = now(*system.start[0].tolist(), math.nan, math.nan)
    start = lda.Ensemble(system.sample(torch.randn(9, 6), torch.zeros(())))
    plain, inflated = (
        lda.LETKF(system, lda.Fixes(0.1), 9, radius=9.0, inflation=x)(start, seen)[0]
        for x in (1.0, 2.0)
    )
    assert_close(inflated.variance[2:], plain.variance[2:] * torch.tensor([4, 4, 1, 1]))


def test_any_sensor_of_a_carried_position_knows_its_seam():
    system = lda.Carried(
        lda.LinearFlow.uniform(1.0, 1.0),
        lda.Tracers(1),
        dt=0.1,
        positions=torch.zeros(1, 2),
        spread=0.1,
    )
    start = lda.Ensemble(system.aligned(system.sample(torch.randn(9, 4), torch.zeros(()))))
    ends = [
        lda.ETKF(system, x, 9)(start, now(0.1, 6.2 + math.tau))[0]
        for x in (lda.Fixes(0.1), lda.Sensor(0.1, [2, 3]))
    ]
    assert_close(ends[0].members, ends[1].members)


def test_rounded_times_take_no_extra_steps():
    class Counting(Ring):
        def forward(self, state, time, dt, noise):
            return state + 1

    flow = Counting()
    flow.dt = 0.05
    states = lda.measure(
        flow, lda.Sensor(1.0), 0.05 * torch.arange(1, 1001).float(), generator=seeded()
    ).states
    assert_close(states[-1] - states[0], torch.full((5,), 1000.0))


def etkf(members=5, **options):
    return lda.ETKF(Ring(), lda.Sensor(1.0), members, **options)


def filtered(method, seen, **options):
    return lda.run(method, seen, generator=seeded(), **options)


MISTAKES = {
    "2 or more": lambda: etkf(1),
    "1 or more": lambda: etkf(inflation=0.9),
    "from 0 to 1": lambda: etkf(relaxation=2.0),
    "subclass of torchlda.Flow": lambda: lda.ETKF(torch.nn.Identity(), lda.Sensor(1.0), 5),
    "give Lorenz63 its places": lambda: lda.LETKF(lda.Lorenz63(), lda.Sensor(1.0), 5, radius=1.0),
    "radius must be positive": lambda: lda.LETKF(Ring(), lda.Sensor(1.0), 5, radius=0.0),
    "measurements' places": lambda: filtered(
        lda.LETKF(Ring(), lda.Sensor(1.0, torch.sin), 5, radius=1), now(*[0.0] * 5)
    ),
    "Indices must be from 0 to 4": lambda: lda.ETKF(Ring(), lda.Sensor(1.0, [5]), 5),
    "use Carried": lambda: lda.ETKF(Ring(), lda.Fixes(1.0), 5),
    "has no velocity": lambda: lda.Carried(Ring(), lda.Tracers(2), dt=0.1),
    "each time has 2 real values": lambda: filtered(etkf(), now(0.0, 0.0)),
    "pass a generator": lambda: lda.run(etkf(), now(*[0.0] * 5)),
    "not finite at step 0": lambda: filtered(etkf(), now(*[math.inf] * 5)),
    "keep must be": lambda: filtered(etkf(), now(*[0.0] * 5), keep="covariance"),
    "state has members": lambda: filtered(
        etkf(), now(*[0.0] * 5), state=lda.Ensemble(torch.zeros(4, 5))
    ),
    r"members \[1, 5\]": lambda: filtered(
        etkf(), now(*[0.0] * 5), state=lda.Ensemble(torch.zeros(1, 5))
    ),
    "must be an Ensemble": lambda: filtered(etkf(), now(*[0.0] * 5), state=torch.zeros(5, 5)),
    "not Tensor": lambda: filtered(etkf(), torch.zeros(1, 5)),
    "not slice": lambda: lda.Sensor(1.0, slice(2)),
    "2 errors for 5": lambda: lda.measure(
        Ring(), lda.Sensor([1.0, 2.0]), [1.0], generator=seeded()
    ),
    "2 periods for 5": lambda: lda.measure(
        Ring(), lda.Sensor(1.0, periods=[1, 2]), [1.0], generator=seeded()
    ),
    "use simulate": lambda: lda.measure(Ring(), lda.Tracers(2), [1.0], generator=seeded()),
    "fixed places": lambda: lda.measure(
        Ring(), lda.Sensor(1.0), [1.0], places=torch.ones(1, 2), generator=seeded()
    ),
    "increase": lambda: lda.Measurements([1.0, 1.0], torch.zeros(2, 1)),
    "before start": lambda: lda.Measurements([-1.0], torch.zeros(1, 1)),
    "not ParticleFilter": lambda: lda.EnsembleSmoother(
        lda.ParticleFilter(Ring(), lda.Sensor(1.0), 5), 2
    ),
}


@pytest.mark.parametrize(("message", "mistake"), MISTAKES.items(), ids=MISTAKES)
def test_a_mistake_is_named(message, mistake):
    with pytest.raises(lda.InputError, match=message):
        mistake()


def test_decorrelated_noise_has_unit_variance_and_avoids_the_members_patterns():
    values = 50 * torch.randn(40, 500, 3)
    noise = torch.randn(2, 40, 500, 4)
    kept = decorrelated(noise, values)

    def chance(kicks):
        return torch.einsum("snbk,nbv->sbkv", kicks, values - values.mean(0)).std()

    assert kept.var(1).mean() == pytest.approx(1, abs=4 * (2 / 36 / 4000) ** 0.5)
    assert kept.mean(1).abs().max() < 1e-4
    assert chance(kept) < chance(noise) / 20
    assert torch.allclose(
        decorrelated(noise, 0 * values), noise - noise.mean(1, keepdim=True), atol=1e-5
    )


def test_uniform_rotations_leave_no_member_nearer_to_where_it_was():
    members = 5
    draws = 4000
    error = math.sqrt((members - 1) / draws) / members  # of an entry's mean, under the Haar measure
    mean = random_rotations(torch.randn(draws, members - 1, members - 1)).mean(0)
    assert_close(mean, torch.full_like(mean, 1 / members), rtol=0, atol=4 * error)
