"""Cutting the tracks into stretches of one length, singly and in pairs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from torchlda.geo.frame import Frame
from torchlda.products.diagnostics.paths.tracks.fixes import Ticks, true_vector

NEIGHBOURS = 8  # A drifter is paired with at most so many others at one time.
MOST_PAIRS = 5000
USUAL_QUANTILE = 0.25  # By default, this share of the fixes has a neighbour that is near enough.


@dataclass(frozen=True)
class Stretches:
    """Stretches of track, on a clock. Each array has the shape `[N]`, or `[N, 2]` for pairs.

    Attributes:
        row: The row of the `Ticks` at which each starts.
        steps: How many steps it lasts at most.
    """

    row: np.ndarray
    steps: np.ndarray

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, index: np.ndarray) -> "Stretches":
        return Stretches(self.row[index], self.steps[index])

    @property
    def first_row(self) -> np.ndarray:
        """The row at which each stretch starts, or the first of each pair, `[N]`."""
        return self.row if self.row.ndim == 1 else self.row[:, 0]

    def positions(self, ticks: Ticks, steps: int) -> np.ndarray:
        """Return the positions at so many `steps`, `[N, ..., steps + 1]`, with NaN in the gaps."""
        # No stretch reaches from one drifter's keys into the next one's.
        key = ticks.drifter * (np.ptp(ticks.tick) + steps + 1) + ticks.tick
        lag = np.arange(steps + 1)
        wanted = key[self.row][..., None] + lag
        found = key.searchsorted(wanted).clip(max=len(key) - 1)
        is_known = (key[found] == wanted) & (lag <= self.steps[..., None])
        return np.where(is_known, ticks.position[found], np.nan)


def runs_of(ticks: Ticks) -> Stretches:
    """Return each unbroken run of ticks as one stretch."""
    is_start = np.append(True, (np.diff(ticks.run) != 0) | (np.diff(ticks.tick) != 1))
    row = np.flatnonzero(is_start)
    return Stretches(row, np.diff(row, append=len(ticks.run)) - 1)


def singles_of(runs: Stretches, steps: int) -> Stretches:
    """Return the `runs` cut into stretches of so many `steps`. The last of each may be shorter."""
    counts = -(-runs.steps // steps)
    run = np.repeat(np.arange(len(runs)), counts)
    offset = steps * (np.arange(len(run)) - np.repeat(counts.cumsum() - counts, counts))
    return Stretches(runs.row[run] + offset, np.minimum(steps, runs.steps[run] - offset))


def neighbours_of(ticks: Ticks, frame: Frame) -> pd.DataFrame:
    """Return each row's nearest drifters at its own tick.

    The columns are the `first` and the `second` row, and their true `distance`.
    """
    x, y = ticks.position.real, ticks.position.imag
    # Ticks are set so far apart that no drifter has a neighbour at another tick.
    reach = 1 + np.ptp(x) + np.ptp(y)
    points = np.stack([x, y, 2 * reach * np.unique(ticks.tick, return_inverse=True)[1]], -1)
    _, nearest = KDTree(points).query(points, NEIGHBOURS + 1, distance_upper_bound=reach)
    first, rank = (nearest < len(points)).nonzero()
    second = nearest[first, rank]
    is_other = ticks.drifter[first] != ticks.drifter[second]
    first, second = first[is_other], second[is_other]
    distance = abs(true_vector(frame, ticks.position[first], ticks.position[second]))
    return pd.DataFrame({"first": first, "second": second, "distance": distance})


def usual_separation(neighbours: pd.DataFrame) -> float:
    """Return a separation within which there are many pairs."""
    return float(neighbours.groupby("first").distance.min().quantile(USUAL_QUANTILE))


def pairs_of(ticks: Ticks, near: pd.DataFrame, steps: int) -> Stretches:
    """Return the pairs among the neighbours that are `near` enough, as stretches `[N, 2]`.

    A pair starts when it is first near enough. It may start again once its `steps` are over.
    """
    rows = np.sort(near[["first", "second"]].to_numpy(), -1)
    table = pd.DataFrame(ticks.drifter[rows], columns=["a", "b"])
    table = table.assign(tick=ticks.tick[rows[:, 0]]).sort_values("tick", kind="stable")
    chosen = [np.empty(0, int)]
    while len(table):
        by_pair = table.groupby(["a", "b"])
        chosen.append(by_pair.head(1).index.to_numpy())
        table = table[table.tick >= by_pair.tick.transform("first") + steps]
    rows = rows[np.concatenate(chosen)]
    return Stretches(rows, np.full(rows.shape, steps))
