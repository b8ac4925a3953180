"""Recognising columns and variables by their names."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from torchlda.io.parsing import zones

_HEMISPHERE = ("hemisphere", "hemi", "hem", "direction", "dir", "ref")
# The spellings of each, best first, in lower case and without separators.
SPELLINGS = {
    "lon": ["longitude", "lon", "long", "lng", "lon360", "longitud", "lons", "laengengrad", "langengrad"],
    "lat": ["latitude", "lat", "latitud", "lats", "breitengrad"],
    "time": [
        *("datetime", "timestamp", "time", "validtime", "datetimestamp", "dateandtime", "datadate", "date"),
        *("epochtime", "epoch", "unixtime", "unixtimestamp", "isotime", "passtime", "juld", "times", "datenum"),
        *("utc", "gmt", "zeit", "datum", "fecha", "t"),
    ],
    "date": ["date", "datum", "fecha", "day"],
    "clock": ["time", "timeofday", "hhmmss", "hhmm", "uhrzeit", "zeit", "heure", "hora", "hour", "utc", "gmt"],
    "zone": ["timezone", "tz"],
    "year": ["year", "yr", "yyyy", "yy"],
    "month": ["month", "mon", "mo"],
    "day": ["day", "dy", "dd"],
    "hour": ["hour", "hr", "hh"],
    "minute": ["minute", "min", "mn"],
    "second": ["second", "sec", "ss"],
    "half_day": ["ampm", "meridiem"],
    "day_of_year": ["doy", "dayofyear", "yearday", "yday", "jday", "julianday"],
    "day_of_fix": ["posdoy"],
    "id": [
        *("id", "trajectory", "trajectoryid", "drifter", "drifterid", "buoy", "buoyid", "floeid", "particleid"),
        *("platformid", "platformcode", "platformnumber", "platform", "track", "trackid", "device", "deviceid"),
        *("devicename", "driftername", "buoyname", "spotterid", "floatid", "traj", "trajid", "particle", "float"),
        *("wmo", "wmoid", "imei", "ptt", "esn", "floe", "ids", "name"),
    ],
    "x": ["x", "easting", "xstere", "xpos", "posx", "xposition", "xcoord", "utmx"],
    "y": ["y", "northing", "ystere", "ypos", "posy", "yposition", "ycoord", "utmy"],
    "east_west": [
        *("ew", "eastwest", "ewindicator"),
        *(name + end for name in ("lon", "long", "longitude") for end in (*_HEMISPHERE, "ew")),
    ],
    "north_south": [
        *("ns", "northsouth", "nsindicator"),
        *(name + end for name in ("lat", "latitude") for end in (*_HEMISPHERE, "ns")),
    ],
    "u_wind": [
        *("u10", "10u", "uwind", "windu", "eastwardwind", "uwnd", "uas", "u10m", "windeast", "windu10"),
        *("iwinde0layer", "xwind", "u"),
    ],
    "v_wind": [
        *("v10", "10v", "vwind", "windv", "northwardwind", "vwnd", "vas", "v10m", "windnorth", "windv10"),
        *("iwindn0layer", "ywind", "v"),
    ],
    "wind_speed": ["windspeed", "wspd", "windspd"],
    "wind_from": ["windfromdirection", "winddirectionfrom", "winddirection", "winddir", "wdir"],
    "wind_to": ["windtodirection", "winddirectionto"],
    "rotation": ["rotationrate", "angularvelocity", "rotation", "zeta"],
    "radius": ["radius", "floeradius"],
    "area": ["area", "floearea"],
    "error": [
        *("positionerror", "locationerror", "poserror", "errorradius", "horizontalaccuracy", "positionaccuracy"),
        *("accuracy", "error", "errlat", "laterror", "latitudeerror"),
    ],
    "argos_class": ["locationclass", "locclass", "argosclass", "argoslc", "lc", "locationquality", "locquality"],
    "quality": ["positionqc", "locationqc", "qcposition"],
    "drogue_lost": ["droguelostdate", "droguelossdate", "drogueoffdate", "droguelost"],
    "drogue_on": ["droguestatus", "drogued", "hasdrogue", "drogueon"],
}
_QUALIFIERS = {"utc", "gmt", "local", "deg", "degree", "degrees", "decimal", "dd", "gps", "obs", "device"}
_QUALIFIERS |= {"north", "east", "south", "west", "n", "e", "s", "w", "fix", "position", "pos", "location", "loc"}
_QUALIFIERS |= {"estimated", "string"}
_BRACKETS = re.compile(r"[(\[]([^(\[]*?)[)\]]")
_UNIT_AT_END = re.compile(
    r"(?<=\w)[ _/,]+((?:[ck]?m|rad|deg)(?:[ _/]|_per_|p)?(?:s|h|day)(?:-?1)?|[ck]?m[2²]?|met(?:er|re)s|knots|kts?"
    r"|s|sec|seconds|min|minutes|h|hours|days|(?:deg(?:rees?)?_?|°)?(?:w|west|south))$",
    re.IGNORECASE,
)


def unit(name: str) -> str:
    """The unit or the time zone in `name`, if there is one.

    >>> unit("u (m s-1)"), unit("area_km2"), unit("time_CEST"), unit("depth")
    ('m s-1', 'km2', 'CEST', '')
    """
    found = _BRACKETS.search(name) or zones.AT_END.search(name) or _UNIT_AT_END.search(name.strip())
    return found[1].strip() if found else ""


def is_numbering(name: str) -> bool:
    """Whether `name` is like "unit_id" or "serial number"."""
    return _words(name)[-1:] in (["id"], ["number"], ["serial"], ["no"], ["nr"])


def is_floe(name: str) -> bool:
    """Whether `name` is like "floe_id"."""
    return _words(name)[:1] in (["floe"], ["floeid"])


def compass(name: str) -> set[str]:
    """The points of the compass that `name` has as words.

    >>> compass("LonW"), compass("South latitude"), compass("lon")
    ({'w'}, {'s'}, set())
    """
    return {word[0] for word in _words(name) if re.fullmatch("n(orth)?|s(outh)?|e(ast)?|w(est)?", word)}


def part_of_degree(name: str) -> str | None:
    """The role of a column that holds only the minutes or the seconds of a coordinate.

    >>> part_of_degree("lat(min*1e5)"), part_of_degree("LonSec"), part_of_degree("lat (deg min)")
    ('lat_minutes', 'lon_seconds', None)
    """
    words = [word for word in _words(re.sub(r"[(\[]|\*.*", " ", name[:200])) if word not in ("gps", "decimal")]
    if len(words) != 2 or not (part := re.fullmatch(r"(min(?:ute)?s?)|sec(?:ond)?s?", words[1])):
        return None
    axis = next((axis for axis in ("lon", "lat") if words[0] in SPELLINGS[axis]), None)
    return axis and f"{axis}_{'minutes' if part[1] else 'seconds'}"


def every(role: str, names: Iterable[object]) -> list[tuple[str, str]]:
    """Each of `names` that could mean `role`, after its spelling, best first."""
    spellings = SPELLINGS[role]
    ranked = [
        ("local" in name.lower(), spellings.index(form), level, name)
        for name in map(str, names)
        for level, form in enumerate(_forms(name))
        if form in spellings
    ]
    return [(spellings[rank], name) for _, rank, _, name in sorted(ranked, key=lambda entry: entry[:3])]


def matches(role: str, names: Iterable[object]) -> dict[str, str]:
    """The `names` that could mean `role`, keyed by their spelling, best first."""
    found: dict[str, str] = {}
    for spelling, name in every(role, names):
        found.setdefault(spelling, name)
    return found


def find(role: str, names: Iterable[object]) -> str | None:
    """The best of `names` for `role`, if any fits."""
    return next(iter(matches(role, names).values()), None)


def _words(name: str) -> list[str]:
    bare = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", _BRACKETS.sub(" ", name)))
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower())


@lru_cache(maxsize=4096)
def _forms(name: str) -> tuple[str, str, str]:
    """`name` without brackets and separators; that without a unit at its end; and without words such as "GPS" too."""
    words = _words(_UNIT_AT_END.sub("", zones.AT_END.sub("", name[:200].strip())))
    return "".join(_words(name)), "".join(words), "".join(word for word in words if word not in _QUALIFIERS)
