"""Keeping what an earlier delivery said, where a later one says nothing of it."""

from collections.abc import Iterable

import pandas as pd

from torchlda.io.tracks.quality.drogues import with_losses_for_whole_tracks


def with_earlier_values(
    rows: pd.DataFrame, old_count: int, key: list[str], names: Iterable[str]
) -> pd.DataFrame:
    """Fill the gaps in some columns of the new rows, from the old rows with the same `key`.

    The first `old_count` rows are the old ones.
    """
    keys = pd.util.hash_pandas_object(rows[key], index=False)
    old_keys, new_keys = keys[:old_count], keys[old_count:]
    filled = {}
    for name in rows.filter(names):
        old, new = rows[name][:old_count], rows[name][old_count:]
        is_lacking = new_keys.isin(old_keys[old.notna()]) & ~new_keys.isin(new_keys[new.notna()])
        if is_lacking.any():
            earlier = new_keys[is_lacking].map(old.groupby(old_keys).last())
            filled[name] = rows[name].combine_first(earlier)
    return rows.assign(**filled)


def with_latest_losses(rows: pd.DataFrame, old_count: int) -> tuple[pd.DataFrame, int]:
    """Give all of a drifter's rows the time of its drogue's loss that was delivered last.

    Also return for how many known drifters that time has changed.
    """
    if "time_of_loss" not in rows:
        return rows, 0
    old, new = rows[:old_count], rows[old_count:]
    earlier, later = _whole_track_losses(old), _whole_track_losses(new)
    # An id with several times of loss has been launched several times, and its rows keep theirs.
    counts = old.groupby("id").time_of_loss.nunique()
    later = later[~later.index.isin(counts.index[counts > 1])]
    unmentioned = earlier[~earlier.index.isin(new.id[new.time_of_loss.notna()])]
    losses = pd.concat([unmentioned, later]).reindex(rows.id).set_axis(rows.index)
    is_changed = later.ne(earlier.reindex(later.index)) & later.index.isin(old.id)
    return rows.assign(time_of_loss=losses.fillna(rows.time_of_loss)), int(is_changed.sum())


def _whole_track_losses(rows: pd.DataFrame) -> pd.Series:
    """Return the time of loss by id, for the drifters that have one time for all their rows."""
    by_drifter = with_losses_for_whole_tracks(rows).groupby("id").time_of_loss
    return by_drifter.first()[by_drifter.nunique(dropna=False) == 1].dropna()
