"""The map's spectrum: which wavelengths it has, and how far the data decide them."""

import numpy as np
import pandas as pd
import pytest

import torchlda as lda
from tests.oceans import HOUR, KM, column
from torchlda.analysis.gridding.spectrum import energy_spectrum
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Eddies

NOISE = 0.01  # the variance of a measured velocity, in m²/s²


def spectrum_of(lengths, variances):
    """Return the analysis of a drifter at 0.2 m/s, and its spectrum.

    The eddies forget within seconds, so each velocity stands alone.
    """
    ones = column(*[1] * len(lengths))
    eddies = Eddies(column(*lengths), column(*variances), ones, 0 * ones, column(0, 0))
    kernel = MultiscaleKernel([eddies])
    slip = lda.Slip(variance=0.0, memory=HOUR, noise=NOISE, fix=0.0)
    time = pd.date_range("2024-05-01", periods=15, freq="h")
    fixes = pd.DataFrame({"time": time, "x (m)": 0.2 * HOUR * np.arange(15), "y (m)": 0.0})
    analysis = lda.assimilate(lda.read_tracks(fixes), prior=lda.MapPrior(kernel, slip))
    return analysis, energy_spectrum(kernel, analysis.model)


def test_no_wave_is_longer_than_the_map_or_measured_beyond_the_drifters_span():
    analysis, found = spectrum_of([0.5 * KM, 100 * KM], [0.03, 0.03])
    longest_in_band = 2 * np.pi / found.wavenumber * 2**0.25
    assert float(longest_in_band.max()) == pytest.approx(float(analysis.domain.extent.max()))
    is_spanned = longest_in_band <= 0.2 * HOUR * 13
    assert ((found.spectrum_explained > 0) == is_spanned).all()
    assert 0 < is_spanned.sum() < len(is_spanned)


@pytest.mark.parametrize("variances", [[0.03], [0.01, 0.02]], ids=["whole", "in two parts"])
def test_lone_velocities_explain_what_the_scalar_kalman_gain_says(variances):
    _, found = spectrum_of([0.2 * KM] * len(variances), variances)
    gain = 0.03 / (0.03 + NOISE)
    assert found.spectrum_explained.values == pytest.approx(gain, rel=0.01)
    widths = found.wavenumber * (2**0.25 - 2**-0.25)
    of_mean = (gain * 0.2) ** 2 / 2
    assert float((found.spectrum_of_mean * widths).sum()) == pytest.approx(of_mean, rel=0.01)
    total = of_mean + (1 - gain) * 0.03
    assert float((found.spectrum * widths).sum()) == pytest.approx(total, rel=0.01)


def test_a_map_that_is_smaller_than_every_eddy_keeps_its_variables():
    _, found = spectrum_of([500 * KM], [0.03])
    assert found.sizes["wavenumber"] > 0
    assert np.isfinite(found.to_array()).all()
