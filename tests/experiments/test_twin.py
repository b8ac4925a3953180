"""The scores of twin experiments, where the filter is exact and they are known."""

import pytest
import torch

import torchlda as lda
from torchlda.experiments.base import Streams

RUNS = 64


@pytest.mark.parametrize("basis", [lda.UniformBasis(), lda.SweepBasis(0)])
def test_the_exact_filter_is_scored_as_calibrated(basis):
    flow = lda.LinearFlow(basis, lda.OrnsteinUhlenbeck(1, damping=1.0, noise=1.0))
    twin = lda.TwinExperiment(
        flow, lda.Tracers(1, 0.1), steps=400, dt=0.02, burn_in=100, every=10, chunk=400
    )
    streams = Streams(list(range(RUNS)))
    state, _ = twin.advance(twin.start(streams), 0, streams)
    scores = twin.scores(state)
    spectra = twin.curves(state)
    found = [
        scores["coverage"],
        scores["normalised_error"],
        (spectra["spectrum_total"] - spectra["spectrum_true"])[:, 0],
    ]
    for values, expected in zip(found, [0.9, 1, 0], strict=True):
        standard_error = float(values.std()) / RUNS**0.5
        assert values.mean() == pytest.approx(expected, abs=4 * standard_error)


def test_the_topographic_prior_is_that_of_its_first_states():
    flow = lda.TopographicFlow(kmax=2, spread=0.5)
    count = 4000
    states = flow.sample(torch.randn(count, flow.width), torch.tensor(0.0))
    halves = flow.prior(torch.tensor(0.0)).variance / 2
    relative_error = (2 / count) ** 0.5  # the standard error of a sample's variance
    torch.testing.assert_close(states.real.var(0), halves, rtol=4 * relative_error, atol=0)
