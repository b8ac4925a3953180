"""Units, as people write them."""

import math
import re
import unicodedata
from collections.abc import Mapping

from torchlda.core.errors import InputError

METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0}
METRES |= {prefix + name: size for prefix, size in [("centi", 0.01), ("kilo", 1000.0)] for name in ("meter", "metre")}
METRES |= {"ft": 0.3048, "feet": 0.3048, "nmi": 1852.0}
SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}
SECONDS |= {"min": 60.0, "minute": 60.0}
FRACTIONS = {"ms": 1e-3, "millisecond": 1e-3, "us": 1e-6, "microsecond": 1e-6, "ns": 1e-9, "nanosecond": 1e-9}
RADIANS = {"rad": 1.0, "radian": 1.0, "deg": math.pi / 180, "degree": math.pi / 180, "": 1.0}
KNOT = 1852 / 3600
NAMED_SPEEDS = dict.fromkeys(["kt", "kts", "kn", "knot", "knots"], KNOT) | {"mph": 0.44704, "kph": 1 / 3.6}


def attribute(attributes: Mapping[object, object]) -> str | None:
    """A variable's units, however the attribute is spelt."""
    found = (str(value).strip() for name, value in attributes.items() if str(name).lower() in ("units", "unit"))
    return next(found, None) or None


def is_degrees(unit: str) -> bool:
    """Whether `unit` is like "degrees_north" or "°E"."""
    return bool(re.match(r"(decimal.?)?deg|°|dd$", unit.strip().lower()))


def is_length(unit: str) -> bool:
    """Whether `length` knows `unit`."""
    return unit.strip().lower().removesuffix("s") in METRES


def length(unit: str) -> float:
    """`unit` in metres."""
    if not is_length(unit):
        raise InputError(f"{unit!r} is not a unit of length, such as m or km.")
    return METRES[unit.strip().lower().removesuffix("s")]


def area(unit: str) -> float:
    """`unit` in square metres.

    >>> area("km²"), area("m^2")
    (1000000.0, 1.0)
    """
    side, squares = re.subn(r"(\^|\*\*)?2$|^sq(uare)?[ _.]*", "", unicodedata.normalize("NFKC", unit).strip().lower())
    if squares != 1 or not is_length(side):
        raise InputError(f"{unit!r} is not a unit of area, such as km2.")
    return length(side) ** 2


def duration(unit: str) -> float | None:
    """`unit` in seconds, if it is one of time."""
    known, word = SECONDS | FRACTIONS, unit.strip().lower()
    return known.get(word) or known.get(word.removesuffix("s"))


def speed(unit: str) -> float:
    """`unit` in m/s.

    >>> speed("cm s**-1"), speed("Metres per second"), round(speed("knots"), 3)
    (0.01, 1.0, 0.514)
    """
    if (size := NAMED_SPEEDS.get(re.sub(r"[^a-z]", "", unit.lower())) or _rate(unit, METRES)) is None:
        raise InputError(f"{unit!r} is not a unit of speed, such as m/s.")
    return size


def rotation(unit: str) -> float:
    """`unit` in rad/s."""
    if (size := _rate(unit.replace("°", "deg"), RADIANS)) is None:
        raise InputError(f"{unit!r} is not a unit of rotation, such as rad/day.")
    return size


def _rate(unit: str, amounts: Mapping[str, float]) -> float | None:
    letters = re.sub(r"[^a-z]", "", unit.lower()).replace("per", "")
    parts = re.fullmatch(f"({'|'.join(amounts)})s?p?({'|'.join(SECONDS)})s?", letters)
    return None if parts is None or re.search("[2-9²]", unit) else amounts[parts[1]] / SECONDS[parts[2]]
