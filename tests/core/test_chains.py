import pytest
import torch
from torch.testing import assert_close

from torchlda.core.chains import RUN, MarkovChains, correlations, from_runs, in_runs


@pytest.mark.parametrize("knots", [1, 5, RUN, RUN + 1, RUN * RUN + 7])
def test_products_and_draws_have_the_dense_covariance(knots):
    chain = (torch.rand(knots) < 0.02).cumsum(0)
    time = torch.rand(knots, dtype=torch.float64).cumsum(0)
    dense = torch.exp(-(time[:, None] - time).abs().float() / 20) * (chain[:, None] == chain)
    chains = MarkovChains(correlations(chain, time, 20.0))
    assert_close(from_runs(chains.covariance_times(in_runs(torch.eye(knots))), knots), dense)
    root = from_runs(chains.draw(in_runs(torch.eye(knots))), knots)
    assert_close(root.T @ root, dense)
