"""From fixes at any times to velocities on a common clock.

A *leg* is the move of one drifter between two fixes that are about one time step apart.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, InputWarning, TooFewObservationsError
from torchlda.core.units import DAY, HOUR, MINUTE
from torchlda.geo.earth import EARTH
from torchlda.geo.motion import FASTEST_CURRENT

MOST_STEPS = 1500  # a short default step is multiplied until about so many steps have a fix
ABOUT_AN_HOUR = 1.5 * HOUR  # the longest pause between bursts of fixes that may set the step
WHOLE_MINUTES_FROM = 5 * MINUTE  # a longer default step is rounded to minutes, a shorter to seconds

# A leg is a gap, and is not used, if it lasts longer than so many of its drifter's usual intervals.
LONGEST_LEG = 3
SHORTEST_LEG_DIVISOR = 3  # nor is it used if it lasts less than the step divided by this
# A drifter's usual interval is the median over so many legs around, where that is longer than the
# median over its whole track.
LOCAL_LEGS = 9
# A drifter reports regularly if the mean of its phases, as unit vectors, is longer than this.
LEAST_REGULARITY = 0.5
STEP_TOLERANCE = 1e-6  # steps: keeps rounding from putting a leg into the step before its own

LEAST_WIND_SHARE = 0.5  # of the legs, which must have a wind of their own
LEAST_GUSTINESS = 0.2  # the wind's standard deviation over its mean speed
WIND_REACH = 24  # hours: how far from any wind a leg may be
LEAST_SPEED = 1e-6  # m/s: a slower drifter does not move
# The share of the time between fixes, under a day apart, that may go unused without a warning.
MOST_UNUSED = 0.25


class StillDriftersError(InputError):
    """No drifter moves."""


@dataclass(frozen=True)
class Clock:
    """Time steps. Step `n` lasts from `origin + n dt` to `origin + (n + 1) dt`, in seconds."""

    origin: pd.Timestamp
    dt: float

    @staticmethod
    def of(fixes: pd.DataFrame, dt: float | None = None) -> "Clock":
        """Return a clock that ticks when most fixes are taken.

        Without a `dt`, the step is the drifters' usual interval. A short one is multiplied, up to
        an hour, to leave about `MOST_STEPS` steps with a fix.
        """
        origin = fixes.time.mode().iloc[0]
        if dt is None:
            dt = _default_step((fixes.time - origin).dt.total_seconds(), _base_interval(fixes))
        return Clock(origin, float(dt))

    def steps(self, time: pd.Series) -> pd.Series:
        """Return `time` in steps since the origin, with their fractions."""
        return (time - self.origin).dt.total_seconds() / self.dt

    def middles(self, steps: np.ndarray) -> np.ndarray:
        """Return the time in the middle of each of these steps."""
        since_origin = pd.to_timedelta((steps + 0.5) * self.dt, "s")
        return (self.origin + since_origin).to_numpy("datetime64[ns]")


def _base_interval(fixes: pd.DataFrame) -> float:
    """Return the rounded interval, in seconds, of which the default step is a multiple.

    It is most drifters' usual interval. If that would leave most of the time in gaps, as between
    bursts of fixes, it is the interval in which most time passes, up to about an hour.
    """
    interval = _usual_interval(fixes)
    intervals = _intervals(fixes)
    short = np.sort(intervals[intervals <= ABOUT_AN_HOUR])
    if len(short):
        time_weighted_median = short[short.cumsum().searchsorted(short.sum() / 2)]
        if time_weighted_median > LONGEST_LEG * interval:
            interval = time_weighted_median
    resolution = MINUTE if interval > WHOLE_MINUTES_FROM else 1
    return max(1, round(interval / resolution)) * resolution


def _default_step(seconds: pd.Series, interval: float) -> float:
    """Return a multiple of `interval` that puts fixes at these `seconds` in few enough steps."""
    dt = interval
    while dt + interval <= HOUR:
        step_count = (seconds // dt).nunique()
        if step_count <= MOST_STEPS:
            break
        multiple = np.ceil(dt / interval * step_count / MOST_STEPS)
        dt = interval * min(multiple, HOUR // interval)
    return dt


def legs_of(fixes: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    """Return at most one leg for each drifter and step, in order of time.

    The columns are `id`, `step`, the leg's duration in `seconds`, the `time`, `lon` and `lat` of
    its middle, and its velocity there in m/s, `u` and `v`. What else the fixes have is averaged
    over the two ends, except that `error` becomes that of the velocity. A drifter's `type` is
    the same at both ends.
    """
    start = fixes_nearest_ticks(fixes, clock)
    end = start.groupby(_segment_columns(start)).shift(-1)
    seconds = (end.time - start.time).dt.total_seconds()
    is_leg = _is_usable_duration(seconds, start.id, clock)
    start = start[is_leg]
    end = end[is_leg]
    seconds = seconds[is_leg]

    time = start.time + (end.time - start.time) / 2
    step = np.floor(clock.steps(time) - start.phase + STEP_TOLERANCE).astype(int)
    legs = pd.DataFrame({"id": start.id, "step": step, "time": time})
    for name in start.columns.intersection(["u_wind", "v_wind", "radius", "rotation"]):
        legs[name] = (start[name].fillna(end[name]) + end[name].fillna(start[name])) / 2
    if "type" in start:
        legs["type"] = start["type"]
    if "error" in start:
        legs["error"] = np.hypot(start.error.fillna(0), end.error.fillna(0)) / seconds

    # Go half of the way along the geodesic. The velocity there points away from the start.
    bearing, _, metres = EARTH.inv(
        start.lon.values, start.lat.values, end.lon.values, end.lat.values
    )
    lon, lat, bearing_back = EARTH.fwd(start.lon.values, start.lat.values, bearing, metres / 2)
    speed = metres / seconds
    u = -speed * np.sin(np.radians(bearing_back))
    v = -speed * np.cos(np.radians(bearing_back))
    legs = legs.assign(seconds=seconds, lon=lon, lat=lat, u=u, v=v)
    legs = legs[speed <= FASTEST_CURRENT]
    return legs.drop_duplicates(["id", "step"]).sort_values(["step", "id"], ignore_index=True)


def fixes_nearest_ticks(fixes: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    """Return each drifter's nearest fix to each tick, with the drifter's `phase` in steps.

    A drifter that reports regularly, but between the clock's ticks, has ticks of its own. The
    phase is their offset, which is the circular mean of its fixes' offsets.
    """
    steps = clock.steps(fixes.time)
    angle = math.tau * steps
    mean_cos = np.cos(angle).groupby(fixes.id).transform("mean")
    mean_sin = np.sin(angle).groupby(fixes.id).transform("mean")
    is_regular = np.hypot(mean_cos, mean_sin) > LEAST_REGULARITY
    phase = (np.arctan2(mean_sin, mean_cos) / math.tau).where(is_regular, 0)

    own_steps = steps - phase
    tick = own_steps.round()
    nearest = (own_steps - tick).abs().groupby([fixes.id, tick]).idxmin()
    return fixes.assign(phase=phase).loc[nearest.to_numpy()].reset_index(drop=True)


def _is_usable_duration(seconds: pd.Series, drifter: pd.Series, clock: Clock) -> pd.Series:
    """Return which legs are neither much shorter than a step, nor a gap in their track."""
    by_drifter = seconds.groupby(drifter)
    windows = by_drifter.rolling(LOCAL_LEGS, min_periods=LOCAL_LEGS // 2 + 1, center=True)
    local_median = windows.median().droplevel(0).sort_index()
    usual = np.fmax(by_drifter.transform("median"), local_median)
    # The upper limit keeps a drifter that reports far less often than the clock ticks from
    # giving legs of very many steps.
    usual = usual.clip(clock.dt, 2 * LONGEST_LEG * clock.dt)
    return seconds.between(clock.dt / SHORTEST_LEG_DIVISOR, LONGEST_LEG * usual)


def with_wind(legs: pd.DataFrame) -> pd.DataFrame:
    """Return the legs that have a `wind`, as `u + iv`.

    A leg that lacks its own is given one from the hourly means of the others, if one of those is
    within a day. If the wind cannot be used, a warning says why, and all the legs come back
    without one.
    """
    if "u_wind" not in legs:
        return legs
    wind = legs.u_wind + 1j * legs.v_wind
    if trouble := _trouble_with_wind(wind):
        warnings.warn(f"{trouble}, so the wind drift stays in the map.", InputWarning, stacklevel=4)
        return legs

    hour = (legs.time - legs.time.min()) // pd.Timedelta(hours=1)
    hourly_mean = wind.dropna().groupby(hour).mean()
    is_near_wind = hourly_mean.index.get_indexer(hour, "nearest", tolerance=WIND_REACH) >= 0
    if not is_near_wind.all():
        message = (
            f"{(~is_near_wind).sum()} velocities are over a day from any wind, and are not used. "
            "`wind=False` keeps them."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    interpolated = np.interp(hour, hourly_mean.index, hourly_mean)
    return legs.assign(wind=np.where(wind.isna(), interpolated, wind))[is_near_wind]


def _trouble_with_wind(wind: pd.Series) -> str | None:
    """Return why the legs' wind cannot be used, or None if it can."""
    if wind.notna().mean() < LEAST_WIND_SHARE:
        return "Under half of the velocities have a wind"
    is_gusty = np.std(wind.dropna().to_numpy()) > LEAST_GUSTINESS * wind.abs().mean()
    if not is_gusty:
        return "The wind is too steady to tell its drift from a current"
    return None


def require_motion(legs: pd.DataFrame, fixes: pd.DataFrame, clock: Clock, fewest: int) -> None:
    """Refuse legs that are fewer than `fewest`, or that do not move.

    Warn of drifters that have no leg, or else of much time that no leg covers.
    """
    step_hours = f"{clock.dt / HOUR:.3g}"
    if len(legs) < fewest:
        raise TooFewObservationsError(
            f"The tracks give {len(legs)} usable velocities, and {fewest} are needed. A velocity "
            f"takes two fixes of one drifter, about a time step apart "
            f"and under {FASTEST_CURRENT:g} m/s. "
            f"The `step` is {step_hours} hours, and most fixes are "
            f"{_usual_interval(fixes) / HOUR:.3g} hours apart."
        )
    if np.hypot(legs.u, legs.v).max() < LEAST_SPEED:
        raise StillDriftersError("The drifters never move, so there is no current to map.")

    drifter_count = fixes.id.nunique()
    if unused_count := drifter_count - legs.id.nunique():
        message = (
            f"{unused_count} of {drifter_count} drifters give no velocity at a time step of "
            f"{step_hours} hours, and are not used. If they report less often than that, a longer "
            "`step` takes them in."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
        return

    intervals = _intervals(fixes)
    total_time = intervals[intervals <= DAY].sum()
    # Each segment may lose up to a step at its ends, which is no gap.
    segment_count = fixes.groupby(_segment_columns(fixes)).ngroups
    unused_time = total_time - legs.seconds.sum() - segment_count * clock.dt
    if unused_time > MOST_UNUSED * total_time:
        message = (
            f"{100 * unused_time / total_time:.0f} % of the tracks' time is in gaps at a time step "
            f"of {step_hours} hours, and is not used. A longer `step` takes more of it in."
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _segment_columns(fixes: pd.DataFrame) -> list[str]:
    """Return the names of the columns that tell one unbroken track from another."""
    return [name for name in ("id", "segment") if name in fixes]


def _intervals(fixes: pd.DataFrame) -> np.ndarray:
    """Return the seconds between the fixes of each unbroken track."""
    intervals = fixes.groupby(_segment_columns(fixes)).time.diff()
    return intervals.dt.total_seconds().dropna().to_numpy()


def _usual_interval(fixes: pd.DataFrame) -> float:
    """Return the median, over the drifters, of each one's median interval in seconds."""
    intervals = fixes.groupby("id").time.diff().dt.total_seconds()
    return float(intervals.groupby(fixes.id).median().median())
