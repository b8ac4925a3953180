"""What every kind of file is reduced to: a column for each role that it fills."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import pandas as pd
import pyproj

from torchlda.core.errors import InputError
from torchlda.io.parsing import names
from torchlda.io.tracks.hints import Hints

TIME_PARTS = ("year", "month", "day", "hour", "minute", "second", "day_of_year", "day_of_fix")


class NotTracks(InputError):
    """A file holds something else. In a folder, such a file is passed over."""


@dataclass(frozen=True)
class Column:
    """Values as the file has them, and what it says about them."""

    name: str
    values: pd.Series
    unit: str = ""
    calendar: str = "standard"
    description: str = ""


@dataclass(frozen=True)
class Table:
    """One source's rows.

    Attributes:
        columns: By role.
        ids: The columns that could tell the drifters apart, best first.
        label: The id of a single drifter that has no other.
        listed: The names of all its columns, for messages.
    """

    columns: dict[str, Column]
    ids: list[Column]
    label: str
    listed: list[str] = field(default_factory=list)
    crs: pyproj.CRS | None = None
    ice: bool = False


def assign(available: Collection[str], hints: Hints) -> dict[str, str]:
    """The name that fills each role, as far as the `hints` and the names themselves tell."""
    given = {role: name for role, wish in hints.columns.items() if (name := named(wish, available))}
    free = [name for name in available if name not in given.values()]
    parts = {role: name for name in free if (role := names.part_of_degree(name))}
    free = [name for name in free if name not in parts.values()]
    found = {role: name for role in names.SPELLINGS if role not in hints.columns and (name := _best(role, free))}
    for before, name in pairwise(["", *free]):
        if name.strip().lower() == "mm":  # as in YYYY MM DD hh mm
            found.setdefault("minute" if before == found.get("hour") else "month", name)
    if "x" in given or "y" in given:
        found = {role: name for role, name in found.items() if role not in ("lon", "lat")}
    if "time" in given:
        found = {role: name for role, name in found.items() if role not in ("clock", *TIME_PARTS)}
    return found | parts | given


def named(wish: str, available: Iterable[str]) -> str | None:
    """The name that a user means by `wish`, who need not match its case or give its unit."""
    loose = (name for name in available if wish.strip().lower() in (name.lower(), name.lower().rsplit(" (", 1)[0]))
    return wish if wish in available else next(loose, None)


def lacking(roles: Collection[str]) -> list[str]:
    """Which of time, lon and lat these `roles` cannot give."""
    has = set(roles).issuperset
    dated = any(
        map(has, [["time"], ["date"], ["year", "month", "day"], ["year", "day_of_year"], ["year", "day_of_fix"]])
    )
    placed = has(["x", "y"])
    return [role for role, met in [("time", dated), ("lon", placed), ("lat", placed)] if not (met or role in roles)]


def require(roles: Collection[str], available: Iterable[str], hints: Hints, kind: str) -> None:
    """Refuse a source that lacks a time, a position, or a `kind` of thing (a column, a variable) that was named."""
    if absent := [wish for role, wish in hints.columns.items() if role not in roles]:
        raise NotTracks(f"no {kind} is named {absent[0]!r}. The {kind}s are: {listing(available)}.")
    if missing := lacking(roles):
        raise NotTracks(
            f"no {kind} is named {' or '.join(missing)}. The {kind}s are: {listing(available)}. "
            f"Say which it is with `columns={dict.fromkeys(missing, 'NAME')}`."
        )


def listing(available: Iterable[str]) -> str:
    """The first few names, for a message."""
    return ", ".join(name[:40] if name.isprintable() else repr(name[:40]) for name in list(available)[:20]) or "none"


def _best(role: str, available: list[str]) -> str | None:
    # A bare u or v is the drifter's own velocity.
    found = [name for spelling, name in names.every(role, available) if spelling not in ("u", "v")]
    if role == "area":  # Ice Floe Tracker has it both in pixels and in km2
        found.sort(key=lambda name: not names.unit(name))
    return next(iter(found), None)
