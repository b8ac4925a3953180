"""Choosing the times of a gridded field that a period needs."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError
from torchlda.io.grids.catalogue import Catalogue
from torchlda.io.grids.splines import FADED_STEPS, HELD_STEPS

Period = tuple[pd.Timestamp, pd.Timestamp]

FORECAST_REACH = pd.Timedelta(days=10)  # So much after the period is read, if the files have it.
LONE_REACH = pd.Timedelta(days=16)  # A single field may be a month's mean, and serves so far away.
# A gap is not interpolated if it is this many times as long as the intervals beside it.
LONG_GAP = 2 * FADED_STEPS
WHOLE_SHARE = 0.99  # A field that covers less of a period or of an area is warned of.


@dataclass(frozen=True)
class SnapshotSchedule:
    """The T times of a field.

    Attributes:
        dates: The times that its values stand for, in order.
        stamps: The time under which the files list each. It is NaT inside a long gap, where the
            field has faded to zero.
        notes: Sentences for the user about what the field does not cover.
    """

    dates: pd.DatetimeIndex
    stamps: pd.DatetimeIndex
    notes: list[str]

    def without(self, stamps: pd.DatetimeIndex) -> "SnapshotSchedule":
        """Return the schedule without some `stamps`, unless too few times would be left."""
        is_kept = ~self.stamps.isin(stamps)
        if is_kept.sum() < 2:
            return self
        kept = _with_gaps_marked(self.dates[is_kept], self.stamps[is_kept])
        return SnapshotSchedule(pd.DatetimeIndex(kept.index), pd.DatetimeIndex(kept), self.notes)


class _Span(NamedTuple):
    """A run of dates between long gaps, with the time step at each of its ends."""

    first: pd.Timestamp
    last: pd.Timestamp
    first_step: pd.Timedelta
    last_step: pd.Timedelta


def schedule_for(catalogue: Catalogue, period: Period, role: str) -> SnapshotSchedule:
    """Return the times that span a `period` and a forecast after it. `role` names the field.

    Raises:
        InputError: If the files have no time in or near the period.
    """
    start, end = period
    subject = f"The {role} in {catalogue.label}"
    dates = pd.DatetimeIndex(catalogue.middles)
    stamps = pd.DatetimeIndex(catalogue.middles.index)
    if catalogue.dating != "dates" and len(dates) == 1:
        return SnapshotSchedule(pd.DatetimeIndex([start]), stamps, [])
    if catalogue.dating == "elapsed":
        raise InputError(
            f"{subject} has times that are not real dates. "
            "Give them units like 'hours since 2024-05-01'."
        )
    if catalogue.dating == "climatology":
        dates, stamps = _in_every_year(dates, stamps, range(start.year - 1, end.year + 2))

    ranges = f"{_describe(dates[0], dates[-1])}, but the map's period is {_describe(start, end)}"
    if len(dates) == 1:
        if not start - LONE_REACH <= dates[0] <= end + LONE_REACH:
            raise InputError(
                f"{subject} is of {ranges}. To use it as a steady field, remove its time."
            )
        note = f"{subject} has only one time, {_describe(dates[0], dates[0])}, and is held steady."
        return SnapshotSchedule(dates, stamps, [note])

    overlaps = [
        min(end, last + HELD_STEPS * last_step) - max(start, first - HELD_STEPS * first_step)
        for first, last, first_step, last_step in _spans(dates)
    ]
    if max(overlaps) < pd.Timedelta(0):
        gap = ", which falls in a gap" if dates[0] < start < dates[-1] else ""
        raise InputError(f"{subject} covers {ranges}{gap}.")
    covered = sum((max(overlap, pd.Timedelta(0)) for overlap in overlaps), pd.Timedelta(0))
    notes = []
    if covered < WHOLE_SHARE * (end - start):
        notes.append(
            f"{subject} covers only {100 * covered / (end - start):.0f} % of the period, and fades "
            f"to zero in the rest. It runs from {ranges}."
        )

    needed = _around(_with_gaps_marked(dates, stamps), start, end + FORECAST_REACH)
    return SnapshotSchedule(pd.DatetimeIndex(needed.index), pd.DatetimeIndex(needed), notes)


def _with_gaps_marked(dates: pd.DatetimeIndex, stamps: pd.DatetimeIndex) -> pd.Series:
    """Return the stamps by their date, with NaT where the field has faded on each side of a gap."""
    faded = []
    for before, after in pairwise(_spans(dates)):
        faded += [before.last + FADED_STEPS * before.last_step]
        faded += [after.first - FADED_STEPS * after.first_step]
    return pd.Series(stamps, dates).reindex(dates.union(faded))


def _describe(first: pd.Timestamp, last: pd.Timestamp) -> str:
    """Return a range of dates as a message gives it."""
    ends = dict.fromkeys(f"{date.round('min'):%Y-%m-%d %H:%M}" for date in (first, last))
    return " to ".join(ends)


def _in_every_year(
    dates: pd.DatetimeIndex, stamps: pd.DatetimeIndex, years: range
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Return the `dates` of a climatology in each of the `years`, and the stamp of each."""
    shifted = [dates + pd.DateOffset(years=year - dates[0].year) for year in years]
    repeated = pd.DatetimeIndex(np.concatenate(shifted))
    is_first = ~repeated.duplicated()  # In most years, 29 February falls on the 28th.
    return repeated[is_first], pd.DatetimeIndex(np.tile(stamps, len(years)))[is_first]


def _spans(dates: pd.DatetimeIndex) -> list[_Span]:
    """Divide two or more `dates` at their long gaps."""
    intervals = pd.Series(dates[1:] - dates[:-1])
    beside = pd.concat([intervals.shift(1), intervals.shift(-1)], axis=1).max(axis=1)
    is_gap = intervals > LONG_GAP * beside
    steps = intervals.mask(is_gap, beside)
    gaps = is_gap.to_numpy().nonzero()[0]
    firsts = [0, *(gaps + 1)]
    lasts = [*gaps, len(dates) - 1]
    return [
        _Span(dates[first], dates[last], steps[max(first - 1, 0)], steps[min(last, len(steps) - 1)])
        for first, last in zip(firsts, lasts, strict=True)
    ]


def _around(by_date: pd.Series, start: pd.Timestamp, end: pd.Timestamp) -> pd.Series:
    """Return the entries from `start` to `end` and one more on each side, and at least two."""
    dates = by_date.index
    first = np.clip((dates <= start).sum() - 1, 0, len(dates) - 2)
    last = max((dates < end).sum(), first + 1)
    return by_date.iloc[first : last + 1]
