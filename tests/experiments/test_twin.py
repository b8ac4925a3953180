"""The scores of twin experiments, where the filter is exact and they are known."""

import pytest
import torch

import torchlda as lda
from torchlda.experiments.base import Streams

RUNS = 64


@pytest.mark.parametrize("basis", [lda.UniformBasis(), lda.SweepBasis(0)])
def test_the_exact_filter_is_scored_as_calibrated(basis):
    flow = lda.LinearFlow(basis, lda.OrnsteinUhlenbeck(1, damping=1.0, noise=1.0))
    twin = lda.TwinExperiment(flow, lda.Tracers(1, 0.1), steps=400, dt=0.02, burn_in=100, every=10, chunk=400)
    streams = Streams(list(range(RUNS)))
    state, _ = twin.advance(twin.start(streams), 0, streams)
    scores, spectra = twin.scores(state), twin.curves(state)
    found = [
        scores["coverage"],
        scores["normalised_error"],
        (spectra["spectrum_total"] - spectra["spectrum_true"])[:, 0],
    ]
    for values, expected in zip(found, [0.9, 1, 0], strict=True):
        assert values.mean() == pytest.approx(expected, abs=4 * float(values.std()) / RUNS**0.5)


def test_the_topographic_prior_is_that_of_its_first_states():
    flow, count = lda.TopographicFlow(kmax=2, spread=0.5), 4000
    states = flow.sample(torch.randn(count, flow.width), torch.tensor(0.0))
    halves = flow.prior(torch.tensor(0.0)).variance / 2
    torch.testing.assert_close(states.real.var(0), halves, rtol=4 * (2 / count) ** 0.5, atol=0)
