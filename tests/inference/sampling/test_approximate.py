"""ABC against conjugate posteriors."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlda as lda
from tests.problems import seeded

PROBLEMS = 30
METHODS = {
    "rejection": partial(lda.rejection_abc, simulations=20_000, keep=200, at_once=6000),
    "SMC": partial(lda.smc_abc, particles=1000),
    "SMC, fixed jump": partial(lda.smc_abc, particles=1000, jump=0.3, threshold=0.5),
}


def assert_posterior(found, mean, variance):
    for values, expected in (found.mean, mean), (found.variance, variance):
        error = float(values.std()) / math.sqrt(PROBLEMS)
        assert float(values.mean()) == pytest.approx(expected, abs=4 * error)
        assert error < 0.03 * expected


@pytest.mark.parametrize("method", METHODS)
def test_a_normal_mean_from_its_sufficient_statistic(method):
    def simulate(mean, generator):
        return mean + torch.randn(*mean.shape[:-1], 4, generator=generator)

    discrepancy = lda.Discrepancy(
        simulate, torch.tensor([0.0, 1.0, 1.5, 2.5]), lambda x: x.mean(-1, keepdim=True)
    )
    found = METHODS[method](
        discrepancy, lda.NormalPrior(0.0, 1.0), batch=PROBLEMS, generator=seeded()
    )
    assert_posterior(found, 5 / 5, 1 / 5)


@pytest.mark.parametrize("method", METHODS)
def test_a_chance_at_the_edge_of_its_prior(method):
    """No success in five trials gives Beta(1, 6)."""

    def simulate(chance, generator):
        assert ((chance >= 0) & (chance <= 1)).all()
        return (
            (torch.rand(*chance.shape[:-1], 5, generator=generator) < chance)
            .sum(-1, keepdim=True)
            .float()
        )

    discrepancy = lda.Discrepancy(
        simulate, torch.zeros(1), distance=lambda a, b: (a - b).abs()[..., 0]
    )
    found = METHODS[method](
        discrepancy, lda.UniformPrior(0.0, 1.0), batch=PROBLEMS, generator=seeded()
    )
    assert found.tolerance.max() == 0
    assert_posterior(found, 1 / 7, 6 / (49 * 8))


def test_the_cost_is_bounded_and_a_tolerance_ends_it_early():
    counts = []
    discrepancy = lda.Discrepancy(lambda x, _: counts.append(len(x)) or x, torch.zeros(1))
    lda.smc_abc(discrepancy, lda.UniformPrior(0.0, 1.0), particles=25, generator=seeded())
    assert counts == [25] * 10
    found = lda.smc_abc(discrepancy, lda.UniformPrior(0.0, 1.0), tolerance=0.4, generator=seeded())
    assert (len(counts), float(found.tolerance)) == (13, pytest.approx(0.4))


def test_the_observed_data_are_summarised_once():
    shapes = []
    discrepancy = lda.Discrepancy(
        lambda x, _: x, torch.zeros(1), lambda x: shapes.append(x.shape) or x
    )
    lda.rejection_abc(
        discrepancy, lda.UniformPrior(0.0, 1.0), simulations=300, at_once=100, generator=seeded()
    )
    assert sorted(shapes) == [(1,), (100, 1), (100, 1), (100, 1)]


@pytest.mark.parametrize("method", METHODS)
def test_failed_simulations_have_no_weight(method):
    discrepancy = lda.Discrepancy(lambda x, _: x.sqrt(), torch.zeros(1))
    found = METHODS[method](discrepancy, lda.UniformPrior(-9.0, 1.0), generator=seeded())
    assert found.members[found.alive].min() >= 0
    with pytest.raises(lda.InputError, match="No simulation has a finite distance"):
        METHODS[method](discrepancy, lda.UniformPrior(-9.0, -1.0), generator=seeded())


def test_a_problem_does_not_depend_on_its_batch():
    def estimate(seeds):
        flow = lda.Carried(
            lda.MeanderingJet(), lda.Tracers(2, 0.1), dt=0.5, positions=torch.ones(2, 2)
        )
        discrepancy = lda.Discrepancy(
            lda.Trajectories(flow, [1.0], ["epsilon"]), torch.ones(1, 9), lambda x: x[-1]
        )
        return lda.smc_abc(
            discrepancy, lda.UniformPrior(0.0, 1.0), particles=20, generator=[*map(seeded, seeds)]
        ).mean

    assert_close(estimate([5, 6])[1], estimate([6])[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"steps": 30}, "of the particles differ"), ({"tolerance": 1e-4}, "still")],
)
def test_going_too_far_or_not_far_enough_is_warned_of(options, message):
    random = np.random.default_rng(0)
    discrepancy = lda.Discrepancy(lambda x, _: random.normal(x.numpy()), [2])
    with pytest.warns(lda.ConvergenceWarning, match=message):
        lda.smc_abc(discrepancy, lda.NormalPrior(0.0, 1.0), generator=seeded(), **options)


def test_a_prior_that_does_not_sum_over_its_values_is_refused():
    class Unsummed(lda.Prior):
        def sample(self, noise):
            return noise

        def forward(self, values):
            return -values.square() / 2

    with pytest.raises(lda.InputError, match="sum over the last axis"):
        lda.rejection_abc(lambda values, _: values.sum(-1), Unsummed(3), generator=seeded())
