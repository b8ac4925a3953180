"""Arrivals along a straight shore, whose chances and times have closed forms."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.stats import norm

import torchlda as lda
from tests.products.answers.made_up import START, gaussian, straight
from torchlda.geo.earth import EARTH
from torchlda.products.drift.answers.members import PlanePaths
from torchlda.products.drift.answers.sea import Sea
from torchlda.products.drift.answers.shore import arrivals_by_stretch


@pytest.mark.parametrize("hours", [10, -10])
def test_chances_and_times(hours):
    """Half the paths come ashore, at a normal x, and after a time that is uniform in 5 to 10 h."""
    random = np.random.default_rng(0)
    count = 4000
    progress = random.uniform(0.5, 1.5, (count, 1))  # at which each meets the shore
    ends = np.c_[random.normal(0, 1e3, count), np.full(count, 2e3)] / progress
    paths = PlanePaths.of(straight(ends, hours=hours, steps=50, shore=2e3))
    shore = arrivals_by_stretch(paths, 1)

    west, east = shore.x - 500 * shore.length_km, shore.x + 500 * shore.length_km
    expected = 0.5 * (norm.cdf(east / 1e3) - norm.cdf(west / 1e3))
    assert (abs(shore.chance - expected) < 4 * np.sqrt(expected / count) + 1 / count).all()
    assert shore.members.sum() == (progress <= 1).sum()
    assert shore.chance.is_monotonic_decreasing
    likeliest = shore.iloc[0]
    step = hours / 50  # An arrival is seen at the end of its step.
    assert likeliest.earliest_hours == pytest.approx(0.5 * hours + step)
    assert likeliest.median_hours == pytest.approx(0.75 * hours + step / 2, abs=0.4)
    assert likeliest.median_time == START + pd.Timedelta(hours=likeliest.median_hours).round("ms")


def test_stretches_have_their_true_length_across_the_date_line():
    paths = straight(gaussian(60, middle=(0, 4e3)), (180, 60), shore=2e3).isel(time=[-1])
    shore = lda.DriftAnswers(paths, stretch=0.7).shore
    lengths = [EARTH.geometry_length(line) / 1e3 for line in shore.geometry]
    assert lengths == pytest.approx(shore.length_km.tolist(), rel=1e-3)
    assert 0.6 < min(lengths) <= max(lengths) <= 0.7
    assert sorted(len(line.geoms) for line in shore.geometry)[-2:] == [1, 2]
    assert shore.earliest_time.unique().tolist() == [START + pd.Timedelta(hours=1)]


@pytest.mark.parametrize("stretch", [0, -1, np.nan, np.inf, "5"])
def test_a_stretch_must_be_a_length(stretch):
    with pytest.raises(lda.InputError, match="`stretch` must be a length"):
        lda.DriftAnswers(straight(gaussian(10)), stretch=stretch)


def test_a_spit_that_is_a_few_centimetres_wide_gives_valid_land():
    # These very digits make GEOS 3.14 cross the edges of a buffer that has mitred corners.
    root = [(5159.088929072597, 543947.924217368), (5159.163560559087, 543947.9244830806)]
    spit = [root[0], (5172.807900613068, 543977.0), root[1]]
    shore = [(5185.0, 543948.0164693244), (5125.0, 543917.0), (5125.0, 543947.8028495392)]
    sea = Sea.around(np.array([[5100.0, 543990.0]]), shapely.Polygon(spit + shore))
    assert sea.inland.is_valid
    assert sea.is_land(np.array([[5135.0, 543940.0], [5135.0, 543950.0]])).tolist() == [True, False]
