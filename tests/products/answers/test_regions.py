"""The regions and the probability map, against clouds whose densities are known."""

import math

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy.stats import norm

import torchlda as lda
from drift_regions import CLOUDS, SHARES, disc_area, trials
from tests.products.answers.made_up import (
    START,
    gaussian,
    last_region,
    share_within,
    straight,
    to_degrees,
)
from torchlda.geo.shapes import longitude_range
from torchlda.stored.trajectories import as_trajectories, land_of, with_land

# The date line runs through the second cloud, and a pole lies within each of the last two.
CENTRES = [(-68.5, 48.5), (179.97, -40), (10, 89.975), (-135, -90)]


def tolerance(share, members):
    """Return three standard deviations of the share that one ensemble's region holds."""
    return 3 * math.sqrt(share * (1 - share) / (members + 2))


@pytest.mark.parametrize("cloud", CLOUDS)
@pytest.mark.parametrize(("members", "ensembles"), [(10, 25), (200, 5), (1500, 1)])
def test_regions_hold_their_share_of_fresh_members(cloud, members, ensembles):
    held, areas = trials(CLOUDS[cloud], members, ensembles)
    for share, shares in zip(SHARES, held.T, strict=True):
        # A rank among so many members cannot be finer than this.
        step = 0.5 / (members + 1)
        assert abs(shares.mean() - share) < step + tolerance(share, members) / ensembles**0.5
    if members > 1000:  # An ellipse would be over 3 times too large for the lobes and the banana.
        assert areas.max() < {"Gaussian": 1.15, "two lobes": 1.3, "banana": 2}[cloud]


def test_two_lobes_give_two_parts_and_a_ring_gives_a_hole():
    random = np.random.default_rng(0)
    lobes = last_region(lda.DriftAnswers(straight(CLOUDS["two lobes"].draw(random, 200))))
    assert (lobes.parts, lobes.geometry.contains(shapely.Point(6e3, 2.5e3))) == (2, False)
    ring = random.normal(5e3, 600, 400) * np.exp(2j * np.pi * random.random(400))
    (polygon,) = last_region(lda.DriftAnswers(straight(np.c_[ring.real, ring.imag]))).geometry.geoms
    assert shapely.Polygon(polygon.interiors[0]).contains(shapely.Point(0, 0))


@pytest.mark.parametrize("centre", CENTRES)
def test_regions_are_the_same_anywhere_on_earth(centre):
    middle = (0, 2.5e3) if centre[1] > 89 else (1e3, 0) if centre[1] < -89 else (3e3, 2e3)
    answers = lda.DriftAnswers(straight(gaussian(500, middle=middle), centre))
    fresh = to_degrees(centre, gaussian(4000, 1, middle))
    for share in SHARES:
        region = last_region(answers, share)
        area = region.geometry
        assert area.is_valid
        assert shapely.box(-180, -90, 180, 90).covers(area)
        assert all(polygon.exterior.is_ccw for polygon in area.geoms)
        assert share_within(area, fresh) == pytest.approx(share, abs=tolerance(share, 500))
        assert region.area_km2 == pytest.approx(disc_area(share), rel=0.2)
    west, east = longitude_range(area)
    if abs(centre[1]) > 89:
        assert (west, east, abs(np.array(area.bounds)[[1, 3]]).max()) == (-180, 180, 90)
    else:
        assert (east - west) % 360 < 0.1
    assert (region.parts, len(area.geoms)) == (1, 2 if centre == CENTRES[1] else 1)

    chance = answers.probability.isel(start=0, time=-1)
    places = xr.broadcast(chance, (chance.lon + 180) % 360 - 180, chance.lat)[1:]
    is_inside = shapely.intersects_xy(area, *(each.values for each in places))
    assert chance.values[is_inside].sum() == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("lat", [-60, 0])
def test_paths_all_round_the_earth(lat):
    random = np.random.default_rng(0)
    ends = np.c_[random.normal(0, 80, 4400) % 360 - 180, random.normal(lat, 2, 4400)]
    lon, lat = ends[:400].T[:, None, :, None]
    paths = as_trajectories(pd.DatetimeIndex([START]), lon, lat, None)
    area = last_region(
        lda.DriftAnswers(with_land(paths, shapely.box(-180, -90, 180, -75)))
    ).geometry
    assert area.is_valid
    assert share_within(area, ends[400:]) == pytest.approx(0.9, abs=tolerance(0.9, 400))


def test_the_map_matches_the_normal_distribution():
    ends = gaussian(3000, middle=(0, 0)) @ np.array([[1, 0.8], [0, 0.6]]) + 3e3
    chance = lda.DriftAnswers(straight(ends)).probability.isel(start=0)
    assert chance.sum(["x", "y"]).values == pytest.approx(1, abs=2e-3)
    # At first, all is in the cell of the start, or in the four that meet there.
    assert chance[0].where((abs(chance.x) < 100) & (abs(chance.y) < 100)).sum() > 0.999
    for axis, other in "xy", "yx":
        edges = chance[axis] + float(chance[axis].diff(axis)[0]) / 2
        below = chance[-1].sum(other).cumsum()
        assert abs(below - norm.cdf(edges, 3e3, 1e3)).max() < 1.63 / 3000**0.5  # Kolmogorov's 99 %
    covariance = (chance[-1] * (chance.x - 3e3) * (chance.y - 3e3)).sum()
    assert covariance == pytest.approx(0.8e6, rel=0.15)


@pytest.mark.parametrize("centre", [None, CENTRES[1], (30, 85)])
@pytest.mark.parametrize("shore", [2e3, 1], ids=["half stranded", "all stranded"])
def test_regions_keep_off_the_land_and_hold_paths_that_strand(centre, shore):
    middle = (0, 2e3) if shore > 1 else (0, 1e4)
    scale = np.array([1 if shore > 1 else 1e4, 1])
    paths, fresh = (
        straight(scale * gaussian(count, count, middle), centre, shore=shore).isel(time=[-1])
        for count in (400, 4000)
    )
    answers = lda.DriftAnswers(paths)
    ends = np.c_[*(fresh[name] for name in (("lon", "lat") if centre else "xy"))]
    inland = land_of(straight(ends[:1], centre, shore=shore + 2))
    for share in SHARES:
        area = last_region(answers, share).geometry
        assert share_within(area, ends) == pytest.approx(share, abs=tolerance(share, 400))
        assert not area.intersects(inland)
    if centre is None:
        chance = answers.probability
        half_cell = float(chance.y.diff("y")[0]) / 2
        assert chance.where(chance.y > shore + 1 + half_cell).sum() == 0
        assert chance.sum() == pytest.approx(1, abs=2e-3)


def test_nothing_spills_into_water_that_no_path_can_reach():
    paths = straight(gaussian(100), shore=2e3)
    dyke = shapely.box(-4e4, 2e3, 4e4, 2.02e3)
    answers = lda.DriftAnswers(with_land(paths, dyke))
    assert last_region(answers).geometry.bounds[3] < 2.002e3
    assert answers.probability.where(answers.probability.y > 2.1e3).sum() == 0


@pytest.mark.parametrize("together", [20, 12])
def test_members_at_one_point_are_in_both_regions(together):
    ends = gaussian(20)
    ends[:together] = ends[0]
    regions = lda.DriftAnswers(straight(ends)).regions
    assert shapely.contains_xy(regions.geometry, *np.repeat([[0, 0], ends[0]], 2, 0).T).all()


def test_each_start_has_its_own_answers():
    near, far = (straight(gaussian(50), (lon, 0)) for lon in (0, 1))
    far = far.assign(start=far.start + 1).assign_coords(trajectory=far.trajectory + 50)
    both = xr.concat([near, far], "trajectory", data_vars="minimal")
    answers = lda.DriftAnswers(both)
    first, second = (last_region(answers, start=start).geometry for start in (0, 1))
    assert second.centroid.x - first.centroid.x == pytest.approx(1, abs=1e-5)
    chance = answers.probability.isel(time=-1)
    assert chance.where(chance.lon > 0.5).sum(["lon", "lat"]).values == pytest.approx(
        [0, 1], abs=0.01
    )


def test_only_released_paths_count():
    paths = straight(gaussian(30), steps=3)
    is_released = paths.trajectory < xr.DataArray([0, 5, 20, 30], dims="time")
    answers = lda.DriftAnswers(paths.assign(paths[["x", "y"]].where(is_released)))
    assert answers.regions.time.unique().tolist() == paths.time.to_index()[2:].tolist()
    assert answers.probability.sum(["x", "y"]).values[0] == pytest.approx([0, 1, 1, 1], abs=2e-3)


def test_one_member_gives_a_map_and_an_arrival_but_no_region():
    with pytest.warns(lda.InputWarning, match="at least 9 paths"):
        answers = lda.DriftAnswers(straight(np.array([[0, 4e3]]), steps=4, shore=2e3))
    assert answers.regions.empty
    assert answers.probability.max(["x", "y"]).values.tolist() == [[1] * 5]
    assert answers.shore[["chance", "earliest_hours"]].values.tolist() == [[1, 0.5]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda paths: paths.lon, "not a DataArray"),
        (lambda paths: paths.isel(time=0), r"no lon on \(trajectory, time\)"),
        (lambda paths: paths.isel(trajectory=[]), "empty"),
        (lambda paths: paths.drop_vars("land"), "shore is missing"),
        (lambda paths: paths.assign(lat=paths.lat + 90), "beyond 90"),
        (lambda paths: paths.assign(lat=paths.lat * np.nan), "no position"),
        (lambda paths: paths.assign_coords(time=[0, 1]), "not dates"),
        (lambda paths: paths.assign_attrs(torchlda_format_version=99), "newer torchlda"),
    ],
)
def test_what_is_not_a_drift_is_refused(change, message):
    with pytest.raises(lda.InputError, match=message):
        lda.DriftAnswers(change(straight(gaussian(10), CENTRES[0], shore=2e3)))
