"""Time zones, as people write them."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

# Hours ahead of UTC.
OFFSETS = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2}
OFFSETS |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "SAST": 2, "MSK": 3, "AWST": 8, "JST": 9}
OFFSETS |= {"KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9}
OFFSETS |= {"AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CDT": -5, "EST": -5}
OFFSETS |= {"EDT": -4, "ADT": -3, "BRT": -3}
# Several zones share each of these abbreviations, so they are not guessed.
SHARED = ("AST", "BST", "CST", "IST")
LARGEST_OFFSET = 14  # hours: no zone is further from UTC

# A sign, hours and optional minutes: "+2", "-03:30" or "+0200".
_SIGNED_HOURS = r"([+-])(\d{1,2})(?::?(\d\d))?"
# An offset from UTC: "UTC-03:30" or "+0200".
_OFFSET = re.compile(f"(?:UTC|GMT)?{_SIGNED_HOURS}")
# A name from the database of time zones: "Europe/Oslo".
_REGION = re.compile(r"[A-Z]\w+(/[A-Z][\w-]+)+")
# Anything shaped like a zone's abbreviation, such as "SGT", except the names of data types.
_LIKE_ABBREVIATION = re.compile(r"(?!TEXT|INT|FLOAT)[A-Z]{1,4}T|WIB|WITA|MSD")
# In a column's name, "west" is a direction, and one or two letters could mean anything.
_IN_NAMES = "|".join(name for name in (*OFFSETS, *SHARED) if len(name) > 2 and name != "WEST")
# A zone at the end of a column's name: the "UTC+2" of "time_UTC+2".
ZONE_AT_END = re.compile(rf"(?<=\w)[ _,]+((?:{_IN_NAMES})(?: ?{_SIGNED_HOURS})?)$", re.IGNORECASE)


def is_unclear(text: str) -> bool:
    """Return whether `text` looks like a zone's abbreviation, but is shared or not known.

    >>> is_unclear("AST"), is_unclear("SGT"), is_unclear("CEST"), is_unclear("TEXT")
    (True, True, False, False)
    """
    if text in OFFSETS:
        return False
    return text.upper() in SHARED or bool(_LIKE_ABBREVIATION.fullmatch(text))


def zone_named(text: str) -> tzinfo | None:
    """Return the zone that `text` names, or None if it names none clearly.

    A zone may be written like "CEST", "UTC-03:30", "+0200" or "Europe/Oslo".
    """
    compact = text.replace(" ", "").replace("\N{MINUS SIGN}", "-").upper()
    if compact in OFFSETS:
        return timezone(timedelta(hours=OFFSETS[compact]))
    if offset := _OFFSET.fullmatch(compact):
        sign, hours, minutes = offset.groups()
        if int(hours) <= LARGEST_OFFSET:
            size = timedelta(hours=int(hours), minutes=int(minutes or 0))
            return timezone(size if sign == "+" else -size)
    if not _REGION.fullmatch(text):
        return None
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        return None
