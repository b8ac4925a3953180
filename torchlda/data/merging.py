"""Adding a delivery of fixes or readings to those that came before.

A row that is delivered again replaces the earlier one, so a correction wins and a repeat changes
nothing. The values that it lacks are kept from the earlier one.
"""

import warnings
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, InputWarning
from torchlda.data import arrivals
from torchlda.data.arrivals import FRESH
from torchlda.data.cleaning import clean
from torchlda.data.inheriting import with_earlier_values, with_latest_losses
from torchlda.data.raw import GIVEN_SEGMENT, RawRows, fingerprint, raw_rows_of
from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks
from torchlda.io.tracks.hints import ALTIMETER, OPTIONAL_RULES, RADAR
from torchlda.io.tracks.measurements import MARKS, MEASURED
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
        left_out: How many of the new and the corrected fixes cleaning has dropped, by reason.
    """

    added: int = 0
    corrected: int = 0
    aboard: dict[str, pd.Timestamp] = field(default_factory=dict)
    left_out: Counter[str] = field(default_factory=Counter)

    def __bool__(self) -> bool:
        return bool(self.added or self.corrected)

    def __add__(self, other: "News") -> "News":
        added, corrected = self.added + other.added, self.corrected + other.corrected
        return News(added, corrected, self.aboard | other.aboard, self.left_out + other.left_out)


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
    old_count = len(tables[0])
    stated, changed_losses = with_latest_losses(_concatenated(tables), old_count)
    stated = _with_earlier_columns(stated, old_count)
    rows = _with_marks_and_types(stated)
    retyped = int((_has_type(rows) & ~_has_type(stated))[:old_count].sum())
    rows, news = _latest(rows, old_count, key=["id", "time"])
    news += News(corrected=retyped + changed_losses)
    if not news:
        return old, news

    is_fresh = rows.index >= old_count
    arrivals.warn_of_new_fleet(tables[0], rows[is_fresh])
    rows = rows.assign(**{FRESH: is_fresh.astype(np.int8)})
    rows, origin = with_lon_lat(rows.sort_values(["id", "time"], kind="stable", ignore_index=True))
    rows["id"] = rows.id.astype("category")
    first_read = new_raw if old_raw.rules_off is None else old_raw
    rules_off = OPTIONAL_RULES if first_read.rules_off is None else first_read.rules_off
    fixes, dropped, dropped_rows = _cleaned(rows, rules_off, old)
    fixes = _with_given_segments(fixes)
    left_out = arrivals.left_out_of(rows, dropped_rows)
    arrivals.warn_of_left_out(left_out, int(is_fresh.sum()))
    arrivals.warn_of_leaps(fixes)
    rows, fixes = rows.drop(columns=FRESH), fixes.drop(columns=FRESH)

    raw = RawRows(rows, first_read.rules_off, fingerprint(fixes), first_read.hints)
    files = tuple(dict.fromkeys((*old.files, *new.files)))
    aboard = _picked_up(fixes, dropped_rows.get("on deck", fixes[:0]))
    news = replace(news, aboard=aboard, left_out=left_out)
    return Tracks(fixes, dropped, old.ice, origin, files, raw=raw), news


def first_news(tracks: Tracks) -> News:
    """Return the news of tracks that continue no others."""
    raw = raw_rows_of(tracks.fixes, tracks.raw)
    if raw.rules_off is None or not tracks.dropped:
        return News(added=len(raw.rows))
    # `tracks.dropped` also counts the fixes outside a region or a period.
    rows = raw.rows.astype({"id": "category"}).assign(**{FRESH: 1})
    _, _, dropped_rows = _cleaned(rows, raw.rules_off, tracks)
    return News(added=len(rows), left_out=arrivals.left_out_of(rows, dropped_rows))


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
    rows = _concatenated([old.table, table])
    rows = with_earlier_values(rows, len(old.table), key, ["error", "depth"])
    rows, news = _latest(rows, len(old.table), key)
    if not news:
        return old, news
    rows = rows.sort_values(["id", "time"], kind="stable", ignore_index=True)
    return replace(old, table=rows, files=tuple(dict.fromkeys((*old.files, *new.files)))), news


def _cleaned(
    rows: pd.DataFrame, rules_off: Collection[str], like: Tracks
) -> tuple[pd.DataFrame, dict[str, int], dict[str, pd.DataFrame]]:
    """Return what `clean` does, and the rows that each rule drops."""
    dropped_rows: dict[str, pd.DataFrame] = {}
    is_planar = like.origin is not None
    with warnings.catch_warnings(action="ignore"):  # They were given when the rows were read.
        fixes, dropped = clean(rows, rules_off, like.ice, is_planar, dropped_rows.update)
    return fixes, dropped, dropped_rows


def _with_earlier_columns(rows: pd.DataFrame, old_count: int) -> pd.DataFrame:
    """Give each fix that comes again the values that it had before, and now lacks."""
    if "type" in rows:
        rows = rows.assign(type=rows["type"].where(_has_type(rows)))
    place = list(rows.filter([*PLACE, "x", "y"]))
    names = [*place, "type", *MEASURED, *MARKS]
    # A drifter may have several fixes at one time. The one at the same place is asked first.
    for key in ["id", "time", *place], ["id", "time"]:
        rows = with_earlier_values(rows, old_count, key, names)
    return rows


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
