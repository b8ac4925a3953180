"""The ways to resample, and the rescue of a particle filter."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchlda as lda
from torchlda.filters.ensemble.resampling import systematic_indices


@settings(max_examples=50, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([0, 1e-30, 0.01, 1.0, 7.3]), min_size=2, max_size=30).filter(any),
    st.floats(-9, 9),
)
def test_systematic_resampling_copies_in_proportion(weights, noise):
    weights = torch.tensor(weights) / sum(weights)
    copies = systematic_indices(weights, torch.tensor([noise])).bincount(minlength=len(weights))
    assert (copies - len(weights) * weights).abs().max() <= 1 + 1e-5
    assert not copies[weights == 0].any()


@pytest.mark.parametrize("resampling", [lda.SystematicResampling(), lda.MergingResampling()])
def test_the_mean_and_covariance_are_kept_on_average(resampling):
    particles = torch.randn(50, 2).exp()
    weights = torch.randn(50).softmax(0)
    repeats = 4000
    drawn = resampling(
        particles[None], weights.expand(repeats, -1), torch.randn(repeats, resampling.noises(50, 2))
    )
    mean = weights @ particles

    def outer_product(x):
        anomaly = x - mean
        return (anomaly[..., None] * anomaly[..., None, :]).flatten(-2)

    for moment in lambda x: x, outer_product:
        each = moment(drawn).mean(1)
        standard_error = each.std(0) / repeats**0.5
        assert ((each.mean(0) - weights @ moment(particles)).abs() < 4 * standard_error).all()


@pytest.mark.parametrize("width", [2, 9])
def test_only_duplicates_are_jittered_by_the_bandwidth_times_the_spread(width):
    particles = torch.randn(6, width)
    weights = torch.tensor([3, 1, 1, 1, 0, 0]) / 6
    repeats = 20_000
    resampling = lda.RegularisedResampling(0.9)
    noise = torch.randn(repeats, resampling.noises(6, width)).clamp(-4, 4)
    copies = particles[[0, 0, 0, 1, 2, 3]]
    jitter = resampling(particles[None], weights.expand(repeats, -1), noise) - copies
    assert not jitter[:, 3:].any()
    expected = resampling.bandwidth**2 * 6 ** (-2 / (width + 4)) * particles.T.cov(aweights=weights)
    error = 4 * (2 / (3 * repeats)) ** 0.5 * expected.max()
    assert_close(jitter[:, :3].flatten(0, 1).T.cov(), expected, rtol=0, atol=float(error))


def test_particles_on_a_line_are_jittered_along_it_in_float32():
    line = (torch.randn(400, 800, 1) * torch.randn(400, 1, 3)).float()
    resampling = lda.RegularisedResampling()
    weights = (3 * torch.randn(400, 800)).float().softmax(-1)
    spreads = torch.linalg.svdvals(
        resampling(line, weights, torch.randn(400, resampling.noises(800, 3)).float())
    )
    assert (spreads[:, 1] < 0.01 * spreads[:, 0]).all()


def test_a_lost_particle_filter_is_rescued():
    flow = lda.Lorenz63()
    sensor = lda.Sensor(1.0)
    twin = lda.measure(
        flow, sensor, 0.1 * torch.arange(1, 41), generator=torch.Generator().manual_seed(0)
    )
    lost = lda.Ensemble(twin.states[0] + 8 + 0.01 * torch.randn(400, 3))

    def error(rescue):
        method = lda.ParticleFilter(
            flow, sensor, 400, resampling=lda.RegularisedResampling(), rescue=rescue
        )
        with pytest.warns(lda.FilterWarning):
            posterior = lda.run(
                method, twin.measurements, state=lost, generator=torch.Generator().manual_seed(1)
            )
        return (posterior.mean - twin.states)[-10:].square().mean().sqrt()

    assert error(True) < 1 < error(False)
