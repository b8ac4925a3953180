"""The statistics of tracks, against motions whose statistics are known."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from scipy.signal import lfilter

import torchlda as lda
from tests.oceans import FRAME, HOUR, KM, PRIOR
from tests.products.diagnostics.known_flows import known
from torchlda.flows.fields import select_members
from torchlda.geo.earth import EARTH
from torchlda.products.diagnostics.paths.tracks.fixes import as_pairs
from torchlda.products.diagnostics.paths.tracks.report import TrackChoices, track_statistics
from torchlda.products.diagnostics.paths.tracks.simulation import DrifterModel

NO_SLIP = lda.Slip(variance=0.0, memory=HOUR, noise=0.0, fix=0.0)


def flow(formula=lambda z, t: 0j, errors=None, **arguments):
    """Return known samples that can also be asked for one draw at each probe."""
    samples = known(formula, errors or [lambda z, t: 0j] * 10, **arguments)

    def draws(probes, member=None):
        return torch.stack([select_members(each, member) for each in samples.errors(probes)])

    return replace(samples, errors=draws)


def legs_of(paths, times=None, wind=None):
    """Return the velocities of `paths` `[drifters, fixes]`, which are `x + iy` with NaN in gaps."""
    times = HOUR * np.arange(paths.shape[-1]) if times is None else times
    duration = np.broadcast_to(np.diff(times), np.diff(paths).shape)
    is_leg = np.isfinite(np.diff(paths))
    middle = (paths[:, 1:] + paths[:, :-1]) / 2
    velocity = as_pairs((np.diff(paths) / duration)[is_leg])
    return lda.PointObservations(
        lda.Probes(as_pairs(middle[is_leg]), (times[..., 1:] - duration / 2)[is_leg]),
        velocity,
        error=0 * velocity,
        platform=is_leg.nonzero()[0],
        duration=duration[is_leg],
        wind=None if wind is None else as_pairs(np.broadcast_to(wind, is_leg.shape)[is_leg]),
        frame=FRAME,
    )


def statistics(legs, samples=None, model=None, **choices):
    model = model or DrifterModel(NO_SLIP)
    return track_statistics(samples or flow(), legs, model, TrackChoices(**choices), seed=0)


def normal(random, *shape):
    return random.standard_normal(shape) + 1j * random.standard_normal(shape)


def remembering(random, drifters, steps, memory):
    """Return velocities of unit variance, whose correlation falls by e in `memory` steps."""
    kept = np.exp(-1 / memory)
    noise = np.sqrt(1 - kept**2) * normal(random, drifters, steps)
    return lfilter([1], [1, -kept], noise, zi=kept * normal(random, drifters, 1))[0]


def paths_of(velocity, spacing=100 * KM):
    start = spacing * np.arange(len(velocity))[:, None]
    return start + np.pad(HOUR * velocity.cumsum(-1), [(0, 0), (1, 0)])


@pytest.mark.parametrize(
    ("lon", "lat", "jitter"), [(180, 45, 0), (10, -45, 0), (0, 89.995, 0), (10, 45, 0.3)]
)
def test_an_inertial_circle_has_its_energy_at_the_inertial_frequency(lon, lat, jitter):
    frequency = 2 * 7.2921e-5 * np.sin(np.radians(lat))
    hours = np.arange(130) + np.random.default_rng(0).uniform(-jitter, jitter, 130)
    bearing = np.degrees(frequency * HOUR * hours)  # which is clockwise from north
    lons, lats, _ = EARTH.fwd(*np.broadcast_arrays(lon, lat, bearing, 0.2 / abs(frequency)))
    time = FRAME.epoch + pd.to_timedelta(hours, "h")
    legs = lda.read_tracks(pd.DataFrame({"time": time, "lon": lons, "lat": lats})).to_points()
    samples = flow()
    samples = replace(samples, domain=lda.Domain(legs.frame, samples.domain.box))
    result = statistics(legs, samples, hours=64)

    width = float(result.frequency[0])
    assert result.inertial_frequency == pytest.approx(frequency * 86400 / (2 * np.pi), rel=1e-3)
    own, other = result.spectrum if lat > 0 else result.spectrum[::-1]
    assert own.idxmax() == pytest.approx(abs(result.inertial_frequency), abs=width / 2)
    # A velocity is a chord of the circle, which is a little shorter than the arc.
    speed = 0.2 * np.sinc(frequency * HOUR / (2 * np.pi))
    assert own.sum() * width == pytest.approx(speed**2, rel=0.01)
    assert other.sum() < 1e-3 * own.sum()
    assert "dispersion" not in result
    assert "No two drifters" in result.notes


def test_a_random_walk_has_a_flat_spectrum_and_its_diffusivities_despite_gaps_and_a_mean_flow():
    random = np.random.default_rng(0)
    along, across = 400.0, 100.0  # m²/s
    x, y = random.standard_normal((2, 60, 320))
    velocity = (np.sqrt(along) * x + 1j * np.sqrt(across) * y) * np.sqrt(2 / HOUR) * np.exp(0.5j)
    paths = paths_of(velocity + 0.5)
    paths[random.random(paths.shape) < 0.02] = np.nan
    result = statistics(legs_of(paths), hours=16)

    at_lag = result.sel(lag=3)
    assert (abs(at_lag.diffusivity - [250, along, across]) < 3 * at_lag.diffusivity_std).all()
    assert (at_lag.diffusivity_std < 0.1 * at_lag.diffusivity).all()
    # Taking out each stretch's mean lowers the first frequency.
    white = result.isel(frequency=slice(1, None))
    assert (abs(white.spectrum - 2 * (along + across) / 86400) < 4 * white.spectrum_std).all()


def test_a_velocity_with_a_memory_gives_taylors_diffusivity():
    velocity = 0.1 * remembering(np.random.default_rng(0), 60, 640, memory=6)
    result = statistics(legs_of(paths_of(velocity))).sel(axis="mean", lag=slice(1, 32))
    true = 0.1**2 * 6 * HOUR * (1 - np.exp(-result.lag / 6))
    assert (abs(result.diffusivity - true) < 3 * result.diffusivity_std).all()
    assert (result.diffusivity_std < 0.07 * true).all()
    assert "still grows" not in result.notes
    assert "still grows" in statistics(legs_of(paths_of(velocity[:8, :64])), hours=8).notes


def test_drifters_that_move_together_are_worth_no_more_than_one():
    velocity = 0.1 * remembering(np.random.default_rng(0), 1, 512, memory=3)
    one = statistics(legs_of(paths_of(velocity)))
    many = statistics(legs_of(paths_of(velocity.repeat(20, 0), spacing=KM)))
    for name in "spectrum_std", "diffusivity_high":
        assert np.allclose(many[name].dropna(many[name].dims[-1]), one[name], rtol=1e-6)


def test_one_launch_gives_errors_to_the_dispersion_alone():
    velocity = 0.1 * remembering(np.random.default_rng(0), 8, 16, memory=3)
    paths = paths_of(velocity, 0) + 100 * KM * (np.arange(8) // 2)[:, None]
    result = statistics(legs_of(paths), separation=0.001).isel(lag=-1)
    squares = abs(paths[::2, -1] - paths[1::2, -1]) ** 2
    assert result.dispersion_std == pytest.approx(squares.std(ddof=1) / 2)
    assert "compares places" in result.notes
    assert result.spectrum_std.isnull().all()


def test_drifters_that_differ_for_good_are_worth_no_more_than_their_number():
    speeds = np.array([0.1, 0.2, 0.3, 0.4])
    velocity = speeds[:, None] * np.exp(2j * np.pi * np.arange(256) / 8)
    peak = statistics(legs_of(paths_of(velocity))).sel(rotation="anticlockwise", frequency=3)
    energy = speeds**2
    assert peak.spectrum_std / peak.spectrum == pytest.approx(
        energy.std(ddof=1) / 2 / energy.mean()
    )


def test_pairs_part_exponentially_in_a_strain_and_so_do_the_simulated_ones():
    rate = 0.1 / HOUR
    # Each pair starts on the stretching axis, 100 m apart, at a time of its own.
    start = (np.array([-50, 50]) + 3j * KM * np.arange(1, 5)[:, None]).reshape(-1, 1)
    growth = np.exp(rate * HOUR * np.arange(17))
    times = HOUR * (np.arange(17) + 20 * np.arange(4).repeat(2)[:, None])
    legs = legs_of(start.real * growth + 1j * start.imag / growth, times)
    result = statistics(legs, flow(lambda z, t: rate * z.conj()), separation=0.101, simulated=16)
    assert (result.pairs == 4).all()
    assert np.allclose(result.dispersion, (100 * growth) ** 2)
    assert np.allclose(result.dispersion_matched, result.dispersion)
    assert np.allclose(result.dispersion_simulated, result.dispersion, rtol=0.02)
    assert "conditioned on these same tracks" in result.notes


def test_simulated_drifters_have_the_priors_slip_and_it_is_not_explained():
    slip = lda.Slip(variance=0.05**2, memory=4 * HOUR, noise=0.03**2, fix=100.0**2)
    still = legs_of(paths_of(np.zeros((2, 17)), 10 * KM)[:, :17], HOUR * np.arange(17))
    many = [replace(still, platform=still.platform + 2 * n) for n in range(24)]
    legs = lda.PointObservations._collated(
        [
            replace(each, probes=replace(each.probes, time=each.probes.time + 20 * HOUR * n))
            for n, each in enumerate(many)
        ]
    )
    result = statistics(legs, model=DrifterModel(slip), simulated=96)

    def displacement_variance(steps):
        lags = abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
        of_slip = 0.05**2 * np.exp(-lags / 4).sum() + 0.03**2 * steps
        return of_slip * HOUR**2 + 2 * 100.0**2

    def is_close(name, true, **where):
        own = result.sel(where)
        return abs(own[name] - true) < 3 * own[f"{name}_std"] / np.sqrt(result.simulated_samples)

    growth = (displacement_variance(3) - displacement_variance(1)) / (2 * HOUR)
    assert is_close("diffusivity_simulated", growth / 2, axis="mean", lag=2)
    assert is_close("dispersion_simulated", (10 * KM) ** 2 + 4 * displacement_variance(16), lag=16)
    assert not result.spectrum_simulated_explained.any()


@pytest.mark.parametrize("in_samples", [0, 0.01])
def test_simulated_drifters_feel_the_wind_once_at_the_real_ones_uneven_times(in_samples):
    frequency = 2 * np.pi / (8 * HOUR)
    times = HOUR * (np.arange(35) + np.random.default_rng(0).uniform(-0.2, 0.2, 35))
    wind = 10 * np.exp(1j * frequency * (times[1:] + times[:-1]) / 2)
    paths = np.append(0, np.cumsum(0.03 * wind * np.diff(times)))[None]
    samples = flow(lambda z, t: in_samples * 10 * np.exp(1j * frequency * t))
    model = DrifterModel(replace(NO_SLIP, windage=[0.03, 0.0]), in_samples)
    result = statistics(legs_of(paths, times, wind), samples, model, hours=32, simulated=2)
    peak = float(result.spectrum.max())
    assert np.allclose(result.spectrum_simulated, result.spectrum, atol=1e-3 * peak)
    assert result.spectrum_std.isnull().all()
    assert "too few separate times" in result.notes


def test_the_explained_share_is_told_apart_by_frequency():
    def tide(z, t):
        return 0.1 * np.exp(-2j * np.pi * t / (8 * HOUR))

    samples = flow(errors=[tide] * 10)
    model = DrifterModel(replace(NO_SLIP, noise=1e-6))
    result = statistics(legs_of(np.zeros((1, 17), complex)), samples, model, simulated=2)
    explained = result.spectrum_simulated_explained.sel(frequency=3)
    assert np.allclose(explained, [0.75, 0], atol=0.01)


def test_a_simulated_pair_keeps_the_real_gap_and_ends_where_it_strands():
    paths = np.array([[0], [100j]]) + np.zeros(17)
    paths[0, 4] = np.nan
    samples = flow(lambda z, t: KM / HOUR + 0j, land=shapely.box(10.5 * KM, -KM, 20 * KM, KM))
    result = statistics(legs_of(paths), samples, hours=16, simulated=4)
    is_known = (result.lag != 4) & (result.lag <= 10)
    assert (result.dispersion_simulated.notnull() == is_known).all()
    assert np.allclose(result.dispersion_simulated[is_known], 100**2)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"hours": 100}, "`hours` must be from 4 to 20"),
        ({"separation": 0}, "`separation` must be a positive"),
        ({"simulated": -1}, "simulated must be a whole number"),
        ({"period": ("2030-01-01", None)}, "No track lies"),
        ({"period": (None, "2024-05-01 02:00")}, "has 2 steps of 1 h"),
        ({"region": (KM, 2 * KM, KM, 2 * KM)}, "No track lies"),
    ],
)
def test_unusable_arguments_are_named(choices, message):
    with pytest.raises(lda.InputError, match=message):
        statistics(legs_of(paths_of(np.full((2, 20), 0.1 + 0j))), **choices)


def test_moorings_are_not_tracks():
    legs = legs_of(paths_of(np.full((2, 20), 0.1 + 0j)))
    with pytest.raises(lda.InputError, match="has no drifters"):
        statistics(replace(legs, duration=0 * legs.duration))
    in_one_place = replace(legs.probes, position=0 * legs.probes.position)
    with pytest.raises(lda.InputError, match="without a gap has 1 steps"):
        statistics(replace(legs, probes=in_one_place))


def test_an_analysis_gives_all_three_and_they_are_stored(tmp_path):
    velocity = 0.2 + 0.05 * remembering(np.random.default_rng(0), 3, 6, memory=6)
    analysis = lda.assimilate(legs_of(paths_of(velocity, 1j * KM)), prior=PRIOR)
    diagnostics = lda.CurrentDiagnostics(analysis, samples=20)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tracks = diagnostics.track_statistics()
        stirring = diagnostics.lyapunov(hours=1)
        fates = diagnostics.connectivity({"start": (0, KM, 0, KM)}, hours=2)
    assert tracks.dispersion_simulated[0] == pytest.approx(float(tracks.dispersion_matched[0]))
    assert 0 < stirring.forward_explained.mean() < fates.occupancy_explained.mean() < 1
    for result in tracks, stirring, fates:
        result.to_netcdf(tmp_path / "result.nc")
