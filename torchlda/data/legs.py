"""From fixes at any times to velocities on a common clock."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, InputWarning
from torchlda.geo.earth import EARTH
from torchlda.geo.motion import FASTEST

MOST_STEPS, HOUR = 1500, 3600
# A leg is a gap, and is not used, if it lasts longer than this many of its drifter's usual intervals.
LONGEST_LEG = 3
STRETCH = 9  # legs: a drifter's usual interval is that over so many, if it is longer than that over its whole track
MOST_UNUSED, DAY = 0.25, 86400  # the share of the time between fixes, under a day apart, that may go unremarked
LEAST_GUSTS = 0.2  # the wind's standard deviation over its mean speed


@dataclass(frozen=True)
class Clock:
    """Step `n` lasts from `origin + n dt` to `origin + (n + 1) dt`, with `dt` in seconds."""

    origin: pd.Timestamp
    dt: float

    @staticmethod
    def of(fixes: pd.DataFrame, dt: float | None = None) -> "Clock":
        """A clock that ticks when most fixes are taken: by default at most drifters' interval. A short
        one is multiplied, up to an hour, to leave about `MOST_STEPS` steps with a fix. One that would leave most time
        in gaps, as between bursts, gives way to the interval in which most time passes, up to about an hour."""
        origin = fixes.time.mode().iloc[0]
        if dt is None:
            intervals = _intervals(fixes)
            usual, short = _usual(fixes), np.sort(intervals[intervals <= 1.5 * HOUR])
            if len(short) and (lasting := short[short.cumsum().searchsorted(short.sum() / 2)]) > LONGEST_LEG * usual:
                usual = lasting
            grain = 60 if usual > 300 else 1
            dt = usual = max(1, round(usual / grain)) * grain
            seconds = (fixes.time - origin).dt.total_seconds()
            while dt + usual <= HOUR and (count := (seconds // dt).nunique()) > MOST_STEPS:
                dt = usual * min(np.ceil(dt / usual * count / MOST_STEPS), HOUR // usual)
        return Clock(origin, float(dt))

    def steps(self, time: pd.Series) -> pd.Series:
        """`time` in steps since the origin, as a fraction."""
        return (time - self.origin).dt.total_seconds() / self.dt

    def middles(self, steps: np.ndarray) -> np.ndarray:
        """The time in the middle of each step."""
        return (self.origin + pd.to_timedelta((steps + 0.5) * self.dt, "s")).to_numpy("datetime64[ns]")


def legs_of(fixes: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    """At most one leg for each drifter and step, in order of time.

    The columns are id, step, its `seconds`, the time, lon and lat of its middle, and its velocity there, `u` and `v`.
    What else the fixes have is averaged over the two ends, except that `error` becomes that of the velocity.
    """
    at = clock.steps(fixes.time)
    # A drifter that reports regularly, but between the ticks, is rounded to its own ticks.
    cos, sin = (part(math.tau * at).groupby(fixes.id).transform("mean") for part in (np.cos, np.sin))
    phase = (np.arctan2(sin, cos) / math.tau).where(np.hypot(cos, sin) > 0.5, 0)
    at -= phase
    nearest = (at - at.round()).abs().groupby([fixes.id, at.round()]).idxmin()
    start = fixes.assign(phase=phase).loc[nearest.to_numpy()].reset_index(drop=True)
    end = start.groupby(_pieces(start)).shift(-1)
    seconds = (end.time - start.time).dt.total_seconds()
    lately = (
        seconds.groupby(start.id).rolling(STRETCH, STRETCH // 2 + 1, center=True).median().droplevel(0).sort_index()
    )
    usual = np.fmax(seconds.groupby(start.id).transform("median"), lately).clip(clock.dt, 2 * LONGEST_LEG * clock.dt)
    short = seconds.between(clock.dt / 3, LONGEST_LEG * usual)
    start, end, seconds = start[short], end[short], seconds[short]

    bearing, _, metres = EARTH.inv(start.lon.values, start.lat.values, end.lon.values, end.lat.values)
    lon, lat, behind = EARTH.fwd(start.lon.values, start.lat.values, bearing, metres / 2)
    time, speed, behind = start.time + (end.time - start.time) / 2, metres / seconds, np.radians(behind)
    legs = pd.DataFrame(
        {"id": start.id, "step": np.floor(clock.steps(time) - start.phase + 1e-6).astype(int), "time": time}
    )
    for name in start.columns.intersection(["u_wind", "v_wind", "radius", "rotation"]):
        legs[name] = (start[name].fillna(end[name]) + end[name].fillna(start[name])) / 2
    if "error" in start:
        legs["error"] = np.hypot(start.error.fillna(0), end.error.fillna(0)) / seconds
    legs = legs.assign(seconds=seconds, lon=lon, lat=lat, u=-speed * np.sin(behind), v=-speed * np.cos(behind))
    legs = legs[speed <= FASTEST]
    return legs.drop_duplicates(["id", "step"]).sort_values(["step", "id"], ignore_index=True)


def with_wind(legs: pd.DataFrame) -> pd.DataFrame:
    """The legs that have a `wind`, as `u + iv`. One that lacks its own gets the mean of any others within a day.

    If the wind cannot be used, a warning says why, and all the legs come back without one.
    """
    if "u_wind" not in legs:
        return legs
    wind, hours = legs.u_wind + 1j * legs.v_wind, (legs.time - legs.time.min()) // pd.Timedelta(hours=1)
    if wind.notna().mean() < 0.5:
        trouble = "Under half of the velocities have a wind"
    elif not np.std(wind.dropna().to_numpy()) > LEAST_GUSTS * wind.abs().mean():
        trouble = "The wind is too steady to tell its drift from a current"
    else:
        means = wind.dropna().groupby(hours).mean()
        near = means.index.get_indexer(hours, "nearest", tolerance=24) >= 0
        if not near.all():
            message = (
                f"{(~near).sum()} velocities are over a day from any wind, and are not used. `wind=False` keeps them."
            )
            warnings.warn(message, InputWarning, stacklevel=4)
        return legs.assign(wind=np.where(wind.isna(), np.interp(hours, means.index, means), wind))[near]
    warnings.warn(f"{trouble}, so the wind drift stays in the map.", InputWarning, stacklevel=4)
    return legs


def require_motion(legs: pd.DataFrame, fixes: pd.DataFrame, clock: Clock, fewest: int) -> None:
    """Refuse legs that are too few, or that do not move. Warn of drifters that have none, and of much unused time."""
    if len(legs) < fewest:
        raise InputError(
            f"The tracks give {len(legs)} usable velocities, and {fewest} are needed. A velocity takes two "
            f"fixes of one drifter, about a time step apart and under {FASTEST:g} m/s. The `step` is "
            f"{clock.dt / HOUR:.3g} hours, and most fixes are {_usual(fixes) / HOUR:.3g} hours apart."
        )
    if np.hypot(legs.u, legs.v).max() < 1e-6:
        raise InputError("The drifters never move, so there is no current to map.")
    if unused := fixes.id.nunique() - legs.id.nunique():
        message = (
            f"{unused} of {fixes.id.nunique()} drifters give no velocity at a time step of {clock.dt / 3600:.3g} "
            "hours, and are not used. If they report less often than that, a longer `step` takes them in."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
        return
    intervals, pieces = _intervals(fixes), fixes.groupby(_pieces(fixes)).ngroups
    total = intervals[intervals <= DAY].sum()
    if (lost := total - legs.seconds.sum() - pieces * clock.dt) > MOST_UNUSED * total:
        message = (
            f"{100 * lost / total:.0f} % of the tracks' time is in gaps at a time step of {clock.dt / HOUR:.3g} hours, "
            "and is not used. A longer `step` takes more of it in."
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _pieces(fixes: pd.DataFrame) -> list[str]:
    """The columns that tell one unbroken track from another."""
    return [name for name in ("id", "segment") if name in fixes]


def _intervals(fixes: pd.DataFrame) -> np.ndarray:
    """The seconds between the fixes of each unbroken track."""
    return fixes.groupby(_pieces(fixes)).time.diff().dt.total_seconds().dropna().to_numpy()


def _usual(fixes: pd.DataFrame) -> float:
    """Most drifters' usual interval, in seconds."""
    return float(fixes.groupby("id").time.diff().dt.total_seconds().groupby(fixes.id).median().median())
