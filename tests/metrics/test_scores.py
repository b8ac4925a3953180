import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

import torchlda as lda
from torchlda.metrics import gaussian
from torchlda.metrics.skill import GRID, TwinScorer
from torchlda.metrics.spectra import shell_spectrum

pytestmark = pytest.mark.usefixtures("float64")


def test_signal_plus_dispersion_is_the_relative_entropy():
    root = torch.randn(6, 9)
    mean = torch.randn(6)
    error = torch.randn(6)
    prior = 1 + torch.rand(6)
    for covariance, given in (
        (root @ root.T, root @ root.T),
        ((prior / 3).diag(), prior[:, None] / 3),
    ):
        normalised, dispersion = gaussian.spread_scores(error, given, prior)
        expected = kl_divergence(
            MultivariateNormal(mean, covariance), MultivariateNormal(0 * mean, prior.diag())
        )
        assert_close(gaussian.signal(mean, prior) + dispersion, expected)
        assert_close(normalised, error @ covariance.inverse() @ error / 6)


def test_values_known_exactly_are_left_out():
    error, variance, prior = torch.tensor([[1.0, 0.0], [0.5, 0.0], [2.0, 0.0]])
    for given in variance.diag(), variance[:, None]:
        assert_close(
            gaussian.spread_scores(error, given, prior),
            gaussian.spread_scores(error[:1], variance[:1, None], prior[:1]),
        )


def test_crps_is_its_defining_integral():
    below = scipy.integrate.quad(lambda x: scipy.stats.norm.cdf(x, 0.7, 2.0) ** 2, -np.inf, 0)[0]
    above = scipy.integrate.quad(lambda x: scipy.stats.norm.sf(x, 0.7, 2.0) ** 2, 0, np.inf)[0]
    assert gaussian.crps(torch.tensor([0.7]), torch.tensor([4.0])) == pytest.approx(below + above)


def test_coverage_of_a_calibrated_belief():
    count = 40_000
    standard_error = math.sqrt(0.9 * 0.1 / count)
    found = gaussian.coverage(3 * torch.randn(count), torch.tensor(9.0))
    assert found == pytest.approx(0.9, abs=4 * standard_error)


def test_shells_add_up_to_the_kinetic_energy():
    basis = lda.BalancedBasis(3) + lda.UniformBasis()
    modes = torch.randn(basis.modes, dtype=torch.complex128)
    spectrum = shell_spectrum(basis, modes.abs() ** 2, 5)
    assert_close(spectrum.sum(), basis.velocity(modes, basis.grid(8)).square().sum(-1).mean() / 2)
    assert_close(spectrum[0], modes[-1].abs() ** 2 / 2)


def test_on_a_rectangle_a_shell_holds_waves_of_one_length():
    wavenumbers = torch.tensor([[1, 0], [3, 0], [0, 1], [4, 1]])  # waves 6, 2, 2 and 1.2 long
    basis = lda.IncompressibleBasis(wavenumbers, (6.0, 2.0))
    energy = shell_spectrum(basis, torch.eye(4), 7)
    assert energy.nonzero()[:, 1].tolist() == [1, 3, 3, 5]


def test_online_scores_equal_their_definitions_on_the_grid():
    basis = lda.BalancedBasis(3) + lda.UniformBasis()
    resolved = (basis.wavenumbers.abs() <= 1).all(-1).nonzero()[:, 0]
    skill = TwinScorer(basis, resolved, {"background": slice(24, 25)})
    truth = 0.5 + torch.randn(30, basis.modes, dtype=torch.complex128)
    mean = truth[:, resolved] + 0.3 * torch.randn(30, 5)
    variance = torch.rand(30, 5)
    information = torch.rand(30, 3)
    first, second = (
        skill.sums(*(x[part] for x in (truth, mean, variance, information)))
        for part in (slice(7), slice(7, 30))
    )
    scores = skill.scores({name: first[name] + second[name] for name in first})

    true, found = (
        basis.velocity(x, basis.grid(GRID)).flatten(1) for x in (truth, skill.among_all_modes(mean))
    )
    seen = basis.velocity(skill.among_all_modes(truth[:, resolved]), basis.grid(GRID)).flatten(1)
    background = torch.view_as_real(torch.stack([truth[:, -1], mean[:, -1]]))
    true_spectrum = shell_spectrum(basis, truth.abs() ** 2, 4).mean(0)
    spectrum_error = (
        shell_spectrum(basis, skill.among_all_modes(mean.abs() ** 2 + variance), 4).mean(0)
        - true_spectrum
    )
    expected = {
        "rmse": ((found - true).square().mean(0).sqrt() / true.std(0, correction=0)).mean(),
        "rmse_background": (
            background.diff(dim=0)[0].square().mean(0).sqrt() / background[0].std(0, correction=0)
        ).mean(),
        "correlation": torch.cosine_similarity(
            found - found.mean(0), true - true.mean(0), dim=0
        ).mean(),
        "nrmse": (found - true).norm(dim=1).mean() / true.norm(dim=1).mean(),
        "nrmse_resolved": (found - seen).norm(dim=1).mean() / seen.norm(dim=1).mean(),
        "xc": torch.cosine_similarity(found, true).mean(),
        "xc_resolved": torch.cosine_similarity(found, seen).mean(),
        "nrmsse": spectrum_error.norm() / true_spectrum.norm(),
        "nrmsse_resolved": spectrum_error[:2].norm() / true_spectrum[:2].norm(),
        "dispersion": information[:, 2].mean(),
    }
    assert_close({name: scores[name] for name in expected}, expected)


def test_a_spectrum_per_shell_falls_one_power_faster_per_mode():
    basis = lda.IncompressibleBasis(20)
    time = torch.tensor(0.0)
    variance = (
        lda.LinearFlow.turbulent(basis, slope=2.0, per_shell=True)
        .process.equilibrium(time)
        .variance
    )
    ratio = shell_spectrum(basis, variance, 21)[5:] / (2 * (torch.arange(5, 21) / 2) ** -2.0)
    assert ratio.mean() == pytest.approx(1, abs=0.04)  # a shell holds 2πk modes only on average
    assert math.isclose(variance[0] / 2, 1 / math.tau)
