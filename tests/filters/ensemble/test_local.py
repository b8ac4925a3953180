"""The LETKF and its parts, against direct computations."""

import math
from unittest.mock import patch

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torchlda as lda
from tests.filters.ensemble.problems import Ring
from tests.problems import seeded
from torchlda.filters.ensemble import sites as site_updates
from torchlda.filters.ensemble.localisation import Taper
from torchlda.filters.ensemble.roots import inverse_root
from torchlda.filters.ensemble.series import LARGEST_BOUND, Series

pytestmark = pytest.mark.usefixtures("float64")


def gaspari_cohn(z):
    """Equation (4.10) as printed."""
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    polynomial = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4
    outer = polynomial - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, inner, np.where(z < 2, outer, 0))


def by_hunt(members, predicted, values, precision):
    """The analysis of Hunt et al. (2007), a site at a time. `precision` is `[sites, values]`."""
    count = len(members)
    analysis = np.empty_like(members)
    Y = predicted - predicted.mean(0)
    gap = np.nan_to_num(values - predicted.mean(0))
    for site, weight in enumerate(precision * ~np.isnan(values)):
        P = np.linalg.inv((count - 1) * np.eye(count) + (Y * weight) @ Y.T)
        W = scipy.linalg.sqrtm((count - 1) * P).real + (P @ (Y * weight) @ gap)[:, None]
        mean = members[:, site].mean()
        analysis[:, site] = mean + (members[:, site] - mean) @ W
    return analysis


@pytest.mark.parametrize("members", [4, 7, 25])
@pytest.mark.parametrize("taper", ["gaspari-cohn", "cut-off"])
@pytest.mark.parametrize("memory", [None, 1.0, 2e4])
@pytest.mark.parametrize("moving", [False, True])
def test_each_site_takes_the_analysis_of_hunt(members, taper, memory, moving):
    rng = np.random.default_rng(0)
    flow = Ring(17)
    places = rng.uniform(-17, 34, (2, 11))
    H = torch.tensor(rng.normal(size=(17, 11)))
    places = places if moving else places[[0, 0]]
    values = np.where(rng.random((2, 11)) < 0.2, np.nan, rng.normal(size=(2, 11)))
    sensor = lda.Sensor(
        0.7, lambda x, *_: x.sin() @ H, places=None if moving else torch.tensor(places[0])
    )
    seen = lda.Measurements(
        [0.0], torch.tensor(values)[None], torch.tensor(places)[None, ..., None] if moving else None
    )
    letkf = lda.LETKF(flow, sensor, members, radius=2.3, taper=taper, memory=memory)
    start = letkf.init(2, generator=seeded())
    for found in (
        letkf(start, seen)[0].members,
        lda.run(letkf, seen, state=start, keep="members", generator=seeded()).members[1],
    ):
        for run, before in enumerate(start.members.unbind(1)):
            z = np.abs((np.arange(17)[:, None] - places[run] + 8.5) % 17 - 8.5) / 2.3
            weight = gaspari_cohn(z) if taper == "gaspari-cohn" else z <= 1
            expected = by_hunt(
                before.numpy(), (before.sin() @ H).numpy(), values[run], weight / 0.7**2
            )
            assert_allclose(found[:, run], expected, rtol=0, atol=1e-10)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.floats(0.05, 4),
    st.sampled_from([(5.0, 3.0), (5.0, math.inf), (math.inf,)]),
)
def test_the_search_finds_what_all_pairs_do(seed, radius, domain):
    generator = seeded(seed)
    taper = Taper(radius, "gaspari-cohn")
    domain = torch.tensor(domain, dtype=torch.float64)
    sites = 8 * torch.rand(9, 2, generator=generator).double() - 2
    places = 8 * torch.rand(3, 7, 2, generator=generator).double() - 2
    seen = torch.rand(3, 7, generator=generator) > 0.3
    weight, index = taper.search(sites, places, seen, domain)
    found = torch.zeros(3, 9, 7, dtype=torch.float64).scatter_add(-1, index, weight)
    assert_close(found, taper.between(sites, places, domain) * seen[:, None])


@pytest.mark.parametrize("size", [1, 6, 20])
@pytest.mark.parametrize("largest", [0.0, 1e-3, 1.0, 1e3, 1e8])
def test_the_inverse_root(size, largest):
    vectors = torch.linalg.qr(torch.randn(3, size, size)).Q
    values = largest * torch.linspace(1, 0, size) ** 4
    expected = vectors * (1 + values).rsqrt() @ vectors.mT
    found = inverse_root(vectors * values @ vectors.mT, largest)
    assert_close(found, expected, rtol=0, atol=1e-14 * (1 + largest))


@pytest.mark.parametrize(("members", "seen"), [(9, [0, 3]), (3, [0, 1, 2, 3, 4])])
def test_gradients_are_right_where_eigenvalues_repeat(members, seen):
    values = torch.randn(2, len(seen))
    start = torch.randn(members, 5, requires_grad=True)
    values[1] = torch.nan  # then every eigenvalue is the same

    def analysis(first, error, inflation):
        letkf = lda.LETKF(
            Ring(),
            lda.Sensor(error, seen),
            members,
            radius=0.8,
            inflation=inflation,
            relaxation=0.3,
        )
        end, diagnostics = letkf(lda.Ensemble(first), lda.Measurements([1.0, 2.0], values))
        return end.members, diagnostics.log_likelihood

    assert torch.autograd.gradcheck(
        analysis, (start, *(torch.tensor(x, requires_grad=True) for x in (0.5, 1.1)))
    )


def test_a_spectral_state_is_analysed_on_a_grid_and_fitted_back():
    flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(3))
    place = torch.tensor([[0.3, 6.0]])
    letkf = lda.LETKF(flow, lda.Velocities(0.5, place), 6, radius=0.8)
    start = letkf.init(generator=seeded())
    grid = flow.places
    found = letkf(start, lda.Measurements([0.0], torch.tensor([[9.0, 1.0]])))[0].members

    z = ((grid - place + math.pi) % math.tau - math.pi).norm(dim=-1).numpy() / 0.8
    fields = flow.velocity(start.members, grid).flatten(1).numpy()
    predicted = flow.velocity(start.members, place).flatten(1).numpy()
    precision = gaspari_cohn(z).repeat(2)[:, None] / 0.5**2
    analysis = by_hunt(fields, predicted, np.array([9.0, 1.0]), precision)
    unit_states = torch.view_as_complex(torch.eye(48).view(48, 24, 2))
    modes = flow.velocity(unit_states, grid).flatten(1).numpy()
    fitted = np.linalg.lstsq(modes.T, analysis.T)[0].T
    assert_allclose(torch.view_as_real(found).flatten(1), fitted, atol=1e-10)


BASES = {
    "shallow water": lambda: lda.BalancedBasis(2) + lda.GravityBasis(2) + lda.UniformBasis(),
    "rectangle": lambda: (
        lda.IncompressibleBasis((9, 1), (3.0, 5.0)) + lda.SweepBasis(1, (3.0, 5.0))
    ),
}


@pytest.mark.parametrize("basis", BASES.values(), ids=BASES)
def test_physical_space_is_the_velocity_and_loses_nothing(basis):
    basis = basis()
    flow = lda.LinearFlow(basis, lda.OrnsteinUhlenbeck(basis.modes, 1.0, 1.0))
    state = torch.randn(3, basis.modes) * 1j
    state = (state * ~basis.real) + torch.randn(3, basis.modes)
    values = flow.to_sites(state)[0].values
    assert_close(values.unflatten(-1, (2, -1)).sum(-1), flow.velocity(state, flow.places))
    assert_close(flow.from_sites([values]), torch.view_as_real(state).flatten(-2))


def test_a_tracers_own_fix_counts_from_any_distance():
    system = lda.Carried(lda.LinearFlow.uniform(1.0, 1.0), lda.Tracers(2), dt=0.1, spread=0.5)
    letkf = lda.LETKF(system, lda.Fixes(1e-3), 20, radius=0.1)
    start = letkf.init(generator=seeded())
    fix = system.start + 1
    end, _ = letkf(start, lda.Measurements([0.0], fix.view(1, 4)))
    assert_close(system.positions_of(end.mean), fix, atol=1e-4, rtol=0)


# The sites, the members, the radius and the batch. Each reaches another way to sum the series.
LAYOUTS = {
    "shared, observation space": (12, 6, 4.0, 2),
    "shared, one by one": (12, 3, 4.0, 2),
    "shared, across sites": (12, 3, 4.0, 9),
    "own, one by one": (12, 3, 1.2, 2),
    "own, across sites": (12, 3, 1.2, 9),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_analysis_is_right_for_any_error(layout, dtype):
    """The errors run from those that the shortest series serves to those that none does."""
    sites, members, radius, batch = layout
    start = torch.randn(members, batch, sites, generator=seeded()).to(dtype)
    values = torch.randn(1, batch, sites, generator=seeded(1)).to(dtype)
    distance = np.abs((np.arange(sites)[:, None] - np.arange(sites) + 6) % 12 - 6)
    before = start[:, 0].double().numpy()
    for error in [1e4, 30, 5, 2, 1.2, 0.8, 0.5, 0.1]:
        letkf = lda.LETKF(Ring(sites), lda.Sensor(error), members, radius=radius).to(dtype)
        found = letkf(lda.Ensemble(start), lda.Measurements([0.0], values))[0].members
        precision = gaspari_cohn(distance / radius) / error**2
        expected = by_hunt(before, before, values[0, 0].double().numpy(), precision)
        largest_trace = (precision @ before.var(0, ddof=1)).max()
        tolerance = 30 * torch.finfo(dtype).eps * (1 + largest_trace)
        assert_allclose(found[:, 0], expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("error", [100.0, 4.0])
def test_the_series_has_the_gradient_of_the_iteration(layout, error, monkeypatch):
    site_count, members, radius, batch = layout
    start = torch.randn(members, batch, site_count, generator=seeded(), requires_grad=True)
    seen = lda.Measurements([0.0], torch.randn(1, batch, site_count, generator=seeded(1)))
    error = torch.tensor(error, requires_grad=True)

    def gradients():
        letkf = lda.LETKF(Ring(site_count), lda.Sensor(error), members, radius=radius)
        analysis = letkf(lda.Ensemble(start), seen)[0].members
        return torch.autograd.grad(analysis.sin().sum(), [start, error])

    with patch.object(Series, "applied", autospec=True, side_effect=Series.applied) as applied:
        by_series = gradients()
    assert applied.called
    monkeypatch.setattr(site_updates, "TERMS_WORTH_THE_ITERATION", 0)
    assert_close(by_series, gradients(), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bound", [0.0, 1e-3, 0.3, 2.0, LARGEST_BOUND])
def test_a_series_is_right_up_to_its_bound(dtype, bound):
    series = Series.shortest(bound, dtype, most_terms=100)
    assert series.bound >= bound
    eigenvalues = np.linspace(0, series.bound, 500)
    f, g = (np.polynomial.Chebyshev(each, [0, series.bound]) for each in series.coefficients)
    tolerance = 4 * torch.finfo(dtype).eps + len(series) * 1e-15  # the fit is made in float64
    assert_allclose(f(eigenvalues), 1 / (1 + eigenvalues), rtol=0, atol=tolerance)
    root = 1 + eigenvalues * g(eigenvalues)
    assert_allclose(root, (1 + eigenvalues) ** -0.5, rtol=0, atol=tolerance * (1 + bound))
