"""Drifters that are simulated in the samples, with the starts and the fixes' times of real ones.

Each leg follows the model that the prior was fitted with:

    leg's velocity = current at its middle + windage × wind + slip + errors of its two fixes.

The wind is the one that the real drifter had. The slip is drawn anew from its prior. The samples
are evaluated at the drifters themselves, since a grid would lose the eddies that part close pairs.
"""

from dataclasses import dataclass

import numpy as np
import torch

from torchlda.data.points import Probes
from torchlda.priors.slip import Slip
from torchlda.products.diagnostics.paths.tracks.fixes import (
    SAME_TIME,
    DrifterFixes,
    Ticks,
    as_complex,
    as_pairs,
)
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.products.drift.noise import normal_pairs, relaxed

MEMBERS = 20  # of the samples are used. That is the fewest that give a 90 % interval.
ITERATIONS = 2  # to find the middle of a leg. One would make drifters spiral out of eddies.


@dataclass(frozen=True)
class DrifterModel:
    """How drifters depart from the samples.

    Attributes:
        slip: Their errors and their drift with the wind, with an entry for each kind if several.
        wind_in_samples: The part of that drift, as a factor on the wind, that the samples hold.
    """

    slip: Slip
    wind_in_samples: complex = 0j


@dataclass(frozen=True)
class Simulated:
    """N simulated stretches of n steps, in each of S samples.

    Attributes:
        position: Where they are at the ticks, `[S, N, n + 1]`. It is NaN where the real drifter
            has a gap, and after the simulated one strands.
        slip: Their velocity through the water in each step, with its errors, `[S, N, n]`.
    """

    position: np.ndarray
    slip: np.ndarray


@dataclass(frozen=True)
class _Schedule:
    """The times through which one stretch is simulated.

    Attributes:
        rows: The real fixes around the stretch.
        times: Those of the fixes, with others that divide the long legs and the gaps.
        of_fixes: The index of each fix among the `times`.
    """

    rows: slice
    times: np.ndarray
    of_fixes: np.ndarray

    @staticmethod
    def of(fixes: DrifterFixes, drifter: int, first: float, last: float) -> "_Schedule":
        """Return the schedule of a drifter, from the time `first` to the time `last`."""
        start, stop = fixes.drifter.searchsorted([drifter, drifter + 1])
        own = fixes.time[start:stop]
        rounding = SAME_TIME * fixes.step
        before = max(0, int(own.searchsorted(first + rounding, "right")) - 1)
        after = min(len(own) - 1, int(own.searchsorted(last - rounding)))
        times = own[before : after + 1]
        counts = np.maximum(1, np.round(np.diff(times) / fixes.step)).astype(int)
        of_fixes = np.append(0, counts.cumsum())
        finer = np.interp(np.arange(of_fixes[-1] + 1), of_fixes, times)
        return _Schedule(slice(start + before, start + after + 1), finer, of_fixes)

    def legs(self, fixes: DrifterFixes) -> np.ndarray:
        """Return the real leg in which, or after which, each of the times lies."""
        latest = self.of_fixes.searchsorted(np.arange(len(self.times)), "right") - 1
        return fixes.leg[self.rows][latest]


def simulate(
    samples: CurrentSamples,
    model: DrifterModel,
    fixes: DrifterFixes,
    starts: Ticks,
    is_known: np.ndarray,
    random: np.random.Generator,
) -> Simulated:
    """Return N stretches from their `starts`, at the ticks where `is_known` `[N, n + 1]`."""
    lag = np.arange(is_known.shape[-1])
    times = fixes.time_of(starts.tick[:, None] + lag)
    ends = times.max(-1, where=is_known, initial=-np.inf)
    schedules = [
        _Schedule.of(fixes, *each) for each in zip(starts.drifter, times[:, 0], ends, strict=True)
    ]
    path, through_water, is_stranded = _paths(samples, model, fixes, schedules, random)

    tracks = np.full((2, len(path), *is_known.shape), np.nan, complex)
    for row, schedule in enumerate(schedules):
        at_fixes = np.stack([path[:, row], through_water[:, row]])[..., schedule.of_fixes]
        ticks, _, at_ticks = fixes.interpolate(schedule.rows, at_fixes)
        lags = ticks - starts.tick[row]
        is_inside = (lags >= 0) & (lags < len(lag))
        tracks[:, :, row, lags[is_inside]] = at_ticks[..., is_inside]
        following = schedule.times.searchsorted(times[row] - SAME_TIME * fixes.step)
        has_stranded = is_stranded[:, row, following.clip(max=len(schedule.times) - 1)]
        tracks[0, :, row][has_stranded] = np.nan
    position, through_water = np.where(is_known, tracks, np.nan)
    return Simulated(position, np.diff(through_water) / fixes.step)


def _padded(rows: list[np.ndarray]) -> np.ndarray:
    """Return the `rows` as one array, in which each repeats its last value."""
    length = max(map(len, rows))
    return np.stack([np.pad(row, (0, length - len(row)), "edge") for row in rows])


def _paths(
    samples: CurrentSamples,
    model: DrifterModel,
    fixes: DrifterFixes,
    schedules: list[_Schedule],
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return three arrays `[S, N, T]` at the times of the `schedules`.

    They are each drifter's reported position, its random displacement through the water in metres,
    and whether it has stranded.
    """
    times = _padded([each.times for each in schedules])
    legs = _padded([each.legs(fixes) for each in schedules])
    members = min(MEMBERS, samples.count)
    slip, fix_error = _slip_and_errors(model, fixes, legs, times, members, random)
    windage = _windage(model, fixes)[legs]

    # The first fix is reported where the real one was, so that pairs start equally far apart.
    start = fixes.position[[each.rows.start for each in schedules]]
    fix_on_plane = fix_error * samples.frame.stretch(as_pairs(start)).numpy()[:, None]
    path = [start - fix_on_plane[..., 0]]
    is_stranded = [np.zeros(path[0].shape, bool)]
    rate = np.zeros_like(path[0])
    for step, dt in enumerate(np.diff(times).T):
        is_moving = (dt > 0) & ~is_stranded[-1]
        middle_time = np.broadcast_to(times[:, step] + dt / 2, is_moving.shape)
        for _ in range(ITERATIONS):
            middle = path[-1] + rate * dt / 2
            current = _current(samples, middle, middle_time, is_moving)
            velocity = current + slip[..., step] + windage[:, step]
            rate = velocity * samples.frame.stretch(as_pairs(middle)).numpy()
        path.append(path[-1] + is_moving * rate * dt)
        is_stranded.append(is_stranded[-1] | samples.is_land(as_pairs(path[-1])).numpy())

    moves = slip[..., :-1] * np.diff(times)
    through_water = np.pad(moves.cumsum(-1), [(0, 0), (0, 0), (1, 0)]) + fix_error
    return np.stack(path, -1) + fix_on_plane, through_water, np.stack(is_stranded, -1)


def _current(
    samples: CurrentSamples, position: np.ndarray, time: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Return each sample's velocity at its own `wanted` places and times, `[S, N]`."""
    velocity = np.zeros_like(position)
    if wanted.any():
        probes = Probes(as_pairs(position[wanted]), torch.tensor(time[wanted]))
        member, _ = wanted.nonzero()
        is_opposite, draw = np.divmod(member, samples.count // 2)
        _, error = as_complex(samples.errors(probes, torch.tensor(draw)))
        velocity[wanted] = as_complex(samples.mean(probes)) + np.where(is_opposite, -error, error)
    return velocity


def _slip_and_errors(
    model: DrifterModel,
    fixes: DrifterFixes,
    legs: np.ndarray,
    times: np.ndarray,
    members: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the slip in the step after each of the `times`, and the error of a fix at each."""
    slip = model.slip.of(fixes.legs)
    variance, memory, noise, fix = (
        np.broadcast_to(each.numpy(), len(fixes.legs))[legs]
        for each in (slip.variance, slip.memory, slip.noise, slip.fix)
    )
    # A leg's stated error is that of its two fixes, over its duration.
    stated = (fixes.legs.error[:, 0] * fixes.legs.duration).numpy()[legs] ** 2 / 2

    middles = times + np.diff(times, append=times[:, -1:]) / 2
    lasting = [normal_pairs(random, (members, len(times)))]
    for kept in np.exp(-np.diff(middles) / memory[:, 1:]).T:
        lasting.append(relaxed(lasting[-1], kept, random))
    passing, of_fixes = normal_pairs(random, (2, members, *times.shape))
    velocity = np.sqrt(variance) * np.stack(lasting, -1) + np.sqrt(noise) * passing
    return velocity, np.sqrt(fix + stated) * of_fixes


def _windage(model: DrifterModel, fixes: DrifterFixes) -> np.ndarray:
    """Return the drift with the wind that the samples do not hold, on each real leg."""
    wind = fixes.legs.wind
    if wind is None:
        return np.zeros(len(fixes.legs), complex)
    factor = as_complex(model.slip.of(fixes.legs).windage) - model.wind_in_samples
    return factor * as_complex(wind)
