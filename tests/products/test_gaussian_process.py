"""The baseline that `validate` compares a map with."""

import numpy as np
import pytest
import torch

import torchlda as lda
from torchlda.data.legs import Clock, legs_of
from torchlda.products.baselines import distance_weighted, velocity_of
from torchlda.products.gaussian_process import MaternKernel, gaussian_process
from torchlda.products.synthetic import SyntheticSea


@pytest.mark.parametrize("rotational", [True, False])
def test_the_kernel_is_the_second_derivative_of_materns(rotational):
    kernel = MaternKernel(spread=1.0).requires_grad_(False)
    kernel.log_variance[:] = torch.tensor([0.0, -99, -99])
    kernel.log_length[:] = 0
    kernel.logit_rotational[:] = 99 if rotational else -99

    def potential(offset):
        distance = offset.norm()
        return 3 * (1 + distance + distance**2 / 3) * torch.exp(-distance)

    offset = torch.tensor([0.7, -0.4])
    of_gradient = -torch.autograd.functional.hessian(potential, offset)
    quarter_turn = torch.tensor([[0.0, -1.0], [1.0, 0.0]])
    expected = quarter_turn @ of_gradient @ quarter_turn.T if rotational else of_gradient
    other_drifter = torch.tensor([[*offset, 0, 1]])
    torch.testing.assert_close(kernel(other_drifter, torch.zeros(1, 4)), expected)


def test_it_is_far_better_than_inverse_distance_among_eddies():
    fixes = lda.read_tracks(SyntheticSea.make(60, 2).fixes).fixes
    legs = legs_of(fixes, Clock.of(fixes, 3600.0))
    known = legs[legs.id >= "D25"]
    wanted = legs[legs.id < "D25"]

    def error(estimate):
        return np.linalg.norm(estimate - velocity_of(wanted))

    simple = error(distance_weighted(known, wanted, power=2))
    assert error(gaussian_process(known, wanted, 3600.0)) < 0.7 * simple
