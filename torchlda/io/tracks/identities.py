"""Deciding which drifter each fix belongs to."""

import re
import warnings

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, InputWarning
from torchlda.geo.motion import Motion
from torchlda.io.parsing.numerals import as_labels
from torchlda.io.tracks.columns import SourceColumns, list_names
from torchlda.io.tracks.hints import Hints
from torchlda.io.tracks.positions import with_lon_lat

# An id in several sources is several drifters if its track hops between the sources a few times,
# and the upper quartile of those hops' speeds is several times that of its legs within a source.
FEWEST_HOPS = 3
HOP_QUANTILE = 0.75
HOP_SPEED_RATIO = 3
ROUNDING = 150.0  # m: how far apart two files may put the same fix

# A track is several drifters' if impossible jumps are more than a few, and a share of its moves.
MOST_JUMPS = 4
MOST_JUMP_SHARE = 0.25
ONWARD_RATIO = 1.5  # a leg leads onward if it and the next go so many times further than it alone

MOST_ROW_NUMBER_DIGITS = 19  # as many as an integer of 64 bits has
# A long id that a spreadsheet has rounded: "3.00434E+14".
_ROUNDED_ID = re.compile(r"\d[.,]\d+E\+\d\d")


def identify(source: SourceColumns, fixes: pd.DataFrame, hints: Hints) -> pd.Categorical:
    """Return the id of each fix, from the first of the possible columns that gives sound tracks.

    If no column can be one of ids, all the rows must be one drifter's.
    """
    if "id" in hints.columns:
        return as_labels(source.id_candidates[0].values)
    if candidates := _plausible_ids(source, fixes):
        ids = _first_not_interleaved(candidates, fixes)
        if rounded := [label for label in ids.categories if _ROUNDED_ID.fullmatch(label)]:
            message = f"Ids like {rounded[0]} have lost digits, so drifters may be merged."
            warnings.warn(message, InputWarning, stacklevel=2)
        return ids

    one_track = np.zeros(len(fixes), int)
    if _is_interleaved(fixes, one_track):
        raise InputError(
            "it seems to hold several drifters, but no column is named id. "
            f"The columns are: {list_names(source.all_names)}. "
            "Say which it is with `columns={'id': 'NAME'}`."
        )
    return as_labels(pd.Series([source.label]))[one_track]


def separate_namesakes(fixes: pd.DataFrame, sources: np.ndarray, labels: list[str]) -> pd.Series:
    """Return the ids, with the source's label added to any that would be in two places at once.

    Args:
        fixes: The fixes of all the sources.
        sources: The number of the source of each fix.
        labels: The label of each source. If two are the same, numbers are used instead.
    """
    ids = fixes.id
    origins = pd.DataFrame({"track": ids.cat.codes, "source": sources})
    in_several = origins.groupby("track").source.transform("nunique") > 1
    shared = _usable(fixes[in_several].assign(track=origins.track, source=origins.source))
    if shared.empty:
        return ids
    is_namesake = ids.cat.codes.isin(_tracks_in_two_places(shared))
    if not is_namesake.any():
        return ids

    if len(set(labels)) < len(labels):
        labels = [str(number + 1) for number in range(len(labels))]
    suffixes = pd.array([f" ({label})" for label in labels], "string")
    texts = ids.astype("string")
    return texts.mask(is_namesake, texts + suffixes[sources]).astype("category")


def _tracks_in_two_places(fixes: pd.DataFrame) -> pd.Index:
    """Return the tracks that move far faster from one source to another than within a source."""
    by_time = fixes.sort_values(["track", "time", "source"])
    joined = Motion(by_time, by_time.track)
    is_hop = np.diff(by_time.source, append=-1) != 0
    speeds = (joined.metres - ROUNDING) / joined.seconds.clip(1)
    hop_speeds = pd.Series(speeds[is_hop]).groupby(joined.track[is_hop])
    hop_counts = hop_speeds.count()

    by_source = fixes.sort_values(["track", "source", "time"])
    separate = Motion(by_source, by_source.groupby(["track", "source"]).ngroup())
    own_speeds = pd.Series(separate.speeds).groupby(by_source.track.to_numpy())
    usual_speed = own_speeds.quantile(HOP_QUANTILE).fillna(0).reindex(hop_counts.index)

    too_fast = hop_speeds.quantile(HOP_QUANTILE) > HOP_SPEED_RATIO * usual_speed
    return hop_counts.index[(hop_counts >= FEWEST_HOPS) & too_fast]


def _plausible_ids(source: SourceColumns, fixes: pd.DataFrame) -> list[pd.Categorical]:
    """Return the labels of each column that could hold ids, best first.

    Labels that repeat come first. Others count only under the best name for an id, and only if
    they do not just number the rows.
    """
    best_name = source.columns["id"].name if "id" in source.columns else None
    repeating = []
    others = []
    for column in source.id_candidates:
        labels = as_labels(column.values)
        if len(labels.categories) == 0:
            continue
        if len(labels.categories) <= len(labels) / 2:
            repeating.append(labels)
        elif column.name == best_name and not _are_row_numbers(labels, fixes.time):
            others.append(labels)
    return repeating + others


def _first_not_interleaved(candidates: list[pd.Categorical], fixes: pd.DataFrame) -> pd.Categorical:
    """Return the first ids that give each drifter a track of its own, or else simply the first."""
    if len(candidates) > 1:
        for ids in candidates:
            if not _is_interleaved(fixes, ids.codes):
                return ids
    return candidates[0]


def _are_row_numbers(labels: pd.Categorical, time: pd.Series) -> bool:
    """Return whether the `labels` only number the rows, as a database does."""
    numbers = [
        int(label)
        for label in labels.categories
        if label.isdecimal() and len(label) <= MOST_ROW_NUMBER_DIGITS
    ]
    if len(numbers) != len(labels) or len(labels) <= 2:
        return False
    are_consecutive = max(numbers) - min(numbers) == len(labels) - 1
    # Rows that mostly share their times are a snapshot of many numbered drifters.
    return are_consecutive and time.nunique() > len(time) / 2


def _usable(fixes: pd.DataFrame) -> pd.DataFrame:
    """Return the fixes that have a time, and a place on the Earth other than (0, 0)."""
    lon = fixes.lon.abs()
    lat = fixes.lat.abs()
    return fixes[fixes.time.notna() & (lon <= 360) & (lat <= 90) & (lon + lat > 0)]


def _is_interleaved(fixes: pd.DataFrame, tracks: np.ndarray) -> bool:
    """Return whether these tracks jump to and fro too often to be one drifter's each."""
    placed, _ = with_lon_lat(fixes)
    ordered = _usable(placed.assign(track=tracks)).sort_values(["track", "time"])
    motion = Motion(ordered, ordered.track)
    # A ship is too fast for a drifter as well, but it goes onward and not to and fro.
    is_voyage = (motion.distance(2) > ONWARD_RATIO * motion.metres) & (motion.seconds > 0)
    jumps = (motion.out_of_reach() & ~is_voyage).sum()
    moves = (motion.metres > 0).sum()
    return bool(jumps > max(MOST_JUMPS, MOST_JUMP_SHARE * moves))
