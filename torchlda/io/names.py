"""Recognising columns and variables by their names."""

import re
from collections.abc import Iterable

# The spellings of each, best first, in lower case and without separators.
SPELLINGS = {
    "lon": ["longitude", "lon", "long", "lng"],
    "lat": ["latitude", "lat"],
    "time": ["datetime", "timestamp", "time", "validtime", "date", "epochtime", "epoch", "utc"],
    "id": [
        *("id", "trajectory", "trajectoryid", "drifter", "drifterid", "buoy", "buoyid", "floeid"),
        *("platform", "platformid", "platformcode", "track", "trackid", "device", "deviceid", "devicename"),
        *("wmo", "imei", "floe", "name"),
    ],
    "x": ["x", "xm", "xkm"],
    "y": ["y", "ym", "ykm"],
    "u_wind": ["u10", "10u", "uwind", "windu", "eastwardwind", "uwnd", "uas", "u10m", "u"],
    "v_wind": ["v10", "10v", "vwind", "windv", "northwardwind", "vwnd", "vas", "v10m", "v"],
}
_QUALIFIERS = {"utc", "gmt", "deg", "degree", "degrees", "dd", "north", "east", "n", "e", "gps", "obs", "device"}


def _words(name: str) -> list[str]:
    bare = re.sub(r"[(\[].*?[)\]]", " ", name)
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower())


def is_numbering(name: str) -> bool:
    """Whether `name` is like "unit_id" or "serial number"."""
    return _words(name)[-1:] in (["id"], ["number"], ["serial"])


def unit(name: str) -> str:
    """What `name` has in brackets, or else its last word: in lower case, with letters and digits only."""
    bracketed = re.search(r"[(\[](.*?)[)\]]", name)
    return re.sub(r"\W", "", bracketed[1].lower()) if bracketed else "".join(_words(name)[-1:])


def _forms(name: str) -> tuple[str, str]:
    """`name` without units and separators; and that without words such as "UTC" too."""
    words = _words(name)
    return "".join(words), "".join(word for word in words if word not in _QUALIFIERS)


def matches(role: str, names: Iterable[object]) -> dict[str, str]:
    """The `names` that could mean `role`, keyed by their spelling, best first."""
    forms = {str(name): _forms(str(name)) for name in names}
    found: dict[str, str] = {}
    for spelling in SPELLINGS[role]:
        for name in [name for level in (0, 1) for name in forms if forms[name][level] == spelling][:1]:
            found[spelling] = name
    return found


def find(role: str, names: Iterable[object]) -> str | None:
    """The best of `names` for `role`, if any fits."""
    return next(iter(matches(role, names).values()), None)
