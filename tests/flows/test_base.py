"""What a user's own subclass of `Flow` gets."""

import pytest
import torch
from torch.testing import assert_close

import torchlda as lda
from tests.problems import seeded


class Stretch(lda.Flow):
    """`u = a x` and `v = b y`, for points only."""

    def sample(self, noise, time):
        return noise

    def forward(self, state, time, dt, noise):
        return 0.9 * state + 0.2 * noise

    def velocity(self, state, where):
        return state[..., None, :] * where


def measured(flow):
    return lda.measure(flow, lda.Sensor(0.1), time=[1, 2], generator=seeded(0))


def test_a_posterior_gives_its_velocity_on_a_grid():
    flow = Stretch(2, noises=2)
    grid = lda.Grid(torch.tensor([1.0, 2.0, 3.0]), torch.tensor([4.0, 5.0]))
    enkf = lda.EnKF(flow, lda.Sensor(0.1), members=20)
    posterior = lda.run(enkf, measured(flow).measurements, keep="members", generator=seeded(1))
    places = torch.stack(torch.meshgrid(grid.x, grid.y, indexing="xy"), -1)
    assert_close(posterior.velocity(grid), posterior.mean[:, None, None] * places)
    assert_close(posterior.velocity_std(grid), posterior.variance.sqrt()[:, None, None] * places)


def test_forgetting_noises_is_named():
    with pytest.raises(RuntimeError, match="Stretch gets empty noise"):
        measured(Stretch(2))
    with pytest.raises(lda.InputError, match=r"turned \[1\] and noise \[0\] into \[0\]"):
        measured(Stretch(1))
