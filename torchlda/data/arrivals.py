"""Saying what has become of the fixes that an update has just brought."""

import warnings
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchlda.core.errors import InputWarning
from torchlda.data.faults import SHIP_SPEED
from torchlda.geo.motion import Motion

FRESH = "is_fresh"  # the column that is 1 in the rows that are new or corrected
FIRST_FIX = "first fix of a drifter"
# These are no surprise: the files ask for them, or another warning speaks of them.
EXPECTED = {FIRST_FIX, "flagged bad", "interpolated", "repeated time", "drogue lost", "on deck"}
RECENT = pd.Timedelta(days=1)  # The fleet is the drifters that reported in the last such period.
NEW_FLEET_SHARE = 0.5  # of the fleet: so many new ids, and no known one, suggest a change of ids


def left_out_of(rows: pd.DataFrame, dropped_rows: Mapping[str, pd.DataFrame]) -> Counter[str]:
    """Return how many of the fresh `rows` each cleaning rule has dropped."""
    lone_ids = rows.id.drop_duplicates(keep=False)
    counts: Counter[str] = Counter()
    for reason, dropped in dropped_rows.items():
        ids = dropped.id[dropped[FRESH] == 1]
        first_count = int(ids.isin(lone_ids).sum()) if reason == "single fix" else 0
        counts += Counter({FIRST_FIX: first_count, reason: len(ids) - first_count})
    return counts


def in_words(left_out: Mapping[str, int]) -> str:
    """Return the reasons with their counts, like "spike: 2; stale: 1"."""
    return "; ".join(f"{reason}: {count}" for reason, count in left_out.items())


def warn_of_left_out(left_out: Counter[str], fresh_count: int) -> None:
    """Warn if cleaning has found faults among the fresh fixes."""
    if left_out.keys() - EXPECTED:
        _warn(
            f"Cleaning leaves out {left_out.total()} of the {fresh_count} new fixes "
            f"({in_words(left_out)}). If their times or positions are wrong, give them again."
        )


def warn_of_new_fleet(old: pd.DataFrame, fresh: pd.DataFrame) -> None:
    """Warn if the `fresh` rows are from many new drifters, and from no known one."""
    ids = fresh.id.dropna().unique()
    if len(ids) < 2 or old.empty or old.id.isin(ids).any():
        return
    fleet = old.id[old.time >= old.time.max() - RECENT].unique()
    if len(fleet) and len(ids) >= NEW_FLEET_SHARE * len(fleet):
        _warn(
            f"The new fixes have {len(ids)} new ids, like {ids[0]!r}, and no known one, like "
            f"{fleet[0]!r}. So they start new tracks, whose first fixes give no velocity. If they "
            "are from the same drifters, give them again with the earlier ids."
        )


def warn_of_leaps(fixes: pd.DataFrame) -> None:
    """Warn of each drifter that reaches a fresh one of its cleaned `fixes` at a ship's speed."""
    if fixes.empty:
        return
    motion = Motion(fixes, fixes.groupby(["id", "segment"]).ngroup())
    is_fast = motion.metres - motion.slack() > SHIP_SPEED * motion.seconds
    arrivals = fixes.assign(speed=np.roll(motion.speeds, 1))
    arrivals = arrivals[np.roll(is_fast, 1) & (fixes[FRESH] == 1)]
    for fix in arrivals.drop_duplicates("id", keep="last").itertuples():
        _warn(
            f"The drifter {fix.id} reached its fix of {fix.time:%Y-%m-%d %H:%M} UTC at "
            f"{fix.speed:.1f} m/s. That fix may be wrong, or on a ship. It is used unless later "
            "fixes show which, so a drift from it may be far off."
        )


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
