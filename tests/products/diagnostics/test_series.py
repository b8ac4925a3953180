"""Tidal ellipses and the current's parts, against series that are made of known ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchlda as lda
from tests.oceans import HOUR, PRIOR
from tests.products.diagnostics.known_flows import known, with_silence
from torchlda.priors.wind import WindDrift
from torchlda.products.diagnostics.series.components import components
from torchlda.products.diagnostics.series.constituents import CONSTITUENTS
from torchlda.products.diagnostics.series.ellipses import tidal_ellipses
from torchlda.products.diagnostics.text import describe

PLACE = 10.0, 45.0
CORIOLIS = 1.03126e-4  # at that latitude
# Each tide's period in hours, and its argument in degrees at midnight on 2024-05-01. Both are from
# UTide 0.4.0 (Codiga 2011).
UTIDE = {
    "M2": (12.4206012, 178.12),
    "K1": (23.9344696, 129.42),
    "S2": (12.0, 0.0),
    "O1": (25.8193417, 48.69),
    "N2": (12.6583482, 221.09),
    "M4": (6.2103006, 356.23),
}


def ellipse(name, major, minor, inclination, lag):
    hours, argument = UTIDE[name]

    def formula(z, t):
        angle = np.radians(360 * t / (hours * HOUR) + argument - lag)
        along_axes = major * np.cos(angle) + 1j * minor * np.sin(angle)
        return along_axes * np.exp(1j * np.radians(inclination))

    return formula


def test_the_tides_have_the_published_periods_and_arguments():
    for tide in CONSTITUENTS:
        hours, argument = UTIDE[tide.name]
        assert 2 * np.pi / tide.frequency / HOUR == pytest.approx(hours, rel=1e-7)
        ours = np.degrees(tide.argument(np.datetime64("2024-05-01")))
        assert (ours - argument + 180) % 360 == pytest.approx(180, abs=0.05)


@pytest.mark.parametrize("place", [PLACE, (40.0, -88.0)])
def test_known_ellipses_are_recovered_under_a_slow_current(place):
    tides = {"M2": (0.5, -0.2, 30, 250), "K1": (0.1, 0.04, 140, 10), "S2": (0.2, 0.0, 95, 100)}
    site = place[0] + 2 * (place[1] < 0), place[1]  # off the polar map's central meridian

    def flow(z, t):
        slow = 0.3 + 0.2j * np.sin(2 * np.pi * t / (170 * HOUR))
        east = samples.frame.east(samples.frame.project(*site)).item()
        return east * (slow + sum(ellipse(name, *tides[name])(z, t) for name in tides))

    samples = known(flow, place=place, hours=16 * 24)
    result = tidal_ellipses(samples, [site], samples.times).isel(site=0)
    assert result.constituent.values.tolist() == ["M2", "K1", "S2", "O1", "M4"]
    for name, (major, minor, inclination, lag) in tides.items():
        found = result.sel(constituent=name)
        assert [found.semi_major, found.semi_minor] == pytest.approx([major, minor], abs=1e-4)
        assert [found.inclination, found.phase] == pytest.approx([inclination, lag], abs=0.1)
    assert "too short to separate N2 from M2, which takes 27.6 days" in result.notes
    assert "too short to separate P1 from K1, which takes 182.6 days" in result.notes


def test_the_intervals_of_angles_do_not_wrap_around():
    tide = ellipse("M2", 0.5, 0.1, 179, 1)
    errors = [lambda z, t: 0.05j * tide(z, t), ellipse("M2", 0.025, 0, 179, 91)]
    samples = known(tide, errors, hours=20)
    result = tidal_ellipses(samples, None, samples.times).sel(constituent="M2").squeeze()
    assert [result.inclination, result.phase] == pytest.approx([179, 1], abs=0.1)
    turn = np.degrees(np.arctan(0.05))
    assert result.inclination_high == pytest.approx(179 + turn, abs=0.1)
    assert result.phase_low == pytest.approx(1 - turn, abs=0.2)


def test_the_parts_of_a_made_up_current_are_told_apart():
    parts = {
        "slow": lambda z, t: 0.3 + 0.2j * np.sin(2 * np.pi * t / (170 * HOUR)),
        "tidal": ellipse("M2", 0.4, -0.1, 30, 250),
        "inertial": lambda z, t: 0.2 * np.exp(-1j * CORIOLIS * t - (t / (60 * HOUR) - 2) ** 2),
        "fast": lambda z, t: 0.1 * np.exp(1j * CORIOLIS * t - (t / (60 * HOUR) - 2) ** 2),
    }
    samples = known(lambda z, t: sum(x(z, t) for x in parts.values()), place=PLACE, hours=240)
    result = components(samples, [PLACE], samples.times).isel(site=0)
    time = samples.times.numpy()
    found = result.u + 1j * result.v
    for name, formula in parts.items():
        assert np.abs(found.sel(part=name) - formula(0, time)).mean() < 2e-3, name
    assert np.abs(found.sum("part") - sum(x(0, time) for x in parts.values())).max() < 1e-6
    assert "has no wind" in result.notes


@pytest.mark.parametrize(
    ("lat", "hours", "step", "sentence"),
    [
        (45.0, 72, 1, "3 days is too short to separate S2 from M2, which takes 14.8 days"),
        (70.0, 72, 1, "too short to separate the inertial oscillation from M2"),
        (-30.0, 72, 1, "too short to separate the inertial oscillation from K1"),
        (45.0, 10, 1, "separate the inertial oscillation from the slow current, which takes 16.9"),
        (45.0, 8, 1, "8 hours is too short to separate M4 from M2, which takes 12.4 hours"),
        (5.0, 72, 1, "of the equator"),
        (45.0, 72, 6, "6 hours is too long to show M2"),
    ],
)
def test_what_a_record_cannot_separate_is_said(lat, hours, step, sentence):
    samples = known(lambda z, t: 0.1, place=(0.0, lat), hours=hours, step=step * HOUR)
    assert sentence in components(samples, None, samples.times).notes


@pytest.mark.parametrize("is_gridded", [False, True])
def test_the_wind_driven_part_is_the_wind_times_its_factor(is_gridded):
    time = pd.date_range("2024-05-01", periods=12, freq="h")
    fixes = pd.DataFrame({"time": time, "lon": -30 + 0.01 * np.arange(12), "lat": 45.0})
    slip = replace(PRIOR.slip, windage=[0.02, -0.01])
    prior = replace(PRIOR, slip=slip, wind_driven=WindDrift(0.01 - 0.01j, 0.002))
    wind = 2.0 * np.arange(12) - 8
    grid = None
    if is_gridded:
        axes = {"time": time, "lat": [43.0, 45.0, 47.0], "lon": [-32.0, -30.0, -28.0]}
        east = xr.DataArray(np.tile(wind[:, None, None], (3, 3)), axes, attrs={"units": "m s-1"})
        grid = xr.Dataset({"u10": east, "v10": east.copy(data=0 * east)})
    else:
        fixes = fixes.assign(wind_u=wind, wind_v=0.0)
    analysis = lda.assimilate(lda.read_tracks(fixes), prior=prior, wind=grid or True, coast="none")
    result = lda.CurrentDiagnostics(analysis, samples=64).components([(-29.95, 45)]).isel(site=0)
    of_wind = result.sel(part="wind_driven")
    expected = np.interp(result.time.astype(int), time.as_unit("ns").astype(int), wind)
    found = (of_wind.u + 1j * of_wind.v).values
    assert found[1:-1] == pytest.approx((0.01 - 0.01j) * expected[1:-1], abs=1e-4)
    assert of_wind.u_std[2] == pytest.approx(0.002 * abs(expected[2]), rel=3 / np.sqrt(64))
    in_map = result.u.sum("part") - (0 if is_gridded else of_wind.u)
    assert in_map.values == pytest.approx(analysis.at(-29.95, 45, result.time).u.values, abs=1e-4)


def test_each_site_has_the_wind_of_the_drifters_near_it():
    time = pd.date_range("2024-05-01", periods=6, freq="h")
    west = pd.DataFrame({"id": 1, "time": time, "lon": -40 + 0.01 * np.arange(6), "lat": 45.0})
    east = west.assign(id=2, lon=west.lon + 20)
    fixes = pd.concat([west.assign(wind_u=10.0), east.assign(wind_u=-10.0)]).assign(wind_v=0.0)
    slip = replace(PRIOR.slip, windage=[0.02, -0.01])
    prior = replace(PRIOR, slip=slip, wind_driven=WindDrift(0.01, 0.002))
    analysis = lda.assimilate(lda.read_tracks(fixes), prior=prior, coast="none")
    result = lda.CurrentDiagnostics(analysis, samples=20).components([(-40, 45), (-20, 45)])
    assert result.u.sel(part="wind_driven")[2].values == pytest.approx([0.1, -0.1], rel=0.01)
    assert "tidal cannot be told from the other parts" in describe(result)


def test_a_silence_does_not_count_as_a_record_of_the_tides():
    samples = known(lambda z, t: 0.1, place=PLACE, hours=100)
    silent = with_silence(samples, 15, 90)
    result = tidal_ellipses(silent, None, samples.times[:80])
    assert result.constituent.values.tolist() == ["M2", "M4"]
    with pytest.raises(lda.InputError, match="holds no observations"):
        tidal_ellipses(silent, None, samples.times[20:80])


def test_a_site_or_a_record_that_cannot_serve_is_refused():
    samples = known(lambda z, t: 0.1, place=PLACE, hours=6)
    with pytest.raises(lda.InputError, match="site 45, 10 lies outside the map"):
        components(samples, [PLACE[::-1]], samples.times)
    with pytest.raises(lda.InputError, match="too short to separate M2"):
        tidal_ellipses(samples, None, samples.times)
    with pytest.raises(lda.InputError, match="holds no observations"):
        components(samples, None, 20 * HOUR + torch.arange(3).double())
