"""Time zones, as people write them."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

# Hours ahead of UTC. An abbreviation that several zones share is not guessed.
OFFSETS = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
OFFSETS |= {"EET": 2, "EEST": 3, "SAST": 2, "MSK": 3, "AWST": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
OFFSETS |= {"NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6}
OFFSETS |= {"CDT": -5, "EST": -5, "EDT": -4, "ADT": -3, "BRT": -3}
SHARED = ("AST", "BST", "CST", "IST")

_SHIFT = r"([+-])(\d{1,2})(?::?(\d\d))?"
_ABBREVIATIONS = "|".join(name for name in (*OFFSETS, *SHARED) if len(name) > 2 and name != "WEST")
AT_END = re.compile(rf"(?<=\w)[ _,]+((?:{_ABBREVIATIONS})(?: ?{_SHIFT})?)$", re.IGNORECASE)


def is_unclear(text: str) -> bool:
    """Whether `text` looks like a zone's abbreviation, but is shared or not known.

    >>> is_unclear("AST"), is_unclear("SGT"), is_unclear("CEST"), is_unclear("TEXT")
    (True, True, False, False)
    """
    like = text.upper() in SHARED or re.fullmatch(r"(?!TEXT|INT|FLOAT)[A-Z]{1,4}T|WIB|WITA|MSD", text)
    return bool(like) and text not in OFFSETS


def zone_named(text: str) -> tzinfo | None:
    """The zone that `text` names, like "CEST", "UTC-03:30", "+0200" or "Europe/Oslo", if it is clear."""
    short = text.replace(" ", "").replace("\N{MINUS SIGN}", "-").upper()
    if short in OFFSETS:
        return timezone(timedelta(hours=OFFSETS[short]))
    if (shift := re.fullmatch(f"(?:UTC|GMT)?{_SHIFT}", short)) and int(shift[2]) <= 14:
        ahead = timedelta(hours=int(shift[2]), minutes=int(shift[3] or 0))
        return timezone(ahead if shift[1] == "+" else -ahead)
    try:
        return ZoneInfo(text) if re.fullmatch(r"[A-Z]\w+(/[A-Z][\w-]+)+", text) else None
    except (KeyError, ValueError, OSError):
        return None
