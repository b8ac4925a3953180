"""Transport, energy and intervals, against closed forms and a dense posterior."""

import json

import numpy as np
import pytest
import shapely
import torch

import torchlda as lda
from tests.oceans import HOUR, KM, PRIOR, dense_covariance, dense_posterior, drifters
from tests.products.diagnostics.known_flows import gaussian_eddy, known, with_silence
from torchlda.geo.earth import EARTH
from torchlda.products.diagnostics.energy import energy
from torchlda.products.diagnostics.results import with_errors
from torchlda.products.diagnostics.times import times_in, times_of
from torchlda.products.diagnostics.transport import transport

ISLAND = shapely.box(-2 * KM, -3 * KM, 2 * KM, 5 * KM)


def test_the_transport_along_any_line_is_the_difference_of_the_stream_function():
    length = 6 * KM
    samples = known(gaussian_eddy(0, length, 1e-4), hours=1)
    result = transport(samples, [(0, 0), (5 * KM, 9 * KM), (-4 * KM, 12 * KM)], samples.times)
    # An anticlockwise eddy crosses a line from its centre toward the left.
    expected = -1e-4 / 2 * length**2 * (1 - np.exp(-(4**2 + 12**2) / (2 * 6**2)))
    assert result.transport.values == pytest.approx(expected, rel=2e-3)


def test_a_section_skips_the_land_and_averages_a_tide_away(tmp_path):
    samples = known(lambda z, t: 0.2 + np.sin(2 * np.pi * t / (12 * HOUR)), land=ISLAND)
    path = tmp_path / "section.geojson"
    path.write_text(
        json.dumps({"type": "LineString", "coordinates": [[0, -10 * KM], [0, 10 * KM]]})
    )
    result = transport(samples, path, samples.times)
    assert result.width == pytest.approx(12 * KM)
    assert result.mean_transport == pytest.approx(0.2 * 12 * KM)
    assert result.mean_velocity.values == pytest.approx(0.2)
    assert result.distance.values == pytest.approx(result.y.values + 10 * KM)


def test_a_section_that_turns_back_goes_on_counting_its_distance():
    samples = known(lambda z, t: 0.2 + t / (1000 * HOUR), hours=100)
    result = transport(samples, [(0, 0), (0, 8 * KM), (0, 0)], samples.times)
    assert result.distance.values == pytest.approx(KM * (np.arange(16) + 0.5))
    assert result.mean_velocity.values == pytest.approx(np.repeat([0.25, -0.25], 8))
    assert result.mean_transport == pytest.approx(0, abs=1e-3)


def test_a_period_says_what_it_omits_and_what_it_lacks():
    samples = with_silence(known(lambda z, t: 0j), 10, 20)

    def notes(period):
        return transport(samples, [(0, 0), (0, KM)], times_in(samples, period)).notes

    assert "5 of the 16 observations lie outside it" in notes(None)
    assert "Nothing was observed near 7 of the 25 times" in notes((None, "2024-05-02"))
    assert "observ" not in notes((None, "2024-05-01T05"))


def test_a_section_has_its_true_length_across_the_date_line():
    samples = known(lambda z, t: 1j, place=(180.0, 60.0), hours=1, half_side=900 * KM)
    result = transport(samples, [(179, 65), (-179, 65)], samples.times)
    assert result.mean_transport == pytest.approx(-EARTH.inv(179, 65, -179, 65)[2], rel=1e-3)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ([(0, 0)], "two different places"),
        ([(0, 0), (0, KM)], "wholly on land"),
        ([(90 * KM, 0), (90 * KM, KM)], "outside the map"),
        ([0, 0, 1, 1], "list of places"),
        ([(0, 0), (np.nan, 1)], "list of places"),
        (ISLAND, "one line"),
        (__file__, "must be GeoJSON, KML or GPX"),
        ("missing.geojson", "Cannot read"),
    ],
)
def test_a_section_that_cannot_serve_is_refused(section, message):
    samples = known(lambda z, t: 0j, land=ISLAND)
    with pytest.raises(lda.InputError, match=message):
        transport(samples, section, samples.times)


def test_the_error_of_a_transport_is_that_of_the_dense_posterior():
    observations = drifters(8, 6)
    analysis = lda.assimilate(observations, prior=PRIOR)
    period = "2024-05-01 01:00", "2024-05-01 03:00"
    count = 1000
    diagnostics = lda.CurrentDiagnostics(analysis, samples=count)
    result = diagnostics.transport([(20 * KM, 5 * KM), (20 * KM, 35 * KM)], period=period)

    places = torch.tensor([[20.0, 5.25 + 0.5 * piece] for piece in range(60)]).double() * KM
    probes = lda.Probes.of_series(places, HOUR * torch.arange(1.0, 4.0).double())
    weights = np.r_[np.repeat([0.25, 0.5, 0.25], 60) * 500, np.zeros(180)]
    mean, _, covariance = dense_posterior(observations, probes)
    variance = weights @ covariance @ weights
    assert result.mean_transport == pytest.approx(
        weights @ mean.T.ravel(), abs=0.03 * variance**0.5
    )
    error = 3 / np.sqrt(count)  # three standard errors of the std of `count / 2` draws
    assert result.mean_transport_std == pytest.approx(variance**0.5, rel=error)
    left = variance / (weights @ dense_covariance(probes, probes) @ weights)
    assert 1 - result.mean_transport_explained == pytest.approx(left, rel=2 * np.sqrt(2) * error)

    far = diagnostics.transport(
        [(20 * KM, 5 * KM), (20 * KM, 35 * KM)], period=("2024-05-04", "2024-05-04 01:00")
    )
    assert far.mean_transport_explained < result.mean_transport_explained / 2


@pytest.mark.parametrize("hours", [23, 239])
def test_the_energies_of_a_shear_and_a_tide(hours):
    def flow(z, t):
        return 0.3 * z.imag / (20 * KM) + 0.2 * np.exp(2j * np.pi * t / (12 * HOUR))

    def error(z, t):
        return 0.1j + 0.05 * np.exp(-2j * np.pi * t / (12 * HOUR))

    samples = known(flow, [error], hours=hours)
    result = energy(samples, samples.times, None)
    # The error adds to the energies of every sample, though the mean field does not have it.
    assert result.eddy_kinetic_energy.values == pytest.approx((0.2**2 + 0.05**2) / 2, rel=1e-3)
    assert result.area_mean_kinetic_energy == pytest.approx((0.3**2 / 3 + 0.1**2) / 2, rel=0.01)


def test_an_interval_from_few_samples_holds_nine_draws_in_ten():
    trials = 40_000
    draws = np.random.default_rng(0).exponential(size=(31, trials))
    draws[:5, ::2] = np.nan
    result = with_errors("x", draws[:-1], 1.0, ["trial"], "x", "1")
    held = ((result.x_low < draws[-1]) & (draws[-1] < result.x_high)).mean()
    # Interpolating between ranks widens the interval by less than 0.01.
    assert 0.9 - 3 * 0.3 / np.sqrt(trials) < held < 0.91


def test_times_are_read_in_any_form_and_mistakes_are_named():
    samples = known(lambda z, t: 0j)
    dates = np.array(["2024-05-01T03", "2024-05-01T01"], "datetime64[ns]")
    assert times_of(samples, dates).tolist() == [HOUR, 3 * HOUR]
    assert times_of(samples, "2024-05-01T03:00+02:00").tolist() == [HOUR]
    assert times_in(samples, (None, "2024-05-01T02")).tolist() == [0, HOUR, 2 * HOUR]
    assert times_in(samples, dates[::-1]).tolist() == [HOUR, 2 * HOUR, 3 * HOUR]
    for period, message in [
        (("2024-05-01T05", "2024-05-01T02"), "no earlier"),
        (("2023-05-01", None), "far outside"),
        ((dates, dates), "not a time"),
        ("2024-05-01", "a start and an end"),
        (("yesterday", None), "not a time"),
    ]:
        with pytest.raises(lda.InputError, match=message):
            times_in(samples, period)
