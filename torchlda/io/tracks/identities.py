"""Whose each fix is."""

import re
import warnings

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, InputWarning
from torchlda.geo.motion import Motion
from torchlda.io.parsing.numerals import as_labels
from torchlda.io.tracks.columns import Table, listing
from torchlda.io.tracks.hints import Hints
from torchlda.io.tracks.positions import place

ROUNDING = 150.0  # m: how far apart two files may put the same fix


def identify(table: Table, fixes: pd.DataFrame, hints: Hints) -> pd.Categorical:
    """The first of the table's possible ids that gives tracks. Without one, all its rows must be one drifter's."""
    if "id" in hints.columns:
        return as_labels(table.ids[0].values)
    candidates = []
    for column in table.ids:
        labels = as_labels(column.values)
        repeating = 2 * len(labels.categories) <= len(labels)
        sure = "id" in table.columns and column.name == table.columns["id"].name
        if len(labels.categories) and (repeating or (sure and not _counts_rows(labels, fixes.time))):
            candidates.append((not repeating, labels))
    ranked = [labels for _, labels in sorted(candidates, key=lambda candidate: candidate[0])]
    if ranked:
        best = next((x for x in ranked if len(ranked) == 1 or not _is_interleaved(fixes, x.codes)), ranked[0])
        if rounded := [label for label in best.categories if re.fullmatch(r"\d[.,]\d+E\+\d\d", label)]:
            warnings.warn(f"Ids like {rounded[0]} have lost digits, so drifters may be merged.", InputWarning, 2)
        return best
    alone = as_labels(pd.Series([table.label]))
    if _is_interleaved(fixes, np.zeros(len(fixes), int)):
        raise InputError(
            f"it seems to hold several drifters, but no column is named id. The columns are: {listing(table.listed)}. "
            "Say which it is with `columns={'id': 'NAME'}`."
        )
    return alone[np.zeros(len(fixes), int)]


def separate_namesakes(fixes: pd.DataFrame, sources: np.ndarray, labels: list[str]) -> pd.Series:
    """The ids, with the source's label added to those that would be in two places at once."""
    ids = fixes.id
    frame = pd.DataFrame({"track": ids.cat.codes, "source": sources})
    shared = frame.groupby("track").source.transform("nunique") > 1
    frame = _usable(fixes[shared].assign(track=frame.track, source=frame.source))
    if frame.empty:
        return ids
    merged = frame.sort_values(["track", "time", "source"])
    apart = frame.sort_values(["track", "source", "time"])
    together, own = Motion(merged, merged.track), Motion(apart, apart.groupby(["track", "source"]).ngroup())
    across = np.diff(merged.source, append=-1) != 0
    hops = pd.Series(((together.metres - ROUNDING) / together.seconds.clip(1))[across]).groupby(together.track[across])
    usual = pd.Series(own.speeds).groupby(apart.track.to_numpy()).quantile(0.75).fillna(0)
    clash = (hops.count() >= 3) & (hops.quantile(0.75) > 3 * usual.reindex(hops.count().index))
    renamed = ids.cat.codes.isin(clash.index[clash])
    if not renamed.any():
        return ids
    suffixes = labels if len(set(labels)) == len(labels) else [str(i + 1) for i in range(len(labels))]
    text = ids.astype("string")
    return text.mask(renamed, text + pd.array([f" ({x})" for x in suffixes], "string")[sources]).astype("category")


def _counts_rows(labels: pd.Categorical, time: pd.Series) -> bool:
    """Whether these are the numbers of the rows, as a database gives them."""
    numbers = [int(label) for label in labels.categories if label.isdecimal() and len(label) < 20]
    consecutive = len(numbers) == len(labels) > 2 and max(numbers) - min(numbers) == len(labels) - 1
    return consecutive and 2 * time.nunique() > len(time)


def _usable(fixes: pd.DataFrame) -> pd.DataFrame:
    lon, lat = fixes.lon.abs(), fixes.lat.abs()
    return fixes[fixes.time.notna() & (lon <= 360) & (lat <= 90) & (lon + lat > 0)]


def _is_interleaved(fixes: pd.DataFrame, tracks: np.ndarray) -> bool:
    """Whether these tracks jump to and fro too often to be one drifter's each."""
    frame = _usable(place(fixes)[0].assign(track=tracks)).sort_values(["track", "time"])
    motion = Motion(frame, frame.track)
    moved = (motion.metres > 0).sum()
    onward = motion.distance(2) > 1.5 * motion.metres  # as a ship does
    return bool((motion.out_of_reach() & ~(onward & (motion.seconds > 0))).sum() > max(4, moved / 4))
