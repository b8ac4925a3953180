import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchlda as lda
from torchlda.data.legs import MOST_STEPS, Clock, legs_of, require_motion, with_wind
from torchlda.data.selection import select_tracks
from torchlda.geo.earth import EARTH

START = pd.Timestamp("2024-05-01 00:20")


def track(hours, name="a", lon=179.9, lat=-40.0, bearing=60.0):
    """Return the fixes of a drifter that goes half a metre a second along a geodesic."""
    hours = np.asarray(hours, float)
    lons, lats, _ = EARTH.fwd(*np.broadcast_arrays(lon, lat, bearing, 1800 * hours))
    return pd.DataFrame(
        {"id": name, "time": START + pd.to_timedelta(hours, "h"), "lon": lons, "lat": lats}
    )


def check_motion(fixes, dt=None):
    clock = Clock.of(fixes, dt)
    require_motion(legs_of(fixes, clock), fixes, clock, fewest=10)


def test_legs_have_the_true_velocity_across_the_date_line():
    fixes = track(range(12))
    legs = legs_of(fixes, Clock.of(fixes))
    assert legs.step.tolist() == list(range(11))
    assert_allclose(legs[["u", "v"]], [[0.5 * np.sin(np.pi / 3), 0.25]] * 11, atol=1e-3)


def test_gaps_are_not_bridged_and_slower_drifters_are_kept():
    fixes = pd.concat(
        [track([0, 1, 2, 3, 4, 20, 21, 22]), track([0, 4, 8], "b")], ignore_index=True
    )
    steps = legs_of(fixes, Clock.of(fixes, 3600)).groupby("id").step.agg(list)
    assert steps.to_dict() == {"a": [0, 1, 2, 3, 20, 21], "b": [2, 6]}


def test_no_leg_crosses_a_cut_and_a_legs_error_comes_from_both_ends():
    fixes = track(range(6)).assign(
        segment=[0, 0, 0, 1, 1, 1], error=[30, 40, 30, 0, np.nan, 0], u_wind=np.arange(6.0)
    )
    legs = legs_of(fixes, Clock.of(fixes))
    assert legs.step.tolist() == [0, 1, 3, 4]
    assert_allclose(
        legs[["error", "u_wind"]].T, [[50 / 3600, 50 / 3600, 0, 0], [0.5, 1.5, 3.5, 4.5]]
    )


def test_a_wind_is_used_only_where_it_is_known_and_if_it_varies():
    fixes = track(range(100)).assign(
        u_wind=np.arange(100) % 7.0, v_wind=np.where(np.arange(100) < 60, 1.0, np.nan)
    )
    legs = legs_of(fixes, Clock.of(fixes))
    with pytest.warns(lda.InputWarning, match="15 velocities are over a day from any wind"):
        assert len(with_wind(legs)) == 84
    for steady in 0.0, 5.0:
        with pytest.warns(lda.InputWarning, match="too steady"):
            assert "wind" not in with_wind(legs.assign(u_wind=steady, v_wind=0.0))


def test_a_long_record_keeps_its_hourly_step():
    fixes = track(np.arange(9000) / 2, lat=0, bearing=90)
    assert Clock.of(fixes).dt == Clock.of(fixes[::2]).dt == 3600


def test_one_fast_logger_does_not_set_the_step():
    fixes = pd.concat(
        [track(np.arange(600) / 12), *(track(range(0, 49, 3), x) for x in "bc")], ignore_index=True
    )
    assert Clock.of(fixes).dt == 3 * 3600
    with pytest.warns(lda.InputWarning, match="2 of 3 drifters give no velocity"):
        check_motion(fixes, dt=300)


@pytest.mark.parametrize(
    ("hours", "step"),
    [
        ([*np.arange(0, 36, 1 / 6), *range(36, 49)], 600),
        ([*np.arange(0, 12, 1 / 6), *range(12, 49)], 3600),
        ((np.arange(49)[:, None] + np.arange(3) / 60).ravel()[:-2], 3480),
    ],
    ids=["slower at the end", "slower for the most part", "bursts"],
)
def test_the_whole_of_a_track_is_used_whose_rate_changes(hours, step):
    fixes = track(hours)
    clock = Clock.of(fixes)
    legs = legs_of(fixes, clock)
    assert (clock.dt, legs.seconds.sum()) == (step, pytest.approx(48 * 3600, rel=0.01))
    assert_allclose(np.hypot(legs.u, legs.v), 0.5)


def test_unused_time_is_told_and_so_is_a_step_that_uses_none():
    fixes = track([*np.arange(0, 12, 1 / 6), *range(12, 49, 6)])
    with pytest.warns(lda.InputWarning, match="75 % of the tracks' time is in gaps.*`step`"):
        check_motion(fixes)
    with pytest.raises(
        lda.InputError, match=r"`step` is 0\.005 hours, and most fixes are 0\.167 hours apart"
    ):
        check_motion(fixes, dt=18)


def test_a_drifter_between_the_ticks_keeps_every_leg():
    jitter = np.random.default_rng(0).normal(0, 0.02, 48)
    fixes = pd.concat(
        [track(range(48)), track(range(48), "b"), track(np.arange(48) + 0.5 + jitter, "c")],
        ignore_index=True,
    )
    assert legs_of(fixes, Clock.of(fixes)).id.value_counts().tolist() == [47, 47, 47]


def test_frequent_fixes_are_thinned():
    fixes = track(np.arange(6000) / 12)
    clock = Clock.of(fixes)
    legs = legs_of(fixes, clock)
    assert clock.dt == 1200
    assert MOST_STEPS - 2 <= len(legs) <= MOST_STEPS
    assert_allclose(np.hypot(legs.u, legs.v), 0.5)


def test_selection_by_region_and_period():
    tracks = lda.Tracks(track(range(12)), {})
    across_the_date_line = select_tracks(tracks, (179.95, -179.95, -41, -39), None)
    assert across_the_date_line.fixes.index.tolist() == [3, 4, 5, 6, 7, 8]
    assert select_tracks(tracks, None, ("2024-05-01T10:00+02:00", None)).fixes.index[0] == 8
    for region, period, message in [
        ((0, 1, 0, 1), None, "No track lies"),
        ((0, 1, 5, 1), None, "west, east, south, north"),
        (None, ("2024-06", "2024-05"), "no earlier than it ends"),
        (None, ("01/02/2024", None), "is not a time"),
    ]:
        with pytest.raises(lda.InputError, match=message):
            select_tracks(tracks, region, period)


def test_a_region_of_a_plain_x_and_y_is_in_metres():
    rows = {
        "time": pd.date_range("2024-05-01", periods=8, freq="h"),
        "x": 500 + np.arange(8.0),
        "y": 40.0,
    }
    tracks = lda.read_tracks(pd.DataFrame(rows), units={"x": "km"})
    assert select_tracks(tracks, (502e3, 504e3, 39e3, 41e3), None).fixes.index.tolist() == [2, 3, 4]
    with pytest.raises(lda.InputError, match="x 500000 to 507000 m, y 40000 to 40000 m"):
        select_tracks(tracks, (502, 504, 39, 41), None)
