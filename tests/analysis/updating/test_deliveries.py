"""What a delivery keeps of the earlier ones, and what is said of its faults."""

import warnings

import pandas as pd
import pytest

import torchlda as lda
from tests.deliveries import fleet, hour_of
from torchlda.analysis.updating.deliveries import read_delivery, with_delivery

FIXES = fleet(3, 8).round({"lon": 5, "lat": 5})
EARLY, LAST = FIXES[hour_of(FIXES) < 8], FIXES[hour_of(FIXES) == 8]


def delivered(first, *later):
    """The tracks after all the deliveries, and the news of the last."""
    sources = [lda.read_tracks(first)]
    for each in later:
        sources, news = with_delivery(sources, read_delivery(each, sources))
    return sources[0], news


def test_a_delivery_without_a_column_keeps_its_values():
    qc = 1 + 3 * (FIXES.index == 4)
    full = FIXES.assign(u_wind=3.0, v_wind=1.0, accuracy=9.0, drifter_type="SVP", position_qc=qc)
    tracks, news = delivered(full, FIXES)
    assert not news
    assert len(tracks.fixes) == len(FIXES) - 1
    tracks, news = delivered(full, FIXES.assign(position_qc=1))
    assert (news.added, news.corrected, len(tracks.fixes)) == (0, 1, len(FIXES))
    assert (tracks.fixes[["u_wind", "type"]] == [3, "SVP"]).all(axis=None)
    assert tracks.fixes.error.notna().all()


def test_a_drogue_stays_lost_until_another_date_is_given():
    def note(rows, hour):
        return FIXES[rows].assign(drogue_lost_date=f"2024-05-01 0{hour}:30")

    for notes, count in [
        ([note(slice(2), 2)], 3),
        ([note(slice(1), 2), note(slice(1, 2), 4)], 5),
    ]:
        tracks, news = delivered(EARLY, *notes, FIXES)
        assert (tracks.fixes.id == "D0").sum() == count
        assert (news.added, news.corrected, news.left_out) == (3, 0, {"drogue lost": 1})


@pytest.mark.parametrize("cut", [4, 6, 30])
def test_a_half_written_line_waits_until_it_is_whole(tmp_path, cut):
    text = FIXES.to_csv(index=False).rstrip()
    half, whole = tmp_path / "half.csv", tmp_path / "whole.csv"
    half.write_text(text[:-cut])
    whole.write_text(text)
    with pytest.warns(lda.InputWarning, match="half written"):
        tracks, news = delivered(EARLY, half, whole)
    assert (news.added, news.corrected) == (1, 0)
    assert tracks.fixes.lat.tolist() == FIXES.lat.tolist()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"lat": -LAST.lat}, r"3 of the 3 new fixes \(spike: 3"),
        ({"lat": 0, "lon": 0}, r"position at \(0, 0\): 3"),
        ({"time": LAST.time - pd.DateOffset(years=1)}, "wild date: 3"),
        ({"id": "X" + LAST.id}, "3 new ids"),
        (
            {"lat": LAST.lat + 0.12 * (LAST.id == "D2")},
            r"D2 reached its fix of 2024-05-01 08:00 UTC at 3\.",
        ),
    ],
)
def test_faulty_new_fixes_are_warned_of(changes, words):
    with pytest.warns(lda.InputWarning, match=words):
        delivered(EARLY, LAST.assign(**changes))


def test_a_new_drifters_first_fix_is_no_fault():
    with warnings.catch_warnings(action="error"):
        _, news = delivered(EARLY, LAST.assign(id=["D0", "D1", "new"]))
    assert news.left_out == {"first fix of a drifter": 1}
