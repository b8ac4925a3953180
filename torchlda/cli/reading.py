"""Reading the files of drifters and of other instruments, for every command that takes them."""

import json
import re
import sys
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from torchlda.cli.messages import with_flags
from torchlda.cli.printing import print_values
from torchlda.io.tracks.hints import (
    ALTIMETER,
    CURRENT_METER,
    DATE_ORDERS,
    INSTRUMENTS,
    OPTIONAL_RULES,
    RADAR,
    ROLES,
    TOTALS,
    TRACKS,
    Hints,
    instrument_named,
)

if TYPE_CHECKING:
    import pandas as pd

    from torchlda.data.readings import Readings
    from torchlda.data.tracks import Tracks

# A comma starts a new pair only before `ROLE=`, so the name of a column may hold one.
COMMA_BEFORE_ROLE = re.compile(r",(?=\s*\w+=)")
# The name of one rule holds the position `(0, 0)`, whose comma does not end it.
COMMA_BETWEEN_RULES = re.compile(r",(?! ?0\))")
WIDTH_DECIMALS = 6
SHOWN_DECIMALS = 8  # of a degree, which is a millimetre
MOST_IDS_SHOWN = 6
# What an instrument's ids name, in the singular and the plural, and what its rows are called.
ID_NOUNS = {
    TRACKS: ("drifter", "drifters"),
    RADAR: ("site", "sites"),
    TOTALS: ("network", "networks"),
    ALTIMETER: ("pass", "passes"),
    CURRENT_METER: ("meter", "meters"),
}
VALUE_NOUNS = {
    RADAR: "radar radials",
    TOTALS: "radar totals",
    ALTIMETER: "altimeter heights",
    CURRENT_METER: "currents",
}


def add_reading_arguments(parser: ArgumentParser) -> None:
    """Add the input files to a command, and the flags that say how to read them."""
    parser.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILES",
        help="tracks (CSV, Excel, NetCDF, GPX, KML, JSON, NMEA and others), HF radar files, "
        "along-track sea level or current meters, or folders of them",
    )
    group = parser.add_argument_group("reading, where a guess fails")
    group.add_argument(
        "--instrument",
        choices=[instrument.replace(" ", "-") for instrument in INSTRUMENTS],
        help="what a table is from, if it has that instrument's columns",
    )
    group.add_argument(
        "--columns",
        type=_parse_pairs,
        action="extend",
        default=[],
        metavar="ROLE=NAME,...",
        help=f"the column for any of: {', '.join(ROLES)}",
    )
    group.add_argument(
        "--units",
        type=_parse_pairs,
        action="extend",
        default=[],
        metavar="ROLE=UNIT,...",
        help="like x=km, 'time=days since 1950-01-01' or time=UTC+2",
    )
    group.add_argument(
        "--dates",
        choices=DATE_ORDERS,
        help="the order of day, month and year in dates like 01/02/2020",
    )
    group.add_argument("--crs", help="the projection of x and y, like EPSG:3413")
    group.add_argument(
        "--ice",
        action=BooleanOptionalAction,
        help="whether the tracks are of sea ice (default: as the files say)",
    )
    # The first rule's full name has brackets and a comma, so it is shown by its short name.
    rules = ["zero", *(rule.replace(" ", "-") for rule in OPTIONAL_RULES[1:])]
    group.add_argument(
        "--keep",
        type=_parse_rules,
        action="extend",
        default=[],
        metavar="RULE,...",
        help=f"do not drop: {', '.join(rules)}, or all",
    )


def inspect_command(options: Namespace) -> None:
    """Show what is read from the files of each instrument, and what is dropped."""
    from torchlda.data.readings import inspect_observations
    from torchlda.data.tracks import Tracks

    def report(complaint: str) -> None:
        print(with_flags(complaint, vars(options)), file=sys.stderr)

    found = inspect_observations(options.files, hints_of(options), options.keep, report)
    has_only_tracks = all(isinstance(each, Tracks) for each in found)
    if options.json:
        summaries = [{"instrument": TRACKS} | each.summary() for each in found]
        print(json.dumps(found[0].summary() if has_only_tracks else {"sources": summaries}))
        return
    for number, each in enumerate(found):
        shown = _shown_of_tracks(each) if isinstance(each, Tracks) else _shown_of_readings(each)
        if not has_only_tracks:
            shown = {"instrument": TRACKS} | shown
        if number > 0:
            print()
        print_values({name: value for name, value in shown.items() if value is not None})


def _shown_of_tracks(tracks: "Tracks") -> dict[str, object]:
    """Return what `inspect` prints of tracks, with None for a line that does not apply."""
    from torchlda.io.tracks.measurements import MEASURED

    shown = {name: value for name, value in tracks.summary().items() if name != "dropped"}
    if tracks.origin is None and not tracks.fixes.empty:
        shown["lon_min"], shown["lon_max"] = _longitude_range(tracks.fixes.lon)
    shown["dropped"] = _list_counts(tracks.dropped) or "nothing"
    shown["kind"] = "sea ice" if tracks.ice else None
    also_read = [name for name in (*MEASURED, "type") if name in tracks.fixes]
    shown["also read"] = ", ".join(also_read) or None
    return shown


def _shown_of_readings(readings: "Readings") -> dict[str, object]:
    """Return what `inspect` prints of another instrument."""
    table = readings.table
    summary = readings.summary()
    ids = table.id.unique()
    names = f" ({', '.join(ids)})" if 0 < len(ids) <= MOST_IDS_SHOWN else ""
    _, plural = ID_NOUNS[readings.instrument]
    shown: dict[str, object] = {"instrument": readings.instrument, plural: f"{len(ids)}{names}"}
    shown |= {name: summary[name] for name in ("readings", "start", "end")}
    if not table.empty:
        ranges = {"lat": (table.lat.min(), table.lat.max()), "lon": _longitude_range(table.lon)}
        if "depth" in table:
            ranges["depth"] = table.depth.min(), table.depth.max()
        for name, ends in ranges.items():
            shown[f"{name}_min"], shown[f"{name}_max"] = (
                round(end, SHOWN_DECIMALS) for end in ends
            )
    shown["dropped"] = _list_counts(readings.dropped) or "nothing"
    if "height" in table:
        shown["heights"] = "anomalies" if readings.anomalies else "absolute dynamic topography"
    shown["also read"] = "error" if "error" in table else None
    return shown


def _longitude_range(lon: "pd.Series") -> tuple[float, float]:
    """Return the western and the eastern end of some longitudes, the short way round the Earth."""
    conventions = [(lon + 180) % 360 - 180, lon % 360]
    # The widths are rounded, so that rounding error does not choose between equal ones.
    lon = min(conventions, key=lambda values: round(values.max() - values.min(), WIDTH_DECIMALS))
    return round(lon.min(), SHOWN_DECIMALS), round(lon.max(), SHOWN_DECIMALS)


def read_named_observations(options: Namespace) -> "list[Tracks | Readings]":
    """Read the files that a command names, and say on standard error what was read."""
    from torchlda.data.readings import inspect_observations
    from torchlda.data.tracks import refuse

    found = inspect_observations(options.files, hints_of(options), options.keep, refuse)
    for each in found:
        _say_what_was_read(each)
    return found


def _say_what_was_read(found: "Tracks | Readings") -> None:
    from torchlda.data.tracks import Tracks

    if isinstance(found, Tracks):
        table, values, nouns = found.fixes, "fixes", ID_NOUNS[TRACKS]
    else:
        table, values, nouns = (
            found.table,
            VALUE_NOUNS[found.instrument],
            ID_NOUNS[found.instrument],
        )
    count = table.id.nunique()
    singular, plural = nouns
    dropped = f" Dropped: {_list_counts(found.dropped)}." if found.dropped else ""
    owners = f"{count} {singular if count == 1 else plural}"
    print(f"Read {len(table)} {values} of {owners}.{dropped}", file=sys.stderr)


def hints_of(options: Namespace) -> Hints:
    """Return what the flags say about how to read the files."""
    return Hints(
        columns=dict(options.columns),
        units=dict(options.units),
        dates=options.dates,
        crs=options.crs,
        ice=options.ice,
        instrument=instrument_named(options.instrument),
    )


def _parse_pairs(text: str) -> list[tuple[str, str]]:
    """Split text like `lon=X,lat=Y` into roles and their values."""
    pairs = []
    for pair in COMMA_BEFORE_ROLE.split(text):
        role, _, value = pair.partition("=")
        if not (role and value):
            raise ArgumentTypeError(
                f"{text!r} is not like ROLE=VALUE, where the roles are {', '.join(ROLES)}"
            )
        pairs.append((role.strip(), value.strip()))
    return pairs


def _parse_rules(text: str) -> list[str]:
    """Split a list of the names of cleaning rules."""
    return [rule.strip() for rule in COMMA_BETWEEN_RULES.split(text)]


def _list_counts(dropped: dict[str, int]) -> str:
    """Return how many rows were dropped for each reason."""
    return "; ".join(f"{reason}: {count}" for reason, count in dropped.items())
