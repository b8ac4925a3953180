"""Vorticity, strain and eddies, against flows in closed form."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
import torch

import torchlda as lda
from tests.oceans import HOUR, KM
from tests.products.diagnostics.known_flows import gaussian_eddy, known
from torchlda.geo.earth import EARTH, EARTH_ROTATION
from torchlda.products.diagnostics.eddies import eddies
from torchlda.products.diagnostics.kinematics import kinematics

RATE = 1e-5  # per second
NOW = torch.zeros(1, dtype=torch.float64)
CAPE = shapely.Polygon([(-5 * KM, -40 * KM), (0, 3 * KM), (9 * KM, -40 * KM)])
# Each flow has its vorticity, divergence and strain, in units of `RATE`.
LINEAR_FLOWS = {
    "solid body": (lambda z, t: 1j * RATE * z, (2, 0, 0)),
    "pure strain": (lambda z, t: (0.6 + 0.8j) * RATE * z.conj(), (0, 0, 2)),
    "source": (lambda z, t: RATE * z + 0.3, (0, 2, 0)),
    "shear": (lambda z, t: RATE * z.imag, (-1, 0, 1)),
}


def values_of(result, name):
    values = result[name].values
    return values[np.isfinite(values)]


@pytest.mark.parametrize("flow", LINEAR_FLOWS)
def test_a_linear_flow_is_exact_up_to_the_shore(flow):
    formula, (vorticity, divergence, strain) = LINEAR_FLOWS[flow]
    result = kinematics(known(formula, land=CAPE), NOW, None, 6)
    assert values_of(result, "vorticity") / RATE == pytest.approx(vorticity, abs=2e-3)
    assert values_of(result, "divergence") / RATE == pytest.approx(divergence, abs=2e-3)
    assert values_of(result, "strain") / RATE == pytest.approx(strain, abs=2e-3)
    okubo_weiss = values_of(result, "okubo_weiss") / RATE**2
    assert okubo_weiss == pytest.approx(strain**2 - vorticity**2, abs=1e-2)
    assert (result.vorticity[0].isnull() == result.land_binary_mask).all()
    assert "vorticity_over_f" not in result


@pytest.mark.parametrize("scale", [4, 8])
def test_a_wave_whose_length_is_given_is_damped_as_the_scale_says(scale):
    wavenumber = 2 * np.pi / (16 * KM)
    samples = known(lambda z, t: 1j * RATE / wavenumber * np.sin(wavenumber * z.real))
    result = kinematics(samples, NOW, (-9 * KM, 7 * KM, 0, 9 * KM), scale)
    gain = np.exp(-((wavenumber * scale * KM) ** 2) / (16 * np.log(2)))
    expected = gain * np.cos(wavenumber * result.x.values)
    assert np.abs(result.vorticity.values / RATE - expected).max() < 2e-3
    assert result.x[[0, -1]].values.tolist() == [-9 * KM, 7 * KM]


@pytest.mark.parametrize("place", [(179.0, -50.0), (30.0, 89.0)])
def test_a_spinning_globe_has_no_strain_on_either_projection(place):
    def spinning(z, t):
        position = torch.view_as_real(torch.tensor(z)) + samples.domain.box.mean(0)
        lat = np.radians(samples.frame.locate(position)[1])
        from_axis = EARTH.a * np.cos(lat) / np.sqrt(1 - EARTH.es * np.sin(lat) ** 2)
        return 0.01 * EARTH_ROTATION * from_axis * samples.frame.east(position).numpy()

    samples = known(spinning, place=place, half_side=600 * KM)
    result = kinematics(samples, NOW, None, 150)
    assert result.vorticity_over_f.values == pytest.approx(0.01, rel=2e-3)
    assert np.abs(result[["strain_over_f", "divergence_over_f"]].to_array()).max() < 2e-5


def test_strain_is_computed_in_each_sample_and_not_from_the_mean():
    errors = [lambda z, t, turn=turn: turn * RATE * z.conj() for turn in (1, 1j)]
    result = kinematics(known(lambda z, t: 0j, errors), NOW, None, 10)
    assert result.strain.values == pytest.approx(2 * RATE, rel=1e-4)
    assert result.strain_explained.values == pytest.approx(1 - 1 / 2**2)


def test_two_eddies_are_found_and_followed():
    length = 3 * KM

    def track(time):
        return -9 * KM + 0.1 * time + 8j * KM

    moving = gaussian_eddy(track, length, RATE)
    still = gaussian_eddy(6 * KM - 9j * KM, length, -2 * RATE)
    samples = known(lambda z, t: moving(z, t) + still(z, t) + 0.3, place=(180.0, -40.0))
    times = torch.arange(0, 24, 6).double() * HOUR
    result = eddies(samples, times, None, 2, 0.5).sortby("sense")
    assert result.sense.values.tolist() == [-1, 1]
    assert result.polarity.values.tolist() == [1, -1]  # a southern cyclone turns clockwise
    position = samples.frame.project(result.lon, result.lat) - samples.domain.box.mean(0)
    centres = torch.view_as_complex(position).numpy()
    assert np.abs(centres - [[6 * KM - 9j * KM] * 4, track(times.numpy())]).max() < 30
    assert np.ptp(result.lon.values) < 1  # it does not jump at the date line
    # Smoothing adds its variance to ℓ². The vorticity over the strain is 2ℓ² / r² - 1, here 1.1.
    smoothed = np.sqrt(length**2 + (2 * KM) ** 2 / (8 * np.log(2)))
    assert result.radius.values == pytest.approx(smoothed * np.sqrt(2 / 2.1), rel=0.02)
    assert (result.probability == 1).all()


def test_an_eddy_has_the_probability_and_the_spread_of_the_samples_that_hold_it():
    eddy = gaussian_eddy(0, 4 * KM, RATE)

    def shift(z, t):  # This moves the eddy by 300 m, to first order.
        return (eddy(z - 300, t) - eddy(z + 300, t)) / 2

    # One of the eight samples turns the other way.
    samples = known(eddy, [shift, shift, shift, lambda z, t: 2 * eddy(z, t)])
    result = eddies(samples, NOW, None, 3, 0.5)
    assert result.probability.item() == 7 / 8
    assert result.centre_std.item() == pytest.approx(300 * np.sqrt(6 / 7), rel=0.1)
    assert eddies(samples, NOW, None, 3, 0.9).sizes["eddy"] == 0


def test_a_meandering_jet_has_no_eddy():
    def jet(z, t):
        bend = 2 * np.pi * z.real / (60 * KM)
        speed = np.exp(-(((z.imag - 200 * np.sin(bend)) / (5 * KM)) ** 2))
        return speed * (1 + 2j * np.pi * 200 / (60 * KM) * np.cos(bend))

    result = eddies(known(jet), NOW, None, 3, 0.5)
    assert result.sizes["eddy"] == 0
    assert "No eddy" in result.notes


@pytest.mark.parametrize(
    ("region", "scale", "message"),
    [
        (None, 0.01, "too fine"),
        (None, 5000, "is in km"),
        (None, -1, "positive length"),
        ((50 * KM, 60 * KM, 0, KM), 5, "outside the map"),
        ((0, 1, 2), 5, "west, east, south, north"),
        ((0, KM, -19 * KM, -15 * KM), 5, "all land"),
    ],
)
def test_a_scale_or_a_region_that_cannot_serve_is_refused(region, scale, message):
    with pytest.raises(lda.InputError, match=message):
        kinematics(known(lambda z, t: 0j, land=CAPE), NOW, region, scale)


def test_only_the_vorticity_takes_the_sign_of_f_in_the_south():
    samples = known(lambda z, t: RATE * (z.imag + z), place=(0.0, -30.0))
    result = kinematics(samples, NOW, None, 20)
    ratios = [result[f"{name}_over_f"].mean() for name in ("vorticity", "divergence", "strain")]
    assert ratios == pytest.approx(np.array([1, 2, 1]) * RATE / EARTH_ROTATION, rel=0.01)


@pytest.mark.parametrize(
    ("west", "east", "expected"), [(-30, 170, (-30, -29.9)), (130, -30, (-30.1, -30))]
)
def test_a_region_may_reach_past_the_far_side_of_the_globe(west, east, expected):
    samples = known(lambda z, t: 0j, place=(-30.0, 0.0), half_side=11.132 * KM)
    result = kinematics(samples, NOW, (west, east, -90, 90), 10)
    assert result.lon[[0, -1]].values == pytest.approx(expected, abs=1e-4)
    with pytest.raises(lda.InputError, match="west before its east"):
        kinematics(samples, NOW, (-29.95, -30.05, -1, 1), 10)


def test_a_region_in_the_order_of_its_corners_gets_a_warning():
    samples = known(lambda z, t: 0j, place=(-9.7, 38.8))
    with pytest.warns(lda.InputWarning, match="Did you mean -9.9, -9.6, 38.7, 38.9"):
        kinematics(samples, NOW, (-9.9, 38.7, -9.6, 38.9), 20)


def test_a_default_scale_that_hides_the_eddies_and_a_time_without_data_are_remarked_on():
    assert not kinematics(known(lambda z, t: 0j), NOW, None, None).notes
    notes = kinematics(known(lambda z, t: 0j, half_side=900 * KM), NOW - 9 * HOUR, None, None).notes
    assert "smooths away the map's eddies of about 2 km" in notes
    assert "Nothing was observed near this time" in notes


def test_the_land_around_a_slanting_channel_does_not_swell_the_grid():
    channel = shapely.LineString([(-30 * KM, -30 * KM), (30 * KM, 30 * KM)]).buffer(400)
    land = shapely.box(-40 * KM, -40 * KM, 40 * KM, 40 * KM).difference(channel)
    samples = replace(known(lambda z, t: 1j * RATE * z, land=land), eddy_length=100.0)
    result = kinematics(samples, NOW, None, None)
    assert result.vorticity.size < 120_000  # It would be 400,000.
    assert result.vorticity.median() == pytest.approx(2 * RATE, rel=0.01)
