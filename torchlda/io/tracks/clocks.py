"""Each row's time, from however many columns hold it."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, InputWarning
from torchlda.io.parsing import units, zones
from torchlda.io.parsing.numerals import as_labels, as_numbers, as_texts, as_words
from torchlda.io.parsing.times import from_seconds, parse_times
from torchlda.io.tracks.columns import Column


def times_of(columns: Mapping[str, Column], order: str | None = None) -> pd.Series:
    """From one column, from a date and a time of day, or from the year and its parts."""
    columns = _with_half_day(_with_zone(columns))
    time, date = columns.get("time") or columns.get("date"), columns.get("date")
    clock = next((columns[role] for role in ("time", "clock") if role in columns and _is_clock(columns[role])), None)
    given = set(columns).issuperset
    in_parts = any(given(["year", *rest]) for rest in (["day_of_year"], ["day_of_fix"], ["month", "day"]))
    if time is None or (in_parts and (time is clock or ("day" in columns and time.name == columns["day"].name))):
        return parse_times(pd.Series(from_seconds(_from_parts(columns, clock))), _zone(clock or columns.get("hour")))
    if date is None or not (time is clock or time.name == date.name or _is_within_day(time)):
        return _parse(time, order)
    days = parse_times(date.values, "" if _zone(date) else date.unit, order, date.calendar)
    if not days.dt.normalize().equals(days):
        return _parse(date, order)
    if clock and clock.name != date.name:
        joined = as_texts(days) + " " + _with_colons(clock)
        return _parse(
            Column(clock.name, joined.str.replace(" 00:00:00 ", " ", n=1), _zone(clock) or _zone(date)), order
        )
    seconds = _time_of_day(columns, None) if time.name == date.name else _seconds(time)
    return parse_times(days + pd.to_timedelta(seconds, "s"), _zone(date) or _zone(columns.get("hour")))


def _with_zone(columns: Mapping[str, Column]) -> Mapping[str, Column]:
    """With the zone that a column of its own names as the unit of the times that have none."""
    named = list(as_labels(columns["zone"].values).categories) if "zone" in columns else []
    bare = {role: x for role, x in columns.items() if role in ("time", "date", "clock", "hour") and not x.unit}
    if not named or not bare or not all(map(_is_zone, named)):
        return columns
    if len(named) > 1:
        raise InputError(
            f"its times are in several zones, such as {named[0]} and {named[1]}. Add the zone to each time."
        )
    return {**columns, **{role: replace(x, unit=named[0]) for role, x in bare.items()}}


def _with_half_day(columns: Mapping[str, Column]) -> Mapping[str, Column]:
    """With the AM or PM of a column of its own as part of the times of day."""
    if "half_day" not in columns:
        return columns
    half, changed = as_words(columns["half_day"].values).str.extract("^([ap])m?$")[0], dict(columns)
    for role in columns.keys() & {"time", "date", "clock", "hour"}:
        column = columns[role]
        texts = _with_colons(column) if role != "date" and _is_clock(column) else as_texts(column.values)
        if (timed := texts.str.contains(r"\d:\d\d(?:\.\d+)?$").fillna(False) & half.notna()).any():
            changed[role] = replace(column, values=texts.mask(timed, texts + " " + half + "m"))
        elif role == "hour":
            hour, late = as_numbers(column.values, small=True), half.isin(["p"]).to_numpy(bool)
            hours = pd.Series(hour % 12 + 12 * late).where(half.notna() & (hour < 13), hour)
            changed[role] = replace(column, values=hours)
    return changed


def _seconds(column: Column) -> np.ndarray:
    if column.values.dtype.kind == "m":
        return column.values.dt.total_seconds().to_numpy()
    return as_numbers(column.values, small=True) * (units.duration(column.unit) or np.nan)


def _is_within_day(column: Column) -> bool:
    """Whether it holds durations since midnight."""
    counted = column.values.dtype.kind == "m" or units.duration(column.unit)
    return bool(counted) and bool(pd.Series(_seconds(column)).dropna().between(0, 86400).all())


def _parse(column: Column, order: str | None) -> pd.Series:
    if "local" in column.name.lower() and not _zone(column):
        advice = "Times without a zone are taken as UTC: give theirs, like `units={'time': 'Europe/Oslo'}`."
        warnings.warn(f"The column {column.name} holds local times. {advice}", InputWarning, 2)
    unit = column.unit or ("datenum" if column.name.lower() == "datenum" else "")
    return parse_times(column.values, unit, order, column.calendar)


def _zone(column: Column | None) -> str:
    return column.unit if column and _is_zone(column.unit) else ""


def _is_zone(text: str) -> bool:
    return bool(zones.zone_named(text)) or zones.is_unclear(text)


def _is_clock(column: Column) -> bool:
    """Whether it holds times of day, like 12:30 or 123000."""
    if column.values.dtype.kind in "mM" or "since" in column.unit:
        return False
    cells = column.values.iloc[:: len(column.values) // 100 + 1].tolist()
    sample = [text for cell in cells if re.search(r"\d", text := str(cell).strip().removesuffix(".0"))]
    counted = column.name.lower() in ("hour", "hr") or units.duration(column.unit)
    pattern = r"\d{1,2}[:h]\d\d" if counted else r"\d{1,2}[:h]\d\d|\d{1,6}$"
    return 2 * sum(bool(re.match(pattern, text)) for text in sample) > len(sample)


def _with_colons(clock: Column) -> pd.Series:
    texts = as_texts(clock.values)
    digits = texts.str.fullmatch(r"\d{1,6}").fillna(False)
    if not digits.any():
        return texts
    longest = texts[digits].str.len().max()
    full = (texts + "00" * (3 - (longest + 1) // 2)).str.zfill(6)
    if ((full.str[2] > "5") | (full.str[4] > "5"))[digits].mean() > 0.1:
        raise InputError(
            f"{clock.name} does not hold times of day like 123000. Give its unit, like `units={{'time': 'seconds'}}`."
        )
    return texts.mask(digits, full.str[:2] + ":" + full.str[2:4] + ":" + full.str[4:])


def _within(columns: Mapping[str, Column], role: str, low: float, high: float) -> np.ndarray:
    numbers = as_numbers(columns[role].values, small=True)
    return np.where((low <= numbers) & (numbers < high), numbers, np.nan)


def _time_of_day(columns: Mapping[str, Column], clock: Column | None) -> np.ndarray | float:
    if clock:
        return (parse_times("1970-01-01 " + _with_colons(clock)) - pd.Timestamp(0)).dt.total_seconds().to_numpy()
    parts = [("hour", 3600, 25), ("minute", 60, 60), ("second", 1, 61)]
    return sum((size * _within(columns, role, 0, end) for role, size, end in parts if role in columns), 0.0)


def _from_parts(columns: Mapping[str, Column], clock: Column | None) -> np.ndarray:
    """Seconds since 1970."""
    year = _within(columns, "year", 0, 2262)
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)

    def start(year: np.ndarray, month: np.ndarray | int = 1) -> np.ndarray:
        return ((12 * (year - 1970) + month - 1).astype("M8[M]") - np.datetime64(0, "D")) / np.timedelta64(1, "D")

    ordinals = [_within(columns, role, 0, 368) for role in ("day_of_fix", "day_of_year") if role in columns]
    if ordinals and ("day_of_fix" in columns or not {"month", "day"} <= columns.keys()):
        day = next((days for days in ordinals if np.isfinite(days).any()), ordinals[0])
        # The year is the report's, which may fall on the other side of New Year from the fix.
        first = start(year + np.nan_to_num(np.round((ordinals[-1] - day) / 365)))
    else:
        month, day = _within(columns, "month", 1, 13), _within(columns, "day", 1, 32)
        first = start(year, month)
        day = np.where(first + day - 1 < start(year, month + 1), day, np.nan)
    whole_days = not np.nansum(day % 1)
    return np.round(86400 * (first + day - 1)) + (_time_of_day(columns, clock) if whole_days else 0)
