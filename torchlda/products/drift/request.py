"""Checking what a drift is asked for, and what that would cost. This needs no PyTorch."""

import math
from datetime import timedelta
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.core.errors import InputError, as_count
from torchlda.core.limits import (
    SILENT_JOB,
    TIME_VARIABLE,
    chosen_limit,
    require_memory,
    require_time,
)
from torchlda.core.units import HOUR, MINUTE

Hours = float | timedelta | np.timedelta64
STEPS_PER_INTERVAL = 2  # of a path, in one time step of the map
FEWEST_STEPS = 24
# A step is shortened to one of these minutes, so that a path's times include the whole hours.
ROUND_STEPS = 1, 2, 3, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 360, 720, 1440
ROUNDING = 1e-6  # of a step
MEMBERS_AT_ONCE = 1024
USUAL_HOURS = 1e5  # This is 11 years. A longer drift is taken for a mistake.
MOST_HOURS = 1e6  # Longer drifts would run past the dates that pandas can hold.
# Each of these is less than what was measured, on a map with only its grid.
BYTES_PER_POSITION = 64
SECONDS_PER_STEP = 2e-3  # of one batch of members
SECONDS_PER_POSITION = 5e-6
ADVICE = "Choose fewer `hours` or `members`."


def as_hours(hours: Hours | None) -> float:
    """Return the length of a drift in hours, given those or any kind of duration."""
    value: object = hours
    if isinstance(value, np.ndarray | xr.DataArray) and value.size == 1:
        value = np.ravel(value)[0]
    if isinstance(value, timedelta | np.timedelta64):
        value = pd.Timedelta(value).total_seconds() / HOUR
    elif hasattr(value, "__float__"):
        value = float(value)
    if not (isinstance(value, Real) and 0 < abs(float(value)) < math.inf):
        raise InputError(f"`hours` must be a number other than zero, or a duration, not {hours!r}.")
    return float(value)


def step_count(hours: float, interval: float) -> int:
    """Return the steps of a path through a map whose times are `interval` seconds apart."""
    seconds = HOUR * abs(hours)
    longest = min(seconds / FEWEST_STEPS, interval / STEPS_PER_INTERVAL)
    fitting = [MINUTE * each for each in ROUND_STEPS if MINUTE * each < longest * (1 + ROUNDING)]
    return math.ceil(seconds / max(fitting, default=longest) - ROUNDING)


def require_affordable(hours: float, members: int, starts: int, interval: float) -> None:
    """Refuse a drift that needs too much memory or time. `interval` is the map's time step."""
    members = as_count("`members`", members)
    is_limit_lifted = chosen_limit(TIME_VARIABLE) is not None
    most_hours = MOST_HOURS if is_limit_lifted else USUAL_HOURS
    if abs(hours) >= most_hours:
        way_round = f" To allow up to {MOST_HOURS:,.0f}, set {TIME_VARIABLE} to inf."
        raise InputError(
            f"That is {abs(hours):,.12g} hours, and the limit is {most_hours:,.0f}: "
            f"choose fewer `hours`.{'' if is_limit_lifted else way_round}"
        )
    steps = step_count(hours, interval)
    positions = (steps + 1) * members * starts
    what = f"Following {members * starts:,} paths for {steps:,} steps"
    require_memory(BYTES_PER_POSITION * positions, what, ADVICE)
    batches = math.ceil(members / MEMBERS_AT_ONCE)
    seconds = SECONDS_PER_STEP * steps * batches + SECONDS_PER_POSITION * positions
    require_time(seconds, what, ADVICE, SILENT_JOB)
