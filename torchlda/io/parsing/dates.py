"""Dates and times of day in any spelling. They are read apart, since a long column has few different ones of each."""

import re
import sys
import unicodedata
from datetime import date, tzinfo
from functools import cache

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError
from torchlda.io.parsing.zones import zone_named

# How the months' names start in English, German, French, Spanish, Italian, Dutch and the Nordic languages.
_MONTHS = (
    *("jan|ene|gen", "feb|fev", "mar|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei|maj", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott", "nov", "dec|dez|dic|des"),
)
_CLOCK = re.compile(
    r"(?<!\d)(\d{1,2})[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:]) ?(?:([AaPp])\.?[Mm]\b\.?)?"
    r" ?((?:UTC|GMT)? ?[-+−]\d{1,2}(?::?\d\d)?|[A-Z]\w+/[\w/-]+|[A-Z]{1,5}\b)?"
)
_DOTTED_CLOCK = re.compile(r"(?<=\d[ T_])(\d\d?)[.-](\d\d)(?:[.-](\d\d))?(?=Z?$)|(?<=\d[ T_])(\d\d)(\d\d)(\d\d)(?=Z?$)")
_EPOCH = date(1970, 1, 1)


def seconds_of(texts: np.ndarray, order: str | None, zone: tzinfo | None) -> np.ndarray:
    """Seconds since 1970 in UTC, or NaN. `zone` is that of the texts that name none."""
    days, clocks, ahead = [], np.zeros(len(texts)), np.full(len(texts), np.nan)
    read_clock, unclear = cache(_clock), []
    for i, text in enumerate(texts):
        text = unicodedata.normalize("NFKC", text).strip()
        if found := _CLOCK.search(text) or _CLOCK.search(text := _DOTTED_CLOCK.sub(_with_colons, text)):
            text = f"{text[: found.start()]} {text[found.end() :]}"
            clocks[i], offset = read_clock(found.groups())
            if offset is not None:
                ahead[i] = offset
            elif found[5]:
                clocks[i] = np.nan
                unclear.append(found[5])
        days.append(sys.intern(text))
    if len(unclear) > len(texts) / 10:
        raise InputError(f"the time zone {unclear[0]!r} is not clear. Write it as an offset, like +02:00.")
    codes, distinct = pd.factorize(np.array(days, object))
    local = 86400 * _days(list(distinct), order)[codes] + clocks
    return np.where(np.isnan(ahead), _from_zone(local, zone), local - ahead)


def _with_colons(clock: re.Match[str]) -> str:
    return ":".join(filter(None, clock.groups()))


def _clock(parts: tuple[str | None, ...]) -> tuple[float, float | None]:
    """Seconds since midnight, and the zone's seconds ahead of UTC."""
    hour, minute, second = (float((part or "0").replace(",", ".")) for part in parts[:3])
    if half := parts[3]:
        hour = hour % 12 + 12 * (half in "Pp" or hour > 12)
    offset = zone.utcoffset(None) if (zone := zone_named(parts[4] or "")) else None
    seconds = 3600 * hour + 60 * minute + second
    valid = seconds <= 86400 and minute < 60 and second < 61
    return seconds if valid else np.nan, None if offset is None else offset.total_seconds()


def _from_zone(local: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    """In UTC. The hour that comes twice when the clocks go back could be either, so it is NaN."""
    if zone is None:
        return local
    times = pd.DatetimeIndex(np.round(1e3 * local).astype("datetime64[ms]"))
    times = times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
    return np.asarray((times - pd.Timestamp(0)).total_seconds())


def _days(texts: list[str], order: str | None) -> np.ndarray:
    """Days since 1970. Without an `order`, the dates together must show it."""

    def read(order: str) -> np.ndarray:
        return np.array([_day(text, order) for text in texts])

    if order:
        return read(order)
    dmy, mdy, ymd = read("dmy"), read("mdy"), read("ymd")
    # Taking 20/09/13 and 20/09/14 for days first would put them a year apart.
    if all(_is_tighter(ymd, other) for other in (dmy, mdy)):
        return ymd
    only_dmy, only_mdy = (bool((np.isfinite(a) & np.isnan(b)).any()) for a, b in [(dmy, mdy), (mdy, dmy)])
    if only_dmy != only_mdy:
        return dmy if only_dmy else mdy
    differing = [text for text, a, b in zip(texts, dmy, mdy, strict=True) if a != b and np.isfinite([a, b]).any()]
    if all(re.match(r"\s*\d+\.", text) for text in differing):  # with full stops, the day always comes first
        return dmy
    raise InputError(
        f"it is not clear whether the day or the month comes first in dates like {differing[0].strip()!r}. "
        "Write the year first or, for tracks, give `dates='dmy'` or `dates='mdy'`."
    )


def _is_tighter(days: np.ndarray, others: np.ndarray) -> bool:
    days, others = days[np.isfinite(days)], others[np.isfinite(others)]
    return len(days) > len(others) or (len(days) == len(others) > 0 and 10 * np.ptp(days) < np.ptp(others))


def _day(text: str, order: str) -> float:
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.lower()))
    numbers = re.findall(r"\d+", re.sub(r"^\s*(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", text))
    months = [i + 1 for word in re.findall("[a-z]+", text) for i, name in enumerate(_MONTHS) if re.match(name, word)]
    if len(numbers) == 2 and months:
        order = "ymd" if len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) < 4) else "dmy"
        numbers.insert(1, str(months[-1]))
    if len(numbers) != 3 or max(map(len, numbers)) > 4:
        return np.nan
    parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    year, month, day = (int(parts[key]) for key in "ymd")
    if len(parts["y"]) == 2:
        year += 1900 if year >= 70 else 2000
    try:
        return (date(year, month, day) - _EPOCH).days if 1678 <= year < 2262 else np.nan
    except ValueError:
        return np.nan
