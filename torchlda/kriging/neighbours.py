"""Choosing the observations that say the most about a box in space and time.

An observation is worth more the nearer it is, and the fewer others stand beside it. So a
neighbourhood has every observation in the box, and ever fewer with distance. This is the rule of
Schäfer, Katzfuss and Owhadi (2021), with time measured by how fast the prior forgets.

A probe is a place, a time and the quantities wanted there. Its event is its `x`, `y` and time.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchlda.data.points import Probes
from torchlda.priors.base import FieldPrior

# An observation's distance is divided by its spacing to this power. At 0 the nearest are chosen,
# and at 1 every octave of distance gets equally many.
THINNING = 0.7
# The prior's correlation is tabulated at this many distances and lags, over this many decades.
TABLE_SIZE = 400
TABLE_DECADES = 5
LEAST_RISE = 1e-3  # keeps the table rising where the correlation has levelled off


class Yardstick:
    """Turns a lag into the distance over which a `prior` loses as much correlation, and back.

    Attributes:
        lags: Ascending from zero to twice the duration of the `probes`.
        distances: The distance that is worth each.
        eddy_size: The distance over which the velocity loses half its correlation.
    """

    def __init__(self, prior: FieldPrior, probes: Probes) -> None:
        # An oscillation would lower the correlation although nothing has been forgotten.
        prior = prior.without_turning()
        low, high = probes.events.aminmax(dim=0)
        width, height, duration = 2 * (high - low).clamp(min=1)
        shares = torch.logspace(-TABLE_DECADES, 0, TABLE_SIZE, dtype=low.dtype, device=low.device)
        distances = torch.maximum(width, height) * shares
        lags = duration * shares
        corner = Probes(low[None, :2], low[None, 2])

        variance = prior.variance(corner)[0].trace()  # of `u` plus that of `v`

        def covariance_lost(offsets: Tensor, axis: int) -> np.ndarray:
            """Return the most by which the covariance has fallen, up to each offset on an axis."""
            moved = low.repeat(TABLE_SIZE, 1)
            moved[:, axis] += offsets
            (uu, _), (_, vv) = prior.covariance(corner, Probes(moved[:, :2], moved[:, 2]))[:, 0]
            return (variance - uu - vv).cummax(0).values.numpy(force=True)

        x_axis, y_axis, time_axis = range(3)
        by_distance = (covariance_lost(distances, x_axis) + covariance_lost(distances, y_axis)) / 2
        by_lag = covariance_lost(lags, time_axis)
        table = distances.numpy(force=True)
        equivalent = np.interp(by_lag, by_distance, table) + LEAST_RISE * table
        self.lags = np.append(0, lags.numpy(force=True))
        self.distances = np.append(0, equivalent)
        self.eddy_size = float(np.interp(float(variance) / 2, by_distance, table))

    def distance(self, lag: np.ndarray | float) -> np.ndarray:
        """Return the distance that a lag is worth."""
        return np.interp(lag, self.lags, self.distances)

    def lag(self, distance: float) -> float:
        """Return the lag that a distance is worth."""
        return float(np.interp(distance, self.distances, self.lags))


class Neighbourhoods:
    """An index of `probes`, by their nearness under a `prior`. It works in NumPy, on the host.

    A box is its lowest and its highest `x`, `y` and time, as `[2, 3]`.

    Attributes:
        events: The probes' `x`, `y` and time, `[N, 3]`.
        spacing: The size of the largest piece of space and time that each probe stands for.
    """

    def __init__(self, prior: FieldPrior, probes: Probes) -> None:
        self.events = probes.events.numpy(force=True)
        self._x, self._y, time = np.ascontiguousarray(self.events.T)
        self._times, self._time_index = np.unique(time, return_inverse=True)
        self.yardstick = Yardstick(prior, probes)
        self.spacing = self._spacings()
        self._weight = self.spacing ** (-2 * THINNING)

    def box_of(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the smallest box that holds some of the probes."""
        return np.stack([self.events[rows].min(0), self.events[rows].max(0)])

    def sides(self, box: np.ndarray) -> np.ndarray:
        """Return the three sides of a box, with its duration as a distance."""
        width, height, duration = box[1] - box[0]
        return np.array([width, height, self.yardstick.distance(duration)])

    def nearest(self, box: np.ndarray, count: int, among: np.ndarray | None = None) -> np.ndarray:
        """Return the rows of the `count` probes that matter most to a box, or of all there are.

        Args:
            box: The piece of space and time.
            count: How many to choose.
            among: The rows to choose from. By default, all.
        """
        among = np.arange(len(self.events)) if among is None else among
        if len(among) <= count:
            return among
        # The lowest scores win: score = (distance to the box / spacing ** THINNING)².
        x_range, y_range, time_range = box.T
        dx = self._x - self._x.clip(*x_range)
        dy = self._y - self._y.clip(*y_range)
        lag = self._times - self._times.clip(*time_range)
        apart_in_time = self.yardstick.distance(abs(lag))
        score = (dx * dx + dy * dy + (apart_in_time**2)[self._time_index]) * self._weight
        return among[np.argpartition(score[among], count)[:count]]

    def _spacings(self) -> np.ndarray:
        """Cover the probes with ever smaller boxes, and let one probe stand for each box.

        Returns:
            For each probe, the size of the first box that it stood for. A box gets a new probe to
            stand for it only if it holds none from a larger size.
        """
        # Who stands for a box must not follow the order of the rows, which is that of time.
        shuffle = np.random.default_rng(0).permutation(len(self.events))
        events = self.events[shuffle] - self.events.min(0)
        spacing = np.zeros(len(events))
        size = self.yardstick.distances[-1]
        while not spacing.all() and size > self.yardstick.distances[1]:
            waiting = spacing == 0
            sides = np.array([size, size, self.yardstick.lag(size)])
            column, row, layer = (events / sides).astype(np.int64).T
            box = (column * (row.max() + 1) + row) * (layer.max() + 1) + layer  # a number for each
            candidates = np.flatnonzero(waiting & ~np.isin(box, box[~waiting]))
            _, first_in_box = np.unique(box[candidates], return_index=True)
            spacing[candidates[first_in_box]] = size
            size /= math.sqrt(2)  # which halves a box's area
        return np.maximum(spacing, size)[shuffle.argsort()]
