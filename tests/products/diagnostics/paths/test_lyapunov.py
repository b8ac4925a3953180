"""Lyapunov exponents against closed forms, and against SciPy's integration of the double gyre."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
import torch
from scipy.integrate import solve_ivp

import torchlda as lda
from tests.oceans import HOUR, KM
from tests.products.diagnostics.known_flows import known
from torchlda.products.diagnostics.paths.lyapunov import lyapunov

NOON = "2024-05-01 12:00"
MIDDLE = (-4 * KM, 4 * KM, -4 * KM, 4 * KM)
RATE = 2e-5


def exponents(samples, hours=6, region=MIDDLE, time=NOON, spacing=None):
    return lyapunov(samples, time, hours, region, spacing).squeeze("time")


def test_a_pure_strain_stretches_at_its_own_rate_in_each_sample():
    # The mean is at rest, so an exponent of the mean field would be zero.
    errors = [lambda z, t, size=size: size * RATE * 1j * z.conj() for size in (1, 2)]
    result = exponents(known(lambda z, t: 0j, errors))
    for name in "forward", "backward":
        assert np.allclose(result[name], 1.5 * RATE, rtol=1e-3, atol=0)
        assert np.allclose(result[f"{name}_low"], RATE, rtol=1e-3, atol=0)
        assert np.allclose(result[f"{name}_high"], 2 * RATE, rtol=1e-3, atol=0)
        assert np.allclose(result[f"{name}_explained"], 0.75, atol=1e-4)
        assert (result[f"{name}_afloat"] == 1).all()


def test_a_solid_body_eddy_does_not_stretch():
    result = exponents(known(lambda z, t: 1e-4j * z))
    assert abs(result[["forward", "backward"]].to_array()).max() < 1e-4 * 1e-4


def test_a_source_stretches_forward_and_shrinks_backward():
    result = exponents(known(lambda z, t: RATE * z))
    assert np.allclose(result.forward, RATE, rtol=1e-3, atol=0)
    assert np.allclose(result.backward, -RATE, rtol=1e-3, atol=0)


def test_a_known_drift_does_not_make_unknown_eddies_explained():
    samples = known(lambda z, t: 0j, [lambda z, t: RATE * z.conj()])

    def errors(probes, member=None):
        _, after = samples.errors(probes)
        return torch.stack([after + 1.0, after])  # The data remove only a uniform 1 m/s.

    assert exponents(replace(samples, errors=errors)).forward_explained.max() < 1e-3


@pytest.mark.parametrize("place", [(180.0, -60.0), (0.0, 89.0)])
def test_a_rigid_turn_of_the_globe_does_not_stretch_though_its_map_does(place):
    samples = known(lambda z, t: 0j, place=place, half_side=1500 * KM)
    frame = samples.frame
    centre = torch.view_as_complex(samples.domain.box.mean(0)).item()

    def rigid(z, t):
        """Turn about the axis through 90°E on the equator, at up to 20 m/s."""
        position = torch.view_as_real(torch.tensor(z + centre))
        lon, lat = np.radians(frame.locate(position))
        return 20 * (np.sin(lat) * -np.sin(lon) - 1j * np.cos(lon)) * frame.east(position).numpy()

    samples = replace(samples, mean=known(rigid, place=place).mean)
    result = exponents(samples, region=None)
    # The Earth is not quite a sphere, so that turn strains it by its flattening of 1/300.
    assert abs(result.forward).max() < 20 / 6.4e6 / 100
    assert result.forward.notnull().mean() > 0.5


def double_gyre(x, y, t):
    """Return `u`, `v` and their gradient in the flow of Shadden, Lekien and Marsden (2005)."""
    a = 0.25 * np.sin(2 * np.pi * t / 10)
    f = np.pi * (a * x**2 + (1 - 2 * a) * x)
    slope = 2 * a * x + 1 - 2 * a
    sin, cos = np.sin(np.pi * y), np.cos(np.pi * y)
    normal = -np.pi * slope * np.cos(f) * cos
    by_x = (2 * a * np.cos(f) - np.pi * slope**2 * np.sin(f)) * sin
    gradient = np.array([[normal, np.pi * np.sin(f) * sin], [by_x, -normal]])
    return 0.1 * np.pi * np.array(
        [-np.sin(f) * cos, np.cos(f) * sin * slope]
    ), 0.1 * np.pi * gradient


def test_the_double_gyre_matches_a_fine_integration():
    unit = 10 * KM  # of length. That of time is an hour.

    def formula(z, t):
        (u, v), _ = double_gyre(z.real / unit + 1, z.imag / unit + 0.5, t / HOUR)
        return (u + 1j * v) * unit / HOUR

    samples = known(formula, step=HOUR / 2)
    box = unit * torch.tensor([[-1.1, -0.6], [1.1, 0.6]], dtype=torch.float64)
    samples = replace(samples, domain=lda.Domain(samples.frame, box))
    result = exponents(samples, 10, unit * np.array([-0.97, 0.96, -0.47, 0.46]), spacing=0.4)

    def rates(t, state):
        position, stretching = np.split(state.reshape(6, -1), [2])
        velocity, gradient = double_gyre(*position, t)
        change = np.einsum("ijn,jkn->ikn", gradient, stretching.reshape(2, 2, -1))
        return np.append(velocity, change)

    x, y = np.meshgrid(result.x / unit + 1, result.y / unit + 0.5)
    start = np.concatenate([x.ravel(), y.ravel(), np.eye(2).ravel().repeat(x.size)])
    for name, end in ("forward", 22), ("backward", 2):
        state = solve_ivp(rates, (12, end), start, "DOP853", rtol=1e-9, atol=1e-9).y[:, -1]
        stretching = state.reshape(6, -1)[2:].T.reshape(-1, 2, 2)
        true = np.log(np.linalg.norm(stretching, 2, (1, 2))) / 10
        error = result[name].values.ravel() * HOUR - true
        assert np.sqrt(np.mean(error**2)) < 0.02 * true.std()


def test_water_that_strands_or_leaves_has_no_exponent():
    land = shapely.box(12 * KM, -30 * KM, 30 * KM, 30 * KM)
    result = exponents(known(lambda z, t: 0.25 + 0j, land=land), region=None).isel(y=5)
    reach = 0.25 * 6 * HOUR
    x = result.x.values
    is_clear = abs(x - (12 * KM - reach)) > 0.5 * KM
    assert (result.forward.notnull() == (x < 12 * KM - reach))[is_clear].all()
    assert (result.backward.notnull() == (-20 * KM + reach < x) & (x < 12 * KM)).all()
    assert (result.forward_afloat.isnull() == (x > 12 * KM)).all()
    assert abs(result.forward).max() < 1e-9  # The shore draws no ridge.


def test_the_default_leaves_room_on_both_sides_and_paths_beyond_the_record_are_noted():
    samples = known(lambda z, t: 0.01 + 0j, step=6 * HOUR)
    result = exponents(samples, hours=None, time=None)
    assert (result.hours, result.time.values) == (12, np.datetime64(NOON))
    assert "outside the record" not in result.notes
    assert "outside the record" in exponents(samples, time="2024-04-30").notes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hours": -6}, "`hours` must be a positive"),
        ({"hours": 1e6}, "at most 1000"),
        ({"spacing": "fine"}, "`spacing` must be a positive"),
        ({"spacing": 1e-3}, "too fine"),
    ],
)
def test_unusable_arguments_are_named(arguments, message):
    with pytest.raises(lda.InputError, match=message):
        exponents(known(lambda z, t: 0.1 + 0j), **arguments)
