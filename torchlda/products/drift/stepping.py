"""Stepping paths through time, until they end or strand.

Places are followed as verticals: unit vectors normal to the Earth's surface, which have no trouble
at the poles. Each step follows the midpoint rule. The current is costly, so it is evaluated only at
each step's middle, and the way to that middle is predicted from the two steps before.
"""

from collections.abc import Callable

import numpy as np

from torchlda.geo import sphere
from torchlda.products.drift.land.shore import Shore
from torchlda.products.drift.objects.motion import ObjectEnsemble
from torchlda.products.drift.objects.starts import Starts

# The mean velocity over the first half of a step is that at a quarter of the step. That moment is
# this many steps after the middle of the step before.
LOOK_AHEAD = 0.75


def follow(
    objects: ObjectEnsemble,
    shore: Shore,
    starts: Starts,
    times: np.ndarray,
    after_step: Callable[[], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the paths as verticals `[T, members, starts, 3]`, and whether each has stranded.

    The `times` are evenly spaced. A path is NaN at those before its release.
    """
    dt = float(times[1] - times[0])
    here = sphere.vertical_at(*shore.chart.degrees(starts.position))
    is_afloat = np.ones(here.shape[:-1], bool)
    # How many steps have passed since each release, at each time. It is negative before it.
    steps_since = ((times[:, None, None] - starts.time) / dt).round(9)

    lon, lat = sphere.lon_lat_of(here)
    current = sphere.vertical_rate(here, objects.currents(lon, lat, times[0], is_afloat))
    departure = sphere.vertical_rate(here, objects.departure(lon, lat, times[0], is_afloat))
    predicted = current + departure

    path = [here]
    stranded = [~is_afloat]
    for step, time in enumerate((times[:-1] + dt / 2).tolist()):
        if is_afloat.any():
            # An object that is released during this step moves for only the rest of it.
            duration = (dt * steps_since[step + 1].clip(0, 1) * is_afloat)[..., None]
            middle = _in_water(sphere.normalised(here + duration / 2 * predicted), here, shore)
            lon, lat = sphere.lon_lat_of(middle)
            earlier = current
            current = sphere.vertical_rate(middle, objects.currents(lon, lat, time, is_afloat))
            departure = sphere.vertical_rate(middle, objects.departure(lon, lat, time, is_afloat))
            there = sphere.normalised(here + duration * (current + departure))
            here, has_landed = _stopped_at_shore(here, there, duration[..., 0] != 0, shore)
            is_afloat = is_afloat & ~has_landed

            trend = (current - earlier) * (1 if step else 2)  # The first is over half a step.
            predicted = current + LOOK_AHEAD * trend + departure
            objects.advance(dt)
        path.append(here)
        stranded.append(~is_afloat)
        after_step()
    return np.where(steps_since[..., None] < 0, np.nan, np.stack(path)), np.stack(stranded)


def _in_water(middle: np.ndarray, here: np.ndarray, shore: Shore) -> np.ndarray:
    """Return the `middle` of each step or, if that is on land and so has no current, its start."""
    position = shore.chart.position(*sphere.lon_lat_of(middle))
    is_land = shore.covers(position.reshape(-1, 2)).reshape(middle.shape[:-1])
    return np.where(is_land[..., None], here, middle)


def _stopped_at_shore(
    here: np.ndarray, there: np.ndarray, is_moving: np.ndarray, shore: Shore
) -> tuple[np.ndarray, np.ndarray]:
    """Return where the steps from `here` to `there` really end, and which of them met the land."""
    chart = shore.chart
    start, end = (chart.position(*sphere.lon_lat_of(each[is_moving])) for each in (here, there))
    has_landed = np.zeros(is_moving.shape, bool)
    has_landed[is_moving], landings = shore.landings(start, end)
    ends = np.where(is_moving[..., None], there, here)
    ends[has_landed] = sphere.vertical_at(*chart.degrees(landings))
    return ends, has_landed
