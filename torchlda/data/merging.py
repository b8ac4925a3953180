"""Adding a delivery of fixes or readings to those that came before.

A row that is delivered again replaces the earlier one, so a correction wins and a repeat changes
nothing.
"""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, InputWarning
from torchlda.data.cleaning import clean
from torchlda.data.raw import GIVEN_SEGMENT, RawRows, fingerprint, raw_rows_of
from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks
from torchlda.io.tracks.hints import ALTIMETER, OPTIONAL_RULES, RADAR
from torchlda.io.tracks.measurements import MARKS
from torchlda.io.tracks.positions import with_lon_lat
from torchlda.io.tracks.types import UNKNOWN

PLACE = ["lon", "lat"]


@dataclass(frozen=True)
class News:
    """What a delivery has changed.

    Attributes:
        added: How many rows are new.
        corrected: How many earlier rows have been replaced by different ones.
        aboard: The last time at which each drifter was on a ship, if it had drifted before that.
    """

    added: int = 0
    corrected: int = 0
    aboard: dict[str, pd.Timestamp] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.added or self.corrected)

    def __add__(self, other: "News") -> "News":
        added, corrected = self.added + other.added, self.corrected + other.corrected
        return News(added, corrected, self.aboard | other.aboard)


def merge_tracks(old: Tracks, new: Tracks) -> tuple[Tracks, News]:
    """Return the tracks that reading both at once would give, under the `old` cleaning rules."""
    if (old.origin is None) != (new.origin is None):
        raise InputError(
            "Some positions are longitudes and latitudes, and others a plain x and y. "
            "Give the projection of x and y with `crs`."
        )
    old_raw, new_raw = (raw_rows_of(each.fixes, each.raw) for each in (old, new))
    tables = [_with_own_places(old, old_raw.rows), _with_own_places(new, new_raw.rows)]
    _check_ids(*tables)
    stated = _concatenated(tables)
    rows = _with_marks_and_types(stated)
    retyped = int((_has_type(rows) & ~_has_type(stated))[: len(tables[0])].sum())
    rows, news = _latest(rows, len(tables[0]), key=["id", "time"])
    news += News(corrected=retyped)
    if not news:
        return old, news

    rows, origin = with_lon_lat(rows.sort_values(["id", "time"], kind="stable", ignore_index=True))
    rows["id"] = rows.id.astype("category")
    first_read = new_raw if old_raw.rules_off is None else old_raw
    rules_off = OPTIONAL_RULES if first_read.rules_off is None else first_read.rules_off
    dropped_rows: dict[str, pd.DataFrame] = {}
    with warnings.catch_warnings(action="ignore"):  # They were given when the rows were read.
        fixes, dropped = clean(rows, rules_off, old.ice, origin is not None, dropped_rows.update)
    fixes = _with_given_segments(fixes)

    raw = RawRows(rows, first_read.rules_off, fingerprint(fixes), first_read.hints)
    files = tuple(dict.fromkeys((*old.files, *new.files)))
    news = replace(news, aboard=_picked_up(fixes, dropped_rows.get("on deck", fixes[:0])))
    return Tracks(fixes, dropped, old.ice, origin, files, raw=raw), news


def merge_readings(old: Readings, new: Readings) -> tuple[Readings, News]:
    """Return the readings of both, which are of one instrument."""
    if old.anomalies != new.anomalies and len(old.table) and len(new.table):
        raise InputError(
            "Some heights are sea-level anomalies, and others absolute dynamic topography. "
            "Add a column mdt to the anomalies."
        )
    # Only a radar's id is sure to last. Another may come from a file's name, or a pass's start.
    key = ["time", *PLACE] + ["id"] * (old.instrument == RADAR)
    table = new.table
    if old.instrument not in (RADAR, ALTIMETER):
        at_place = old.table.drop_duplicates(PLACE)[["id", *PLACE]]
        earlier_id = table[PLACE].merge(at_place, how="left").id.set_axis(table.index)
        table = table.assign(id=earlier_id.fillna(table.id))
    rows, news = _latest(_concatenated([old.table, table]), len(old.table), key)
    if not news:
        return old, news
    rows = rows.sort_values(["id", "time"], kind="stable", ignore_index=True)
    return replace(old, table=rows, files=tuple(dict.fromkeys((*old.files, *new.files)))), news


def _with_own_places(tracks: Tracks, rows: pd.DataFrame) -> pd.DataFrame:
    """Return `rows`, with x and y if the tracks are planar. Each delivery has its own origin."""
    if tracks.origin is None:
        return rows
    x, y = replace(tracks, fixes=rows).coordinates()
    return rows.drop(columns=PLACE).assign(x=x, y=y)


def _check_ids(old: pd.DataFrame, new: pd.DataFrame) -> None:
    """Catch a delivery whose id is only its file's name, since its column was not recognised."""
    ids = new.id.dropna().unique()
    if len(ids) != 1 or old.empty or (old.id == ids[0]).any():
        return
    advice = "If a column has the ids, name it with `columns={'id': 'NAME'}`."
    places_at_once = new.drop_duplicates(list(new.filter(["time", *PLACE, "x", "y"]))).time
    if places_at_once.value_counts().median() > 1:
        raise InputError(f"The new drifter {ids[0]!r} is in several places at once. {advice}")
    message = f"The fixes of {ids[0]!r} start a new track, and continue none. {advice}"
    warnings.warn(message, InputWarning, stacklevel=2)


def _concatenated(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Return the rows of all the tables, with times in the whole microseconds that a file keeps."""
    texts = [
        table.astype(dict.fromkeys(table.filter(["id", "type"]), "string")) for table in tables
    ]
    rows = pd.concat(texts, ignore_index=True)
    return rows.assign(time=rows.time.dt.round("us").astype("datetime64[ns]"))


def _with_marks_and_types(rows: pd.DataFrame) -> pd.DataFrame:
    """Fill in the marks and the types for rows whose own files had no such column."""
    masks = [name for name in rows.filter(MARKS) if name != "time_of_loss"]
    rows = rows.assign(**{name: rows[name].eq(True) for name in masks})
    if "type" not in rows:
        return rows
    stated = rows["type"].where(_has_type(rows))
    first_stated = stated.groupby(rows.id).transform("first")
    return rows.assign(type=stated.fillna(first_stated).fillna(UNKNOWN))


def _has_type(rows: pd.DataFrame) -> pd.Series:
    if "type" not in rows:
        return pd.Series(False, rows.index)
    return rows["type"].notna() & ~rows["type"].isin([UNKNOWN])


def _latest(rows: pd.DataFrame, old_count: int, key: list[str]) -> tuple[pd.DataFrame, News]:
    """Return the distinct `rows`, but for any of the first `old_count` whose `key` comes again."""
    is_new = np.arange(len(rows)) >= old_count
    keys = pd.util.hash_pandas_object(rows[key], index=False)
    values = rows.drop(columns=GIVEN_SEGMENT, errors="ignore")
    contents = pd.util.hash_pandas_object(values, index=False)
    is_outdated = ~is_new & keys.isin(keys[is_new]) & ~contents.isin(contents[is_new])
    is_first = ~contents.duplicated()
    fresh_keys = keys[is_new & is_first]
    added = int((~fresh_keys.isin(keys[is_outdated])).sum())
    return rows[is_first & ~is_outdated], News(added, int((is_outdated & is_first).sum()))


def _with_given_segments(fixes: pd.DataFrame) -> pd.DataFrame:
    """Return the fixes, cut also wherever those that came clean were cut."""
    if GIVEN_SEGMENT not in fixes:
        return fixes
    given = fixes.pop(GIVEN_SEGMENT).groupby(fixes.id).ffill()
    changes = pd.concat([given, fixes.segment], axis=1).groupby(fixes.id).diff()
    starts_segment = changes.fillna(0).ne(0).any(axis=1)
    return fixes.assign(segment=starts_segment.groupby(fixes.id).cumsum().astype(int))


def _picked_up(fixes: pd.DataFrame, on_deck: pd.DataFrame) -> dict[str, pd.Timestamp]:
    """Return each drifter's last time on deck, unless that was on the way to its launch."""
    last_aboard = on_deck.time.groupby(on_deck.id.astype("string")).max()
    launch = fixes.groupby("id").time.min().reindex(last_aboard.index)
    return dict(last_aboard[last_aboard > launch].items())
