"""The table of fixes, thinned to the map's time step, and the part of it that a piece gets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchlda.data.legs import Clock, fixes_nearest_ticks
from torchlda.data.tracks import Tracks
from torchlda.geo.earth import EARTH
from torchlda.geo.sphere import vertical_at
from torchlda.globe.tiles import Tile

SECOND = np.timedelta64(1, "s")
CELLS = 48  # along the longer side of a tile. Velocities from other times are spread over these.
GOLDEN_RATIO = (1 + 5**0.5) / 2  # The fractions of its multiples are spread evenly from 0 to 1.


def joined(sets: Sequence[Tracks]) -> pd.DataFrame:
    """Return the fixes of several sets of tracks as one table, whose ids are numbers."""
    tables = []
    drifters = 0
    for tracks in sets:
        numbers, names = pd.factorize(tracks.fixes.id)
        tables.append(tracks.fixes.assign(id=drifters + numbers))
        drifters += len(names)
    fixes = pd.concat(tables)
    fixes["segment"] = fixes.segment.fillna(0) if "segment" in fixes else 0
    return fixes.sort_values(["id", "time"], kind="stable", ignore_index=True)


@dataclass(frozen=True, eq=False)
class SteppedFixes:
    """Each drifter's nearest fix to each tick of a clock.

    Attributes:
        table: The fixes, in order of drifter and time. A `segment` is an unbroken run of them.
        fast_variance: For each fix, the variance of one component of the drifter's velocity
            about its mean until the next. That motion is too fast for the map. It is NaN for the
            last fix of a segment.
        ice: Whether the tracks are of sea ice.
    """

    table: pd.DataFrame
    fast_variance: np.ndarray
    ice: bool

    @staticmethod
    def of(fixes: pd.DataFrame, clock: Clock, ice: bool) -> "SteppedFixes":
        """Thin the result of `joined`."""
        is_new = (fixes.id.diff() != 0) | (fixes.segment.diff() != 0)
        fixes = fixes.assign(segment=is_new.cumsum())
        rows = fixes[["id", "time"]].assign(row=np.arange(len(fixes)))
        kept = np.sort(fixes_nearest_ticks(rows, clock).row.to_numpy())
        table = fixes.iloc[kept].reset_index(drop=True)
        return SteppedFixes(table, _fast_variance(fixes, kept), ice)

    def __len__(self) -> int:
        return len(self.table)

    def within(self, tile: Tile) -> "SteppedFixes":
        """Return the fixes that a tile takes in."""
        return self._only(tile.takes_in(self.table.lon.to_numpy(), self.table.lat.to_numpy()))

    def during(self, start: np.datetime64, end: np.datetime64, tile: Tile, more: int) -> Tracks:
        """Return the fixes of a period, and those of up to so many `more` velocities from others.

        The others tell what lasts, such as the mean current. So they are spread evenly over the
        tile, and each place prefers those that are near in time.
        """
        time = self.table.time.to_numpy()
        is_kept = (start <= time) & (time <= end)
        starts_leg = self.table.segment.diff(-1).to_numpy() == 0
        others = np.flatnonzero(starts_leg & ~is_kept)
        if len(others) > more:
            lag = np.maximum(start - time[others], time[others] - end) / SECOND
            # With this factor, the chance of being taken falls as one over the lag.
            remoteness = lag * (GOLDEN_RATIO * others % 1)
            rank_in_cell = pd.Series(remoteness).groupby(self._cells(tile)[others]).rank("first")
            others = others[np.lexsort((remoteness, rank_in_cell))[:more]]
        is_kept[others] = is_kept[others + 1] = True
        return Tracks(self._only(is_kept).table, {}, self.ice)

    def _cells(self, tile: Tile) -> np.ndarray:
        """Return a number for the cell of the tile that each fix is in."""
        position = tile.plane.project(self.table.lon.to_numpy(), self.table.lat.to_numpy())
        side = np.ptp(tile.box, axis=0).max() / CELLS
        column, row = ((position - position.min(0)) // side).astype(int).T
        return row * (column.max() + 1) + column

    def _only(self, is_kept: np.ndarray) -> "SteppedFixes":
        """Return some of the fixes. No velocity will be made across those that are left out."""
        rows = np.flatnonzero(is_kept)
        segment = self.table.segment.to_numpy()[rows]
        is_new = (np.diff(rows, prepend=-2) != 1) | (np.diff(segment, prepend=-1) != 0)
        is_alone = is_new & np.append(is_new[1:], True)[: len(rows)]
        table = self.table.iloc[rows].assign(segment=is_new.cumsum())[~is_alone]
        fast_variance = self.fast_variance[rows[~is_alone]]
        return replace(self, table=table.reset_index(drop=True), fast_variance=fast_variance)


def _fast_variance(fixes: pd.DataFrame, kept: np.ndarray) -> np.ndarray:
    """Return the `fast_variance` of the rows that are `kept`, which ascend."""
    # A move goes from one fix to the next, and belongs to the leg of the last fix that was kept.
    moves = np.flatnonzero(np.diff(fixes.segment.to_numpy()) == 0)
    seconds = np.diff(fixes.time.to_numpy())[moves] / SECOND
    leg = kept.searchsorted(moves, "right") - 1
    is_usable = (leg >= 0) & (seconds > 0)
    moves, seconds, leg = moves[is_usable], seconds[is_usable], leg[is_usable]

    def mean_over_leg(values: np.ndarray) -> np.ndarray:
        duration = np.bincount(leg, seconds, len(kept))
        return np.bincount(leg, seconds * values, len(kept)) / np.where(duration, duration, np.nan)

    # Velocities in three dimensions have no trouble at a pole. Two components share their variance.
    variance = np.zeros(len(kept))
    for coordinate in vertical_at(fixes.lon.to_numpy(), fixes.lat.to_numpy()).T:
        velocity = EARTH.a * np.diff(coordinate)[moves] / seconds
        variance += mean_over_leg((velocity - mean_over_leg(velocity)[leg]) ** 2) / 2
    return variance
