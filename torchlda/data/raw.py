"""The rows behind some tracks as they were read, before any cleaning.

Most cleaning rules judge a fix by the fixes around it, some of which may not have come yet. So an
update joins the raw rows, old and new, and cleans them together.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchlda.data.cleaning import UNREADABLE
from torchlda.io.tracks.hints import Hints

GIVEN_SEGMENT = "given_segment"  # the column in which rows that were clean keep their `segment`


@dataclass(frozen=True)
class RawRows:
    """The rows that gave some cleaned fixes.

    Attributes:
        rows: The id, the time, the place, and any measurements and marks of each.
        rules_off: The cleaning rules that were switched off. It is None if the rows are fixes that
            a user has made or changed, which need no cleaning.
        fingerprint: That of the cleaned fixes. If those are changed, these rows no longer apply.
        hints: How the files were read.
    """

    rows: pd.DataFrame
    rules_off: frozenset[str] | None
    fingerprint: int
    hints: Hints = field(default_factory=Hints)


def fingerprint(fixes: pd.DataFrame) -> int:
    """Return a number that changes with any value of a table."""
    return int(pd.util.hash_pandas_object(fixes, index=False).sum())


def raw_rows_of(fixes: pd.DataFrame, raw: RawRows | None) -> RawRows:
    """Return the useful ones of the `raw` rows if they gave these `fixes`, or else the fixes."""
    own = fingerprint(fixes)
    if raw is None or raw.fingerprint != own:
        return RawRows(fixes.rename(columns={"segment": GIVEN_SEGMENT}), None, own)
    is_useful = ~np.any([is_unreadable(raw.rows) for is_unreadable in UNREADABLE.values()], axis=0)
    if "time_of_loss" in raw.rows:  # Any one row may give it for the whole track.
        is_useful |= raw.rows.time_of_loss.notna().to_numpy()
    return RawRows(raw.rows[is_useful], raw.rules_off, own, raw.hints)
