"""Times as files hold them, to UTC."""

import re
import warnings
from datetime import UTC, date, tzinfo

import netCDF4
import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, InputWarning
from torchlda.io.parsing import dates, units, zones
from torchlda.io.parsing.numerals import SAMPLE, as_numbers

REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_LIMIT = 9.2e9  # seconds either side of 1970 that nanoseconds can count
_LAYOUTS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ANY_ORIGIN = "`units={'time': 'hours since 2020-01-01'}` or `units={'time': 'seconds'}`"
_LIKELY_ORIGINS = {
    (2.5e4, 6e4): "`units={'time': 'days since 1899-12-30'}` for a spreadsheet's dates",
    (7.1e5, 7.6e5): "`units={'time': 'datenum'}` for MATLAB's dates",
}


def parse_times(values: pd.Series, unit: str = "", order: str | None = None, calendar: str = "standard") -> pd.Series:
    """`values` as UTC, with NaT where one is not a date. A time without a zone is taken to be UTC.

    Raises `InputError` where the day and the month could be swapped, or numbers have no clear origin.

    Args:
        unit: For numbers, like "days since 1950-01-01", or "hours", which count from 1970. For dates, their zone.
        order: "dmy", "mdy" or "ymd", for dates like 01/02/03.
    """
    zone = zones.zone_named(unit)
    if zones.is_unclear(unit):
        raise InputError(f"the time zone {unit!r} is not clear. Give its offset, like `units={{'time': 'UTC+2'}}`.")
    if isinstance(values.dtype, pd.DatetimeTZDtype) or values.dtype.kind == "M":
        if zone and values.dt.tz is None:
            values = values.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        return _in_utc(values)
    if values.dtype.kind == "m":
        values, unit = values.dt.total_seconds(), "seconds"
    if _are_numbers(values):
        return pd.Series(_from_numbers(as_numbers(values), unit, calendar), values.index)
    return pd.Series(_from_texts(values.to_numpy(object), order, None if zone == UTC else zone), values.index)


def parse_date(text: str | date | None) -> pd.Timestamp | None:
    """A `start` or an `end` that a user gave, in UTC."""
    if text is not None and pd.isna(pd.to_datetime(text, utc=True, errors="coerce")):
        raise InputError(f"start and end must be dates like 2020-06-01, not {text!r}.")
    return None if text is None else pd.to_datetime(text, utc=True).tz_localize(None)


def from_seconds(seconds: np.ndarray) -> np.ndarray:
    """Seconds since 1970 as dates. They are rounded to the millisecond, below which a float holds mostly noise."""
    return np.round(1e3 * np.where(np.abs(seconds) < _LIMIT, seconds, np.nan)).astype("M8[ms]").astype("M8[ns]")


def from_counts(counts: np.ndarray, unit: str, calendar: str = "standard") -> np.ndarray:
    """Dates from numbers in a `unit` like "hours since 2020-01-01".

    In a model's calendar the middle one keeps its date, and the rest their distance from it, so speeds stay true.
    """
    step, origin = re.split("(?i)since", unit, maxsplit=1)
    refusal = InputError(f"its times ({unit}, {calendar} calendar) are not real dates.")
    if (size := units.duration(step)) is None:
        raise refusal
    seconds = size * counts.astype(float)
    if not np.isfinite(seconds).any():
        return from_seconds(seconds)
    middle = np.floor(np.nanquantile(seconds, 0.5, method="lower"))
    try:
        with warnings.catch_warnings(action="ignore"):
            at = np.asarray(netCDF4.num2date([middle], f"seconds since {_full_date(origin)}", calendar.lower()))[0]
        start = (date(at.year, at.month, 1) - date(1970, 1, 1)).days + at.day - 1
    except (ValueError, OverflowError, TypeError, KeyError):
        raise refusal from None
    if abs(anchor := 86400 * start + 3600 * at.hour + 60 * at.minute + at.second + at.microsecond / 1e6) > _LIMIT:
        raise refusal
    if calendar.lower() not in REAL_CALENDARS:
        warnings.warn(f"Times in the {calendar} calendar keep their spacing, so dates may shift.", InputWarning, 2)
    return from_seconds(seconds - middle + anchor)


def _full_date(origin: str) -> str:
    """`origin` as cftime reads it. It would pass over an offset of one digit, which CF allows."""
    origin = re.sub(r"(?<=:\d\d) ?([+-])(\d)(?=:|$)", r" \g<1>0\2", origin.strip().replace("/", "-"))
    return f"{origin}-01-01" if origin.isdigit() else origin


def _in_utc(values: pd.Series, **options: str) -> pd.Series:
    times = pd.to_datetime(values, utc=True, errors="coerce", cache=False, **options).dt.tz_localize(None)
    return times.where(times.between(pd.Timestamp(1678, 1, 1), pd.Timestamp(2262, 1, 1))).astype("datetime64[ns]")


def _are_numbers(values: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(values):
        return True
    sample = [text for text in map(str, values.iloc[:: len(values) // SAMPLE + 1]) if re.search(r"\d", text)]
    return 2 * sum(bool(re.fullmatch(r"\s*[-+]?[\d,]*\.?\d*([eE][-+]?\d+)?\s*", text)) for text in sample) > len(sample)


def _from_texts(texts: np.ndarray, order: str | None, zone: tzinfo | None) -> np.ndarray:
    if pd.api.types.infer_dtype(texts, skipna=False) != "string":
        texts = np.array([x.decode("latin-1") if isinstance(x, bytes) else str(x) for x in texts], object)
    times = np.full(len(texts), np.datetime64("NaT", "ns"))
    if zone is None and any(re.match(r"\s*\d{4}", text) for text in texts[:: len(texts) // 100 + 1]):
        whole = np.fromiter(map(len, texts), int, len(texts)) >= 8  # pandas would read "2020" and "now"
        times[whole] = _in_utc(pd.Series(texts[whole], dtype=object), format="ISO8601")
    if (rest := np.isnat(times)).any():
        codes, distinct = pd.factorize(texts[rest])
        times[rest] = from_seconds(dates.seconds_of(distinct, order, zone))[codes]
    return times


def _from_numbers(numbers: np.ndarray, unit: str, calendar: str) -> np.ndarray:
    if "since" in unit.lower():
        return from_counts(numbers, unit, calendar)
    if unit.lower() == "datenum":
        return from_seconds(np.round(86400 * (numbers - 719529)))
    if (size := units.duration(unit)) or np.isnan(numbers).all():
        return from_seconds(numbers * (size or 1))
    typical = np.nanmedian(numbers)
    for digits, layout in _LAYOUTS.items():
        if 1950 <= typical / 10 ** (digits - 4) < 2100:
            times = _from_digits(numbers, layout, unit)
            if np.isnat(times).sum() - np.isnan(numbers).sum() <= len(times) / 10:
                return times
    for size in 1, 1e-3, 1e-6, 1e-9:
        if 1e8 < typical * size < 5e9:
            return from_seconds(numbers * size)
    likely = (unit for (low, high), unit in _LIKELY_ORIGINS.items() if low < typical < high)
    raise InputError(
        f"its times are numbers, such as {typical:g}, with no known origin. Write them as dates or, for tracks, "
        f"give their unit, like {next(likely, _ANY_ORIGIN)}."
    )


def _from_digits(numbers: np.ndarray, layout: str, zone: str) -> np.ndarray:
    """Dates from numbers like 202009131200."""
    codes, distinct = pd.factorize(numbers, use_na_sentinel=False)
    width = len(layout) + 2
    texts = [text if len(text := f"{number:.0f}") == width and number % 1 == 0 else "" for number in distinct]
    local = _in_utc(pd.Series(texts, dtype=object), format=layout)
    return parse_times(local, zone).to_numpy()[codes]
