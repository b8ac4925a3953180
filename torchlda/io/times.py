"""Dates as people write them, to UTC."""

import re
import warnings
from datetime import date

import pandas as pd

from torchlda.errors import InputError

_NUMERIC_DATE = r"^(\d{1,2})[./-](\d{1,2})[./-](\d{2}|\d{4})(?!\d)"
_EPOCH_UNITS = {"s": (1e8, 5e9), "ms": (1e11, 5e12)}


def parse_times(values: pd.Series) -> pd.Series:
    """`values` as UTC, with NaT where one is not a date. A time without a zone is taken to be UTC.

    Raises `InputError` where the day and the month could be swapped, or numbers have no clear origin.
    """
    if pd.api.types.is_datetime64_any_dtype(values):
        return _in_utc(values)
    text = values.astype("string").str.strip().replace("", pd.NA)
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.count() > text.count() / 2:
        return _from_numbers(text, numbers)
    times = _in_utc(text, format="ISO8601")
    rest = text[times.isna() & text.str.contains(r"\d.*\d{2}", na=False)]
    if len(rest):
        parts = rest.str.extract(_NUMERIC_DATE)
        numeric = parts[0].notna()
        if numeric.any():
            rest = rest.mask(numeric, _as_iso(rest[numeric], parts[numeric]))
        # A time of day alone would be read as today's.
        rest = rest[rest.str.replace(r"\d+:[\d:.]+", "", regex=True).str.contains(r"\d")]
        times[rest.index] = _in_utc(rest, format="mixed")
    return times


def parse_date(text: str | date | None) -> pd.Timestamp | None:
    """A `start` or an `end` that a user gave, in UTC."""
    if text is not None and pd.isna(pd.to_datetime(text, utc=True, errors="coerce")):
        raise InputError(f"start and end must be dates like 2020-06-01, not {text!r}.")
    return None if text is None else pd.to_datetime(text, utc=True).tz_localize(None)


def _in_utc(values: pd.Series, **options: str) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("error", FutureWarning)  # an unknown zone must not be dropped quietly
        times = pd.to_datetime(values, utc=True, errors="coerce", **options).dt.tz_localize(None)
    return times.where(times.between(pd.Timestamp.min, pd.Timestamp.max)).astype("datetime64[ns]")


def _from_numbers(text: pd.Series, numbers: pd.Series) -> pd.Series:
    typical = numbers.median()
    for layout, digits in ("%Y%m%d", 8), ("%Y%m%d%H%M", 12), ("%Y%m%d%H%M%S", 14):
        if 1970 <= typical / 10 ** (digits - 4) < 2100:
            return _in_utc(text, format=layout)
    for unit, (low, high) in _EPOCH_UNITS.items():
        if low < typical < high:
            return _in_utc(numbers.astype(float).where(numbers.astype(float).between(0, high)), unit=unit)
    raise InputError(
        f"its times are numbers, such as {typical:g}, with no known origin. "
        "Write them as dates, like 2020-09-11 12:00, or as seconds since 1970."
    )


def _as_iso(text: pd.Series, parts: pd.DataFrame) -> pd.Series:
    """Rewrite dates like 13/09/2020 with the year first. The column as a whole must show which is the day."""
    first_is_day, second_is_day = (bool((parts[i].astype(int) > 12).any()) for i in (0, 1))
    if not (first_is_day or second_is_day):
        first_is_day = bool(text.str.match(r"\d+\.").all())  # with full stops, the day always comes first
    if first_is_day == second_is_day:
        raise InputError(
            f"it is not clear whether the day or the month comes first in dates like {text.iloc[0]!r}. "
            "Write them with the year first, like 2020-09-11 12:00."
        )
    day, month = (parts[0], parts[1]) if first_is_day else (parts[1], parts[0])
    year = parts[2].map(lambda y: y if len(y) == 4 else ("19" if y >= "70" else "20") + y)
    return year + "-" + month + "-" + day + text.str.replace(re.compile(_NUMERIC_DATE), "", regex=True)
