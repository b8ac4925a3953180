"""The drifters' fixes, rebuilt from the velocities that a map was made of, and put on one clock.

A *leg* joins two fixes of one drifter, and gives one velocity. A *run* is a chain of legs with no
gap. Positions and velocities are complex numbers `x + iy` on the map's plane. That plane has no
trouble with the date line or the pole, and a straight path does not seem to turn on it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy.interpolate import CubicSpline

from torchlda.core.errors import InputError
from torchlda.data.legs import LONGEST_LEG
from torchlda.data.points import PointObservations
from torchlda.geo.frame import Frame

SAME_TIME = 1e-3  # steps. Two times that differ by less are the same.
SAME_PLACE = 0.25  # of two legs' mean length. If their ends are further apart, they do not join.
PLACE_ROUNDING = 1.0  # metres, which that test allows besides
SAME_STEP = 0.1  # The map's step is used if the usual leg lasts as long, to within this share.


def as_complex(vectors: torch.Tensor) -> np.ndarray:
    """Return vectors `[..., 2]` as complex numbers."""
    return torch.complex(*vectors.double().unbind(-1)).numpy(force=True)


def as_pairs(numbers: np.ndarray) -> torch.Tensor:
    """Return complex numbers as vectors `[..., 2]`."""
    return torch.tensor(np.stack([numbers.real, numbers.imag], -1))


def true_vector(frame: Frame, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the vectors between positions, in true metres. They are NaN where an end is."""
    middle = np.nan_to_num((start + end) / 2)
    return (end - start) / frame.stretch(as_pairs(middle)).numpy()


@dataclass(frozen=True)
class Ticks:
    """Where the drifters were at the ticks of a clock, in order of drifter and then of tick.

    Attributes:
        drifter: The number of each row's drifter.
        tick: The number of its tick.
        run: The number of its run.
        position: Where the drifter then was.
    """

    drifter: np.ndarray
    tick: np.ndarray
    run: np.ndarray
    position: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Ticks":
        return Ticks(self.drifter[rows], self.tick[rows], self.run[rows], self.position[rows])


@dataclass(frozen=True)
class DrifterFixes:
    """F fixes, in order of drifter and then of time.

    Attributes:
        legs: The velocities that they were rebuilt from.
        leg: For each fix, the row of `legs` that starts there, or else that ends there.
        run: The number of each fix's run.
        time: When it was taken.
        position: Where it was taken.
        step: The time between the clock's ticks.
    """

    legs: PointObservations
    leg: np.ndarray
    run: np.ndarray
    time: np.ndarray
    position: np.ndarray
    step: float

    @staticmethod
    def of(legs: PointObservations, map_step: float) -> "DrifterFixes":
        """Return the fixes of those `legs` that are whole velocities between two fixes."""
        is_leg = (legs.duration > 0) & legs.velocity.isfinite().all(-1)
        if legs.probes.angle is not None:
            is_leg &= legs.probes.angle == 0
        if not is_leg.any():
            raise InputError("This analysis has no drifters, so it has no statistics of tracks.")
        usual = float(legs.duration[is_leg].median())
        step = map_step if abs(usual / map_step - 1) < SAME_STEP else usual
        legs = legs[is_leg & (legs.duration <= (LONGEST_LEG + SAME_TIME) * step)]
        legs = legs[torch.tensor(np.lexsort([legs.probes.time.numpy(), legs.platform.numpy()]))]

        assert legs.frame is not None
        duration = legs.duration.numpy()
        stretch = legs.frame.stretch(legs.probes.position).numpy()
        move = as_complex(legs.velocity) * stretch * duration
        sides = np.array([-1 / 2, 1 / 2])  # the start and the end of each leg
        times = legs.probes.time.numpy()[:, None] + sides * duration[:, None]
        places = as_complex(legs.probes.position)[:, None] + sides * move[:, None]

        slack = PLACE_ROUNDING + SAME_PLACE * (abs(move[1:]) + abs(move[:-1])) / 2
        joins = np.diff(legs.platform.numpy()) == 0
        joins &= abs(times[1:, 0] - times[:-1, 1]) < SAME_TIME * step
        joins &= abs(places[1:, 0] - places[:-1, 1]) < slack
        places[1:, 0][joins] = (places[1:, 0][joins] + places[:-1, 1][joins]) / 2
        # Every leg gives its start, and the last of each run gives its end too.
        is_fix = np.stack([np.ones(len(legs), bool), np.append(~joins, True)], -1)
        leg, _ = is_fix.nonzero()
        run = np.append(0, np.cumsum(~joins))[leg]
        return DrifterFixes(legs, leg, run, times[is_fix], places[is_fix], step)

    @property
    def frame(self) -> Frame:
        """What the positions and the times mean."""
        assert self.legs.frame is not None
        return self.legs.frame

    @cached_property
    def drifter(self) -> np.ndarray:
        """The number of each fix's drifter."""
        return self.legs.platform.numpy()[self.leg]

    @cached_property
    def phase(self) -> float:
        """The time of tick zero. The clock ticks when most fixes are taken."""
        offsets = pd.Series((self.time / self.step / SAME_TIME).round() % round(1 / SAME_TIME))
        return float(self.time[(offsets == offsets.mode()[0]).argmax()])

    def time_of(self, tick: np.ndarray) -> np.ndarray:
        """Return the times of ticks."""
        return self.phase + self.step * tick

    def interpolate(self, rows: slice, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Put `values` `[..., fixes]`, which belong to some `rows`, on the clock.

        A spline through each run keeps far more of the fast motion than straight lines would.

        Returns:
            The ticks that the runs cover, the run of each, and the values there.
        """
        steps = (self.time[rows] - self.phase) / self.step
        runs = self.run[rows]
        parts = []
        for own in np.split(np.arange(len(runs)), np.flatnonzero(np.diff(runs)) + 1):
            first, last = steps[own[[0, -1]]]
            ticks = np.arange(np.ceil(first - SAME_TIME), np.floor(last + SAME_TIME) + 1)
            if len(own) == len(ticks) and np.allclose(steps[own], ticks, 0, SAME_TIME):
                at_ticks = values[..., own]
            elif len(own) > 1:
                at_ticks = CubicSpline(steps[own], values[..., own], axis=-1)(ticks)
            else:
                continue
            parts.append((ticks.astype(int), np.full(len(ticks), runs[own[0]]), at_ticks))
        return tuple(np.concatenate(column, -1) for column in zip(*parts, strict=True))

    def on_clock(self) -> Ticks:
        """Return where each drifter was at each tick of its runs."""
        tick, run, position = self.interpolate(slice(None), self.position)
        drifter = self.drifter[self.run.searchsorted(run)]
        return Ticks(drifter, tick, run, position)
