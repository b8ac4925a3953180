"""Fitted analyses of a made-up sea, whose modes are not those of the prior, against its truth."""

import numpy as np
import pandas as pd
import pytest

import torchlda as lda
from tests.problems import seeded
from torchlda.products.synthetic import SyntheticSea

SECTIONS = 150
QUICK = lda.MapSettings(vary=False, fit_iterations=100, most_neighbours=160)
ALONG = np.linspace(-10e3, 10e3, 9)  # metres from the middle of a section


@pytest.fixture(scope="module")
def twins():
    """Three seas hold some 200 independent errors, so a coverage has a standard error of 0.02.

    They have the same statistics, so the prior that is fitted to the first serves them all.
    """
    seas = [SyntheticSea.make(30, 36, seed=seed) for seed in range(3)]
    first, *others = (lda.read_tracks(sea.fixes) for sea in seas)
    fitted = lda.assimilate(first, settings=QUICK)
    given = [lda.assimilate(tracks, prior=fitted.prior, settings=QUICK) for tracks in others]
    return list(zip(seas, [fitted, *given], strict=True))


def sections(sea):
    """Points along straight sections that lie near the drifters, and the normal of each section."""
    random = np.random.default_rng(0)
    near = sea.fixes.sample(SECTIONS, random_state=0)
    middle = sea.plane.project(near.lon.values, near.lat.values) + random.normal(
        0, 5e3, (SECTIONS, 2)
    )
    angle = random.uniform(0, np.pi, SECTIONS)
    places = middle[:, None] + ALONG[:, None] * np.c_[np.cos(angle), np.sin(angle)][:, None]
    lon, lat = sea.plane.locate(*places.reshape(-1, 2).T)
    points = pd.DataFrame({"lon": lon, "lat": lat, "time": near.time.values.repeat(len(ALONG))})
    return points, np.c_[-np.sin(angle), np.cos(angle)]


def transport(velocity, normal):
    by_section = velocity.reshape(*velocity.shape[:-2], SECTIONS, len(ALONG), 2)
    return np.trapezoid((by_section * normal[:, None]).sum(-1), ALONG)


def is_held(samples, truth):
    low, high = np.quantile(samples, [0.05, 0.95], axis=0)
    return (low < truth) & (truth < high)


def test_intervals_from_samples_hold_the_true_transport_and_vorticity(twins):
    transports, vorticities = [], []
    for sea, analysis in twins:
        fields = analysis.sample(160, generator=seeded())
        points, normal = sections(sea)
        velocity = fields(points.lon, points.lat, points.time)
        transports.append(
            is_held(transport(velocity, normal), transport(sea.velocity(points), normal))
        )
        middles = points[len(ALONG) // 2 :: len(ALONG)]
        vorticities.append(
            is_held(
                fields(middles.lon, middles.lat, middles.time, "vorticity"), sea.vorticity(middles)
            )
        )
    assert 0.85 <= np.mean(transports) <= 0.95
    assert 0.85 <= np.mean(vorticities) <= 0.95


def test_the_vorticitys_error_falls_by_half_among_the_drifters(twins):
    for sea, analysis in twins:
        fixes = sea.fixes[::10]
        among = analysis.at(fixes.lon, fixes.lat, fixes.time, "vorticity").vorticity_std
        far = analysis.at(fixes.lon + 10, fixes.lat, fixes.time, "vorticity").vorticity_std
        assert among.median() < 0.5 * far.median()


def test_slip_is_not_taken_for_tiny_eddies(twins):
    """The sea has no wave under 17 km, which is an eddy length of about 4 km."""
    _, analysis = twins[0]
    assert min(float(part.length) for part in analysis.prior.current) > 3e3
