"""Every choice that shapes a map."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Literal, get_args

import numpy as np

from torchlda.core.errors import InputError, as_count, unknown_name_error

Method = Literal["kriging", "filter"]


@dataclass(frozen=True, kw_only=True)
class MapSettings:
    """The settings of `assimilate`. A map records them, so they can be used again.

    The first ten are a user's choices. The others are tuning constants, and seldom need changing.

    Attributes:
        step: The time step in hours. By default, the drifters' usual interval.
        resolution: The shortest wavelength to resolve, in km. The grid has four points to it, and
            the filter takes no shorter mode. By default it follows the size of the eddies.
        forecast: How many hours the map goes on after the last observation. Zero means none.
        wind: Whether to fit the drift that the tracks' wind causes, and take that out.
        rotation: If floes have their rotation, whether to take it as evidence of the vorticity.
        vary: Whether the fitted energy and size of the eddies may vary from place to place.
        method: `"kriging"` conditions the whole prior. `"filter"` conditions its strongest Fourier
            modes with the papers' filter and smoother, and leaves the rest unknown.
        members: The size of the ensemble of a `filter` that has one. By default it is 100.
        radius: The half-width of a local `filter`'s taper, in km. By default it follows the size
            of the eddies.
        inflation: The factor on a `filter`'s anomalies after each analysis.
        modes: How many modes the filter has.
        size_ratio: The first guess at the ratio of one size of eddies to the next.
        block_size: How many velocities a block of the fit has.
        fit_iterations: How many steps the fit takes on a long record.
        learning_rate: The length of the fit's first steps, in the logarithm of a parameter.
        faintest_part: A fitted part is dropped if its variance is under this share of the slip's.
        least_resolved: The smallest eddies may count as slip if the drifters explain under this
            share of the variance of their vorticity and divergence.
        calibrate: Whether to scale the posterior's covariance so that 90 % intervals hold.
        seed: The seed of the fit's random blocks.
        tolerance: The whitened misfit to the observations at which the solve for the mean stops.
        least_neighbours: The fewest observations from which a variance or a draw is computed.
        most_neighbours: The most such observations. Their number is doubled while that pays.
        spread_tolerance: A doubling pays if it lowers standard deviations by this share, midway
            between drifters.
        variance_points: At how many of a map's points, over all its times, the variances are
            computed. They are interpolated at the others.
        variance_points_per_observation: How many more there are for each observation.
        tile_size: The most observations that are solved at once. Each takes about 25 kB.
        points_per_length: The grid's points in the length over which the current's gradient acts.
        border: The map's margin around the fixes, as a share of their span.

    Raises:
        InputError: If a setting is out of range.

    Examples:
        >>> MapSettings(step=3).changed(method="filter").step
        3.0
    """

    step: float | None = None
    resolution: float | None = None
    forecast: float | None = None
    wind: bool = True
    rotation: bool = True
    vary: bool = True
    method: Method = "kriging"
    members: int | None = None
    radius: float | None = None
    inflation: float | None = None

    modes: int = 250
    size_ratio: float = 3.0
    block_size: int = 128
    fit_iterations: int = 200
    learning_rate: float = 0.25
    faintest_part: float = 0.02
    least_resolved: float = 0.15
    calibrate: bool = True
    seed: int = 0
    tolerance: float = 0.005
    least_neighbours: int = 160
    most_neighbours: int = 320
    spread_tolerance: float = 0.025
    variance_points: int = 25_000
    variance_points_per_observation: float = 1.0
    tile_size: int = 50_000
    points_per_length: float = 6.0
    border: float = 0.04

    def __post_init__(self) -> None:
        """Check each setting, and convert it to the type of its field."""
        if self.method not in get_args(Method):
            raise unknown_name_error("There is no `method`", self.method, get_args(Method))
        if isinstance(self.forecast, Real) and float(self.forecast) == 0:
            object.__setattr__(self, "forecast", None)
        for field in fields(self):
            name = field.name
            value = getattr(self, field.name)
            if isinstance(value, np.timedelta64):  # NumPy counts it as a whole number
                raise InputError(f"The {name} must be a plain number, not {value!r}.")
            if field.type is bool:
                value = bool(value)
            elif field.type is int or (name == "members" and value is not None):
                value = as_count(name, value, least=0 if name == "seed" else 1)
            elif name != "method" and not (value is None and field.default is None):
                if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                    raise InputError(f"The {name} must be positive, not {value!r}.")
                value = float(value)
            object.__setattr__(self, name, value)
        if not self.size_ratio > 1:
            raise InputError(f"The size_ratio must be more than 1, not {self.size_ratio}.")

    def variance_budget(self, observations: int) -> float:
        """Return at how many points a map of so many observations computes its variances."""
        return self.variance_points + self.variance_points_per_observation * observations

    def changed(self, **changes: object) -> "MapSettings":
        """Return these settings with some of them changed."""
        names = [field.name for field in fields(self)]
        for name in changes.keys() - set(names):
            raise unknown_name_error("There is no setting", name, names)
        return replace(self, **changes)  # type: ignore[arg-type]
