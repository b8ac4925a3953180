"""Units of length and speed, as people write them."""

import re
from collections.abc import Mapping

from torchlda.errors import InputError

METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0}
METRES |= {prefix + name: size for prefix, size in [("centi", 0.01), ("kilo", 1000.0)] for name in ("meter", "metre")}
SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}
KNOT = 1852 / 3600


def attribute(attributes: Mapping[object, object]) -> str | None:
    """A variable's units, however the attribute is spelt."""
    found = (str(value).strip() for name, value in attributes.items() if str(name).lower() in ("units", "unit"))
    return next(found, None) or None


def length(unit: str) -> float:
    """`unit` in metres."""
    if (size := METRES.get(unit.strip().lower().removesuffix("s"))) is None:
        raise InputError(f"{unit!r} is not a unit of length, such as m or km.")
    return size


def speed(unit: str) -> float:
    """`unit` in m/s.

    >>> speed("cm s**-1"), speed("Metres per second"), round(speed("knots"), 3)
    (0.01, 1.0, 0.514)
    """
    letters = re.sub(r"[^a-z]", "", unit.lower()).replace("per", "")
    if letters in ("kt", "kts", "kn", "knot", "knots"):
        return KNOT
    parts = re.fullmatch(f"({'|'.join(METRES)})s?p?({'|'.join(SECONDS)})s?", letters)
    if parts is None or re.search("[2-9²]", unit):
        raise InputError(f"{unit!r} is not a unit of speed, such as m/s.")
    return METRES[parts[1]] / SECONDS[parts[2]]
