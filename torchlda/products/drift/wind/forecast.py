"""The wind that a user gives to a drift, and how wrong it may be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import TypeAlias

import pandas as pd
import xarray as xr

from torchlda.core.errors import InputError
from torchlda.core.units import DAY
from torchlda.data.selection import Time, parse_iso_time

Grid: TypeAlias = str | PathLike[str] | xr.Dataset
WindSource: TypeAlias = Grid | Sequence[Grid] | pd.DataFrame
# m/s. The error of a component stops growing here, at about the wind's own variability at sea.
LARGEST_ERROR = 6.0


@dataclass(frozen=True, eq=False)
class ForecastWind:
    """The wind at 10 m during a drift, with its uncertainty. Give it to `drift`.

    Each member has its own error, which is the same everywhere and changes over about half a day.
    Its standard deviation is `error + growth × lead` in each component, where the lead is the time
    since the forecast was issued. It stops growing at 6 m/s. The defaults are round numbers for a
    weather model over the open sea, and are not fitted to your data.

    Args:
        source: A constant, a table or a grid. A constant is text such as `"15 knots from 270"`,
            `"8 m/s from NW"` or `"8 m/s toward 135"`. A table is a file or a data frame with a row
            for each time. A grid is anything that `assimilate` takes as its `wind`.
        error: The standard deviation at no lead, in m/s.
        growth: What each day of lead adds to that, in m/s.
        issued: When the forecast was made. By default, at the end of the map's observations.
        variables: The names of a grid's two components, where they are not the usual ones.

    Raises:
        InputError: If the `error` or the `growth` is negative, or `issued` is not a time.

    Examples:
        >>> exact = ForecastWind("15 knots from SW", error=0.0, growth=0.0)
        >>> ForecastWind("gfs.nc", issued="2024-05-01 06:00").error
        1.5
    """

    source: WindSource
    error: float = 1.5
    growth: float = 0.5
    issued: Time | None = None
    variables: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name in "error", "growth":
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(f"The wind's {name} must be m/s, 0 or more, not {value!r}.")
        if self.issued is not None:
            object.__setattr__(self, "issued", parse_iso_time(self.issued))
        if isinstance(self.variables, str):
            object.__setattr__(self, "variables", self.variables.split(","))

    def std_at(self, lead: float) -> float:
        """Return the error of a component at a `lead` in seconds, which is negative in the past."""
        grown = self.error + self.growth * max(lead, 0.0) / DAY
        return min(grown, max(self.error, LARGEST_ERROR))
