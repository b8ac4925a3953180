"""Simulated tracks: their statistics, their seeds and their gradients."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchlda as lda
from tests.problems import seeded, turbulent_twin

pytestmark = pytest.mark.usefixtures("float64")


def test_displacements_are_the_flow_plus_white_noise():
    dt = 0.001 + 0.01 * torch.rand(600)
    flow, _, twin = turbulent_twin(count=50, noise=0.3, steps=600, dt=dt)
    seen = twin.observations
    drift = flow.velocity(twin.states[:-1], seen.position) * dt[:, None, None]
    noise = (seen.displacement - drift) / (0.3 * dt.sqrt()[:, None, None])
    assert noise.std() == pytest.approx(1, abs=4 / (2 * noise.numel()) ** 0.5)
    assert_close((seen.position + seen.displacement)[:-1].remainder(math.tau), seen.position[1:])
    assert_close(seen.edges[1:], dt.cumsum(0))


def test_a_steady_flow_conserves_the_streamfunction_to_first_order():
    flow = lda.LinearFlow(
        lda.IncompressibleBasis(1), lda.OrnsteinUhlenbeck(4, 1.0, 0.0, forcing=[0.3, 0.1j, 0.2, 0])
    )

    def change(steps):
        twin = lda.simulate(
            flow, lda.Tracers(5, 1e-12), steps=steps, dt=1 / steps, generator=seeded()
        )
        psi = flow.basis.streamfunction(twin.states[:-1], twin.observations.position)
        return (psi[-1] - psi[0]).norm()

    assert change(400) / change(800) == pytest.approx(2, rel=0.02)


def test_slip_moves_each_tracer():
    still = lda.LinearFlow.turbulent(lda.ShearBasis(1), energy=0.0)
    tracers = lda.Tracers(2, 1e-12, lda.OrnsteinUhlenbeck(2, 1.0, 0.0, forcing=[1 + 2j, -3.0]))
    twin = lda.simulate(still, tracers, steps=2, dt=0.1, generator=seeded())
    assert_close(twin.observations.displacement[1], torch.tensor([[0.1, 0.2], [-0.3, 0.0]]))


def test_a_step_takes_the_slip_at_its_start_as_the_filters_assume():
    still = lda.LinearFlow.turbulent(lda.ShearBasis(1), energy=0.0)
    simulator = lda.Simulator(still, lda.Tracers(3, 0.0, lda.OrnsteinUhlenbeck(3, 1.0, 1.0)))
    start = simulator.init(seeded())
    twin = simulator.run(start, torch.tensor([0.5]), seeded(1))[1]
    assert_close(twin.observations.displacement[0], 0.5 * torch.view_as_real(start.slip))


def test_a_seed_gives_one_experiment_in_any_batch_and_at_any_length():
    alone = turbulent_twin(steps=260, generator=seeded(7))[2]
    batch = turbulent_twin(steps=300, generator=[seeded(1), seeded(7)])[2]
    assert_close(batch.states[:261, 1], alone.states)
    assert_close(batch.observations.position[:260, 1], alone.observations.position)


def test_a_seed_gives_one_flow_for_any_number_of_tracers():
    assert_close(*(turbulent_twin(count=count, steps=260)[2].states for count in (1, 30)))


def test_gradients_pass_through_the_simulator():
    def final(damping, noise):
        flow = lda.LinearFlow(lda.IncompressibleBasis(1), lda.OrnsteinUhlenbeck(4, damping, noise))
        twin = lda.simulate(flow, lda.Tracers(2), steps=5, dt=0.1, generator=seeded())
        return twin.observations.position[-1]

    assert torch.autograd.gradcheck(
        final, [torch.tensor(x, requires_grad=True) for x in (0.5, 1.0)]
    )


def test_positions_give_back_the_observations():
    seen = turbulent_twin(steps=200, dt=0.01)[2].observations
    again = lda.Observations.from_positions(seen.time, seen.position, period=math.tau)
    assert_close(again.displacement, seen.displacement[:-1])


def test_large_origins_are_subtracted_in_float64():
    time = 1.7e9 + torch.arange(3.0)
    x = 5e6 + 0.01 * torch.arange(3.0)
    seen = lda.Observations.from_positions(time, x[:, None, None].expand(3, 1, 2))
    assert_close(seen.displacement / seen.dt[:, None, None], torch.full((2, 1, 2), 0.01))
    basis = lda.ShearBasis(1, size=8.0).float()
    assert_close(
        basis.velocity(torch.ones(1), seen.position),
        basis.velocity(torch.ones(1), seen.position - 5e6),
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lda.Tracers(0), "count"),
        (lambda: lda.Tracers(3, -1.0), "must not be negative"),
        (lambda: lda.ConditionalGaussianFilter(*turbulent_twin(noise=0.0)[:2]), "must be positive"),
        (lambda: lda.Tracers(3, [0.1, 0.2]), "last axis"),
        (lambda: lda.Tracers(3, slip=lda.OrnsteinUhlenbeck(2, 1.0, 1.0)), "one mode for each"),
        (lambda: turbulent_twin(dt=0.0), "dt must be positive"),
        (lambda: turbulent_twin(steps=0), "at least one step"),
        (lambda: turbulent_twin(batch=3, generator=[seeded()]), "as many generators"),
        (lambda: turbulent_twin(positions=torch.zeros(2, 2)), "positions must end in"),
        (
            lambda: lda.Observations.from_positions(torch.zeros(2), torch.zeros(2, 1, 2)),
            "must increase",
        ),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(lda.InputError, match=message):
        call()
