"""Reading track files, for every command that takes them."""

import json
import re
import sys
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from torchlda.cli.messages import with_flags
from torchlda.cli.printing import table
from torchlda.io.tracks.hints import DATE_ORDERS, OPTIONAL_RULES, ROLES, Hints

if TYPE_CHECKING:
    from torchlda.data.tracks import Tracks


def add_arguments(parser: ArgumentParser) -> None:
    """The files, and the flags that say how to read them."""
    kinds = "tracks as CSV, Parquet, NetCDF or Zarr, or folders of them"
    parser.add_argument("files", nargs="+", type=Path, metavar="FILES", help=kinds)
    add = parser.add_argument_group("reading, where a guess fails").add_argument
    pairs: dict = {"type": _pairs, "action": "extend", "default": []}
    add("--columns", **pairs, metavar="ROLE=NAME,...", help=f"the column for any of: {', '.join(ROLES)}")
    add("--units", **pairs, metavar="ROLE=UNIT,...", help="like x=km, 'time=days since 1950-01-01' or time=UTC+2")
    add("--dates", choices=DATE_ORDERS, help="the order of day, month and year in dates like 01/02/2020")
    add("--crs", help="the projection of x and y, like EPSG:3413")
    add("--ice", action=BooleanOptionalAction, help="whether the tracks are of sea ice (default: as the files say)")
    rules = ", ".join(["zero", *(rule.replace(" ", "-") for rule in OPTIONAL_RULES[1:]), "or all"])
    add("--keep", type=_rules, action="extend", default=[], metavar="RULE,...", help=f"do not drop: {rules}")


def inspect(options: Namespace) -> None:
    """show what is read from track files, and what is dropped"""
    from torchlda.data.tracks import inspect_tracks, why_empty
    from torchlda.io.tracks.measurements import MEASURED

    tracks = inspect_tracks(options.files, Hints(**_hints(options)), options.keep)
    if tracks.fixes.empty:
        print(with_flags(why_empty(tracks), vars(options)), file=sys.stderr)
    if options.json:
        print(json.dumps(tracks.summary()))
        return
    rows = {name: value for name, value in tracks.summary().items() if name != "dropped"}
    if tracks.origin is None and len(lon := tracks.fixes.lon):
        lon = min((lon + 180) % 360 - 180, lon % 360, key=lambda x: round(x.max() - x.min(), 6))  # for the date line
        rows |= {"lon_min": round(lon.min(), 8), "lon_max": round(lon.max(), 8)}
    rows |= {"dropped": _dropped(tracks) or "nothing", "kind": "sea ice" if tracks.ice else None}
    rows["also read"] = ", ".join(name for name in MEASURED if name in tracks.fixes) or None
    table({name: value for name, value in rows.items() if value is not None})


def read(options: Namespace) -> "Tracks":
    """The tracks that `options` name, with a line on standard error that says what was read."""
    from torchlda.data.tracks import read_tracks

    tracks = read_tracks(options.files, **_hints(options), keep=options.keep)
    dropped = f" Dropped: {_dropped(tracks)}." if tracks.dropped else ""
    count = tracks.fixes.id.nunique()
    print(f"Read {len(tracks.fixes)} fixes of {count} drifter{'s' * (count > 1)}.{dropped}", file=sys.stderr)
    return tracks


def _hints(options: Namespace) -> dict:
    pairs = {"columns": dict(options.columns), "units": dict(options.units)}
    return pairs | {"dates": options.dates, "crs": options.crs, "ice": options.ice}


def _pairs(text: str) -> list[tuple[str, str]]:
    """A comma starts a new pair only before `ROLE=`, so a name may hold one."""
    parts = [pair.partition("=") for pair in re.split(r",(?=\s*\w+=)", text)]
    if not all(role and value for role, _, value in parts):
        raise ArgumentTypeError(f"{text!r} is not like ROLE=VALUE, where the roles are {', '.join(ROLES)}")
    return [(role.strip(), value.strip()) for role, _, value in parts]


def _rules(text: str) -> list[str]:
    return [rule.strip() for rule in re.split(r",(?! ?0\))", text)]


def _dropped(tracks: "Tracks") -> str:
    return "; ".join(f"{reason}: {count}" for reason, count in tracks.dropped.items())
