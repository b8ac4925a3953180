"""Connectivity against flows in which the fate of all the water is known."""

import json

import numpy as np
import pytest
import shapely

import torchlda as lda
from tests.oceans import HOUR, KM
from tests.products.diagnostics.known_flows import known
from torchlda.products.diagnostics.paths.connectivity import connectivity

START = "2024-05-01"
KM_PER_HOUR = KM / HOUR
SEEDING = 0.02  # 256 evenly spread particles measure a share of an area to about this.


def box(*kilometres):
    return tuple(KM * each for each in kilometres)


def fates(samples, regions, hours=12, targets=None):
    return connectivity(samples, regions, START, hours, targets, None).squeeze("time")


def test_a_uniform_current_carries_half_of_a_box_through_another():
    regions = {"west": box(-10, -6, -2, 2), "east": box(-2, 0, 0, 5)}
    result = fates(known(lambda z, t: KM_PER_HOUR + 0j, step=4 * HOUR), regions)
    onward = result.sel(source="west", target="east")
    lag = result.lag.values
    reached = np.clip((lag - 4) / 4, 0, 1) / 2
    passed = np.clip((lag - 6) / 4, 0, 1) / 2
    assert np.allclose(onward.probability, reached, atol=SEEDING)
    assert np.allclose(onward.occupancy, reached - passed, atol=SEEDING)
    assert onward.travel_time == pytest.approx(6, abs=0.1)

    back = result.sel(source="east", target="west")
    assert not back.probability.any()
    assert np.isnan(back.travel_time)
    own = result.sel(source="west", target="west")
    assert np.allclose(own.probability, 1)
    assert np.allclose(own.occupancy, np.clip(1 - lag / 4, 0, 1), atol=SEEDING)


def test_the_chance_comes_from_the_samples_and_not_from_their_mean():
    errors = [lambda z, t, speed=speed: speed * KM_PER_HOUR + 0j for speed in (0.1, 1, 2)]
    gate = {"gate": box(6, 6.001, -5, 5)}  # It is far thinner than a step is long.
    result = fates(
        known(lambda z, t: 0j, errors, step=4 * HOUR), {"middle": box(-1, 1, -1, 1)}, 8, gate
    )
    result = result.squeeze().isel(lag=-1)
    # Two of the six samples run east fast enough, and they take 6 and 3 hours.
    assert result.probability == pytest.approx(2 / 6)
    assert (result.probability_low, result.probability_high) == pytest.approx((0, 1))
    assert result.probability_explained == pytest.approx(0.75, abs=1e-4)
    assert result.travel_time == pytest.approx(4.5, abs=1 / 6)
    assert result.travel_time_std == pytest.approx(1.5, abs=1 / 6)


def test_water_strands_on_a_beach_and_does_not_pass_the_island():
    island = shapely.box(5 * KM, 0, 8 * KM, 10 * KM)
    samples = known(lambda z, t: 2 * KM_PER_HOUR + 0j, land=island, step=4 * HOUR)
    targets = {"beach": box(5, 6, 0, 10), "beyond": box(10, 12, -10, 10)}
    result = fates(samples, {"bay": box(-2, 2, -2, 6)}, targets=targets).squeeze().isel(lag=-1)
    assert np.allclose(result.probability, [3 / 4, 1 / 4], atol=2 * SEEDING)
    assert result.stranded == pytest.approx(3 / 4, abs=2 * SEEDING)
    assert result.stranded + result.gone == pytest.approx(1)
    assert not result.occupancy.any()


def test_an_eddy_turns_water_across_the_date_line_into_a_region_from_a_file(tmp_path):
    path = tmp_path / "north.geojson"
    ring = [[180, -39.99], [-179.9, -39.99], [-179.9, -39.85], [180, -39.85], [180, -39.99]]
    path.write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    samples = known(lambda z, t: -2j * np.pi / (24 * HOUR) * z, place=(180.0, -40.0))
    west = [(179.9, -40.002), (179.95, -40.002), (179.95, -39.998), (179.9, -39.998)]
    result = fates(samples, {"west": west}, targets={"north": path}).squeeze()
    assert result.probability[-1] == pytest.approx(1)
    assert result.travel_time == pytest.approx(24 / 4, abs=1 / 4)


def test_water_is_counted_by_its_true_area():
    samples = known(lambda z, t: 0j, place=(0.0, 60.0), half_side=3000 * KM)
    result = fates(samples, {"all": (-5, 5, 50, 70)}, 1, {"north": (-6, 6, 60, 71)})
    sin_50, sin_60, sin_70 = np.sin(np.radians([50, 60, 70]))
    true = (sin_70 - sin_60) / (sin_70 - sin_50)
    assert result.probability.values.ravel()[0] == pytest.approx(true, abs=SEEDING)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ([box(0, 1, 0, 1)], "must give a name to each region"),
        ({}, "must give a name to each region"),
        ({"far": box(50, 60, 0, 1)}, "'far' lies outside the map"),
        ({"hill": box(11, 12, 1, 2)}, "'hill' is all land"),
        ({"line": [(0, 0), (KM, KM)]}, "'line' encloses no area"),
    ],
)
def test_unusable_regions_are_named(regions, message):
    samples = known(lambda z, t: 0j, land=shapely.box(10 * KM, 0, 15 * KM, 5 * KM))
    with pytest.raises(lda.InputError, match=message):
        fates(samples, regions)


def test_a_source_that_is_partly_off_the_map_is_noted():
    result = fates(known(lambda z, t: 0j), {"edge": box(15, 25, 0, 5)}, 1)
    assert "part of 'edge' that is on the map" in result.notes
