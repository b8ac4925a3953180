"""`Analysis.update`, against `assimilate` of everything at once."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import torchlda as lda
from tests.deliveries import START, fleet, hour_of, shuffled_hours
from tests.oceans import HOUR, PRIOR, drifters
from torchlda.analysis import assimilation
from torchlda.analysis.updating.deliveries import read_delivery, with_delivery

SEA = {"prior": PRIOR, "coast": "none"}


def batch(fixes, **arguments):
    return lda.assimilate(lda.read_tracks(fixes), **SEA | arguments)


def assert_same(analysis, expected):
    """The two have the same observations, and agree to 1 % of a standard deviation."""
    assert len(analysis.observations) == len(expected.observations)
    assert_allclose(analysis.domain.box, expected.domain.box, atol=1e-2)
    probes = expected.observations.probes[::7]
    points = *expected.frame.locate(probes.position + 500), expected.frame.date_of(probes.time)
    found, true = analysis.at(*points), expected.at(*points)
    assert abs((found.u - true.u) / true.u_std).max() < 0.01
    assert_allclose(found.v_std, true.v_std, rtol=0.01)


def reloaded(analysis, folder):
    analysis.save(folder / "analysis.nc")
    return lda.load_analysis(folder / "analysis.nc")


def test_hours_in_any_order_give_the_batch_analysis(tmp_path):
    """One drifter comes late, one leaves, and one has a spike that only its neighbours show."""
    fixes = fleet(4, 9)
    hour = hour_of(fixes)
    fixes.loc[(fixes.id == "D2") & (hour == 6), "lat"] += 0.5
    fixes = fixes[~((fixes.id == "D0") & (hour < 5) | (fixes.id == "D1") & (hour > 7))]
    first = analysis = batch(fixes[hour_of(fixes) <= 1])
    for number, part in enumerate(shuffled_hours(fixes[hour_of(fixes) > 1])):
        with warnings.catch_warnings(action="ignore"):  # of gaps that later hours fill
            analysis = analysis.update(part)
        analysis = reloaded(analysis, tmp_path) if number == 4 else analysis
    assert_same(analysis, batch(fixes))
    assert analysis.survey.tracks[0].dropped == {"spike": 1}
    assert len(first.observations) == 3


def test_a_repeat_changes_nothing_and_a_correction_wins():
    fixes = fleet(3, 5)
    wrong = fixes.assign(lat=fixes.lat + 0.002 * (fixes.index == 3))
    analysis = batch(wrong)
    assert analysis.update(wrong[2:9]) is analysis
    assert analysis.update([]) is analysis
    assert_same(pickle.loads(pickle.dumps(analysis)).update(fixes[3:4]), batch(fixes))


def test_fixes_whose_ids_are_not_recognised_are_not_taken_for_a_new_drifter_in_silence():
    fixes = fleet(3, 2)
    first, nameless = (
        batch(fixes[hour_of(fixes) < 2]),
        fixes[hour_of(fixes) == 2].drop(columns="id"),
    )
    with pytest.raises(lda.InputError, match="several places at once"):
        first.update(nameless)
    with pytest.warns(lda.InputWarning, match="start a new track"):
        first.update(nameless[:1])


def test_one_row_gives_a_drifters_type_and_ends_its_track():
    fixes = fleet(3, 5)
    note = fixes[:1].assign(drifter_type="SVP", drogue_lost_date="2024-05-01 02:30")
    analysis = batch(fixes[hour_of(fixes) < 5]).update(note).update(fixes[hour_of(fixes) == 5])
    assert len(analysis.survey.drifter("D0").fixes) == 3
    assert analysis.survey.drifter("D0").kind.name == "SVP"


def test_tracks_that_a_user_has_cut_keep_their_segments_and_bring_nothing_else():
    tracks = lda.read_tracks(fleet(3, 8))
    fixes = tracks.fixes.assign(segment=(hour_of(tracks.fixes) > 5).astype(int))
    fixes = fixes[fixes.id != "D1"]
    early, late = (replace(tracks, fixes=fixes[(hour_of(fixes) > 3) == x]) for x in (False, True))
    analysis = lda.assimilate(early, **SEA).update(late)
    assert len(analysis.observations) == 2 * 7
    assert_same(analysis, lda.assimilate(replace(tracks, fixes=fixes), **SEA))


def test_planar_files_are_read_as_the_first_was(tmp_path):
    fixes = fleet(3, 6)
    table = pd.DataFrame({"who": fixes.id, "time": fixes.time, "x": 90 * fixes.lon})
    table = table.assign(y=111 * fixes.lat, drogue_status="on")
    table.loc[(fixes.id == "D0") & (hour_of(fixes) > 4), "drogue_status"] = "lost"
    hints = {"columns": {"id": "who"}, "units": {"x": "km"}}
    first = lda.assimilate(lda.read_tracks(table[hour_of(fixes) < 3], **hints), prior=PRIOR)
    table[hour_of(fixes) >= 3].to_csv(tmp_path / "new.csv", index=False)
    analysis = reloaded(first, tmp_path).update(tmp_path / "new.csv")
    assert len(analysis.observations) == 3 * 6 - 2
    assert_same(analysis, lda.assimilate(lda.read_tracks(table, **hints), prior=PRIOR))


def test_the_region_and_the_start_of_the_period_stay_but_not_its_end():
    fixes = fleet(4, 10)
    region = (-41, -39, 30, float(fixes.lat.quantile(0.8)))
    first = batch(fixes, region=region, period=("2024-05-01 02:00", "2024-05-01 05:00"))
    expected = batch(fixes, region=region, period=("2024-05-01 02:00", None))
    assert_same(first.update(fixes), expected)


def test_other_instruments_and_point_observations(tmp_path):
    prior = replace(PRIOR, instruments={"current meter": lda.Slip(0.0, HOUR, 0.02**2, 0.0)})
    fixes = fleet(2, 5)
    mooring = fixes[fixes.id == "D0"].assign(id="M", lon=-40.0, lat=35.0, u=np.arange(6) / 20, v=0)
    analysis = lda.assimilate(lda.read_observations(mooring[:3]), prior=prior, coast="none")
    analysis = reloaded(analysis.update(fixes[hour_of(fixes) == 0]), tmp_path)
    analysis = analysis.update([mooring[2:].assign(id="renamed"), fixes[hour_of(fixes) > 0]])
    together = lda.read_observations([mooring, fixes])
    assert_same(analysis, lda.assimilate(together, prior=prior, coast="none"))

    points = drifters(4, 6)
    points = replace(points, platform=10 - 2 * points.platform)
    first = reloaded(lda.assimilate(points[points.platform > 4][:9], prior=PRIOR), tmp_path)
    assert first.update(points[:3]) is first
    assert_same(first.update(points[2:]), lda.assimilate(points, prior=PRIOR))


def test_a_fleet_that_leaves_its_area_gets_the_coast_and_the_background_there(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("torchlda.priors.local.surroundings.SPACINGS", 40)
    monkeypatch.setattr("torchlda.priors.local.surroundings.MOST_SPACINGS", 40)
    fixes = fleet(3, 4)
    further = fleet(2, 4, lon=-39.6).assign(id=lambda x: x.id + "b")
    axes = {"lat": np.arange(33.0, 37, 0.25), "lon": np.arange(-42.0, -37, 0.25)}
    ones = xr.DataArray(np.ones((16, 20)), axes, attrs={"units": "m s-1"})
    grid = xr.Dataset({"uo": ones * 0.05 * (ones.lon + 42), "vo": 0 * ones})
    grid.uo.attrs = grid.vo.attrs = ones.attrs
    around = {"coast": shapely.box(-39.5, 34.85, -39.35, 34.97), "background": grid}
    island = shapely.box(-40.01, 34.99, -40.0, 35.0)
    around["coast"] |= island
    first = batch(fixes, **around)
    expected = batch(pd.concat([fixes, further]), **around)
    assert expected.survey.land.shape.area > 10 * first.survey.land.shape.area
    assert_same(first.update(further), expected)

    loaded = reloaded(first, tmp_path)
    with pytest.raises(lda.InputError, match="keeps its `background` only for the area"):
        loaded.update(further, coast=around["coast"])
    assert_same(loaded.update(further, **around), expected)
    with pytest.raises(lda.InputError, match="has no `wind`"):
        first.update(further, wind=grid)


@pytest.fixture
def fits(monkeypatch):
    """Stand in for the long fit, and list how many observations each one was given."""
    counts = []

    def fit(survey, *_):
        counts.append(len(survey.observations))
        return replace(PRIOR)

    monkeypatch.setattr(assimilation, "fit_prior", fit)
    return counts


def test_a_fitted_prior_is_fitted_again_when_the_record_has_doubled(fits):
    points = drifters(4, 8)
    analysis = lda.assimilate(points[:12]).update(points[12:23])
    with pytest.warns(lda.InputWarning, match="from 12 velocities, and there are now 24"):
        analysis = analysis.update(points[23:24])
    analysis.update(points[24:])
    assert fits == [12, 24]
    assert lda.assimilate(points[:4], prior=PRIOR).update(points).prior is PRIOR


@pytest.mark.parametrize(("factor", "words"), [(1, None), (3, "90 % inter"), (0.15, "50 % inter")])
def test_or_when_it_no_longer_describes_the_latest_day(fits, factor, words):
    points = drifters(4, 52)
    early = points.probes.time < 27 * HOUR
    late = replace(points[~early], values=factor * points.values[~early])
    with warnings.catch_warnings(record=True, action="always") as caught:
        lda.assimilate(points[early]).update(late)
    said = [str(each.message) for each in caught]
    assert len(fits) == len(said) + 1 == (2 if words else 1)
    assert all(words in message for message in said)


def with_extra_speed(fixes, name, first_hour, speed):
    """The fixes, with one drifter moving north at an extra `speed` from an hour on."""
    seconds = HOUR * (hour_of(fixes) - first_hour).clip(0) * (fixes.id == name)
    return fixes.assign(lat=fixes.lat + speed * seconds / 111e3)


@pytest.mark.parametrize(
    ("speed", "words"),
    [(0.0, None), (0.6, "08:30 UTC, the drifter D3 has disagreed"), (5.0, "D3 moved at a ship's")],
)
def test_a_drifter_that_stops_following_the_water_is_named_once(speed, words, tmp_path):
    fixes = with_extra_speed(fleet(5, 13), "D3", 8, speed)
    first = batch(fixes[fixes.time <= START + pd.Timedelta(hours=8)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        analysis = first.update(fixes[hour_of(fixes) <= 12])
        reloaded(analysis, tmp_path).update(fixes)
    said = [str(each.message) for each in caught]
    assert len(said) == bool(words)
    assert all(words in message for message in said)


def test_rows_dictionaries_and_empty_tables_are_deliveries(tmp_path):
    fixes = fleet(2, 3)
    first, last = batch(fixes[hour_of(fixes) < 3]), fixes[hour_of(fixes) == 3]
    (tmp_path / "empty.csv").touch()
    for nothing in pd.DataFrame(), {}, tmp_path / "empty.csv":
        assert first.update(nothing) is first
    known = first.survey.sources
    singles = lda.read_tracks(last, keep="single fix")
    for both in last.to_dict("records"), last.to_dict("list"), singles:
        assert with_delivery(known, read_delivery(both, known))[1].added == 2
    assert len(first.update(last.iloc[0]).observations) == 5
    with pytest.raises(lda.InputError, match="columns of one length"):
        first.update({"lon": [1, 2], "lat": [1]})
    with pytest.raises(lda.InputError, match="straight to an analysis's update") as refusal:
        lda.read_tracks(last)
    assert "remove their column" not in str(refusal.value)
