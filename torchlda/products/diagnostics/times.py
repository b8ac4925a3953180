"""Turning the times that a user names into times of the map's frame."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.data.selection import Period, Time, parse_iso_time
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.stored.lookup import GAP

Times = Time | Iterable[Time]

GOLDEN_SECTION = (math.sqrt(5) - 1) / 2  # Its multiples fill the interval from 0 to 1 evenly.
MOST_STEPS = 100_000  # in a period
# A time may lie outside the map's by as long as the map lasts, or by this many steps if that is
# more. The answer there is a forecast. A time further off is most likely a slip of the pen.
STEPS_BEYOND = 100


def times_of(samples: CurrentSamples, time: Times | None) -> Tensor:
    """Return one time or several, ascending, `[T]`. By default it is the best observed one."""
    if time is None:
        return best_observed(samples)[None]
    given = np.ravel(np.asarray(time)) if hasattr(time, "__array__") else time
    several = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not several:
        raise InputError("The list of times is empty.")
    times = samples.frame.time_of([parse_iso_time(each) for each in several]).unique()
    _require_near_map(samples, times)
    return times


def best_observed(samples: CurrentSamples) -> Tensor:
    """Return the map's time that has the most observations. Of several, it is the middle one."""
    edges = (samples.times[1:] + samples.times[:-1]) / 2
    counts = torch.bucketize(samples.observed.time.contiguous(), edges).bincount()
    return samples.times[: len(counts)][counts == counts.max()].median()


def times_in(samples: CurrentSamples, period: Period | None) -> Tensor:
    """Return evenly spaced times through a `period`, about a step of the map apart.

    An end that is left out is that of the longest stretch of the record that has no silence.
    """
    start, end = longest_stretch(samples)
    if period is not None:
        ends = list(np.asarray(period).ravel()) if hasattr(period, "__array__") else period
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f"A period must be a start and an end, not {period!r}.")
        start = _end_of_period(samples, ends[0], start)
        end = _end_of_period(samples, ends[1], end)
        if start >= end:
            first, last = (date_in_words(samples, each) for each in (start, end))
            raise InputError(f"The period starts ({first}) no earlier than it ends ({last}).")
    steps = max(1, round((end - start) / samples.step))
    if steps > MOST_STEPS:
        raise InputError(f"The period has {steps} time steps, and the limit is {MOST_STEPS}.")
    return torch.linspace(start, end, steps + 1, dtype=torch.float64)


def _end_of_period(samples: CurrentSamples, given: Time | None, default: float) -> float:
    """Return one end of a period, or the `default` if that end is left out."""
    if given is None or (isinstance(given, str) and not given):
        return default
    return float(times_of(samples, parse_iso_time(given)))


def longest_stretch(samples: CurrentSamples) -> tuple[float, float]:
    """Return the ends of the longest run of the map's times that has no silence and no forecast."""
    beyond_record = samples.times - samples.times.clamp(*samples.observed.time.aminmax())
    recorded = samples.times[beyond_record.abs() <= samples.step / 2]
    silences = (recorded.diff() > GAP * samples.step).nonzero()[:, 0]
    longest = max(recorded.tensor_split(silences + 1), key=len)
    start = float(longest[0])
    return start, max(float(longest[-1]), start + samples.step)


def notes_on_times(samples: CurrentSamples, times: Tensor) -> list[str]:
    """Return a sentence about those of the `times` that lie in a silence or outside the record."""
    unobserved = int((~is_near(times, samples.observed.time, GAP * samples.step)).sum())
    if not unobserved:
        return []
    which = "this time" if len(times) == 1 else f"{unobserved} of the {len(times)} times"
    return [
        f"Nothing was observed near {which}. "
        "There the current rests on other times, and fades to the prior."
    ]


def notes_on_period(samples: CurrentSamples, times: Tensor) -> list[str]:
    """Return the `notes_on_times`, and say so if the default period omits some of the record."""
    notes = notes_on_times(samples, times)
    is_default = tuple(times[[0, -1]].tolist()) == longest_stretch(samples)
    left_out = int((~is_near(samples.observed.time, times, GAP * samples.step)).sum())
    if is_default and left_out:
        notes.append(
            "The period is the record's longest stretch without a silence. "
            f"{left_out} of the {len(samples.observed)} observations lie outside it."
        )
    return notes


def is_near(times: Tensor, others: Tensor, reach: float) -> Tensor:
    """Return whether each of the `times` has one of the `others` within `reach` of it."""
    ordered = others.unique()
    first = torch.searchsorted(ordered, times - reach)
    return torch.searchsorted(ordered, times + reach, right=True) > first


def thinned(times: Tensor, most: int) -> Tensor:
    """Return every so many of the `times`, so that at most `most` are left."""
    return times[:: math.ceil(len(times) / most)]


def date_in_words(samples: CurrentSamples, time: float) -> str:
    """Return the date of a time, to the minute."""
    date = samples.frame.date_of(torch.tensor([time], dtype=torch.float64))[0]
    return f"{pd.Timestamp(date):%Y-%m-%d %H:%M}"


def period_attributes(samples: CurrentSamples, times: Tensor) -> dict[str, object]:
    """Return the attributes that state the period of some ascending `times`, as a map's do."""
    first, last = pd.DatetimeIndex(samples.frame.date_of(times[[0, -1]])).round("s")
    return {
        "time_coverage_start": f"{first.isoformat()}Z",
        "time_coverage_end": f"{last.isoformat()}Z",
    }


def _require_near_map(samples: CurrentSamples, times: Tensor) -> None:
    first, last = samples.times[[0, -1]].tolist()
    reach = max(last - first, STEPS_BEYOND * samples.step)
    for time in times[[0, -1]].tolist():
        if not first - reach <= time <= last + reach:
            raise InputError(
                f"{date_in_words(samples, time)} is far outside the map's times, which run from "
                f"{date_in_words(samples, first)} to {date_in_words(samples, last)}."
            )
