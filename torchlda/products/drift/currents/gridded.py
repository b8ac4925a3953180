"""The water of a map that has only its grid: one of format 1, or one that a user has changed.

Such a map has a mean and a variance at each point, but no joint law. So each member gets the mean
plus a random field with that variance, and with the lengths and memories of the fitted parts.

A part is one of the independent currents that add up to the prior, such as the short-lived eddies
of one size. Its memory is the time in which its correlation falls by a factor e. A member is one
of the ensemble's currents. Horizontal vectors are complex numbers, such as `u + iv`.
"""

import cmath
import math

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.analysis.survey import Survey
from torchlda.geo import sphere
from torchlda.geo.earth import EARTH
from torchlda.products.drift.chart import MapChart
from torchlda.products.drift.currents.water import Currents, MappedWind
from torchlda.products.drift.land.coasts import land_points, shore_of_grid
from torchlda.products.drift.noise import normal_pairs, relaxed
from torchlda.products.drift.timeline import Timeline
from torchlda.products.drift.wind.layers import RecordedWind
from torchlda.stored.conventions import FIELDS, LAND_MASK, STATISTICS, VELOCITY
from torchlda.stored.lookup import (
    dimensions,
    grid_indices,
    interpolate_in_space,
    nearest_inside,
)

WAVES = 6  # of each part, in each member
LASTING_EDDIES = 1  # the `part_kind` of long-lived eddies. The higher kinds are oscillations.
# The table of what drifters leave unknown has this many rows. They run from where the hardest part
# keeps one over this factor of its variance, to where the easiest loses as little.
TABLE_SIZE = 200
TABLE_RANGE = 1e3


def with_plain_statistics(currents: xr.Dataset) -> xr.Dataset:
    """Return a map whose statistics are rid of the grid's axes, if `where` has given them those."""
    if "prior_std" not in currents or set(currents.prior_std.dims) <= {"time"}:
        return currents
    mask_axes = set(currents.prior_std.dims)
    plain = {}
    for name, values in currents.data_vars.items():
        if name in FIELDS:
            continue
        own_axes = {"time"} if name in ("x_wind_drift", "y_wind_drift", "forecast") else set()
        if name in STATISTICS or name == "crs":
            plain[name] = values.max(mask_axes - own_axes, keep_attrs=True).fillna(0)
    # The analysis is left behind, since a masked map is no longer its map.
    return currents[[name for name in FIELDS if name in currents]].assign(plain)


def _integral_times(currents: xr.Dataset) -> np.ndarray:
    """Return the memory with which each part, if it had no onset, would spread objects as fast."""
    return (currents.part_memory + currents.get("part_onset", 0.0)).values


class GriddedWater:
    """The `Water` of a map's fields. Time is in seconds since the map's first.

    If the map's `survey` is known, its land is used, which is finer than the grid's.
    """

    def __init__(self, currents: xr.Dataset, survey: Survey | None = None) -> None:
        self.chart = MapChart.of_map(currents, survey.domain.frame.plane if survey else None)
        is_land = land_points(currents)
        self.shore = shore_of_grid(currents, self.chart, is_land, survey)
        self.currents = currents.assign({LAND_MASK: (dimensions(currents)[1:], is_land)})
        self.statistics = currents
        self.has_met_gaps = False  # whether a value that was asked for has been missing
        self.epoch = pd.Timestamp(currents.time.values[0])
        seconds = (currents.time.values - currents.time.values[0]) / np.timedelta64(1, "s")
        self.grid_times = Timeline(seconds, float(currents.attrs["time_step_seconds"]))
        is_observed = currents.forecast.values == 0 if "forecast" in currents else True
        self.timeline = self.grid_times.until(seconds.max(where=is_observed, initial=0))
        self.wind = self._wind()
        self.prior_variance = float(currents.prior_std) ** 2
        self.shares = currents.part_std.values**2 / self.prior_variance
        _, rows, columns = dimensions(currents)
        self.spacings = np.array([np.diff(currents[axis].values[:2]) for axis in (rows, columns)])

    def _wind(self) -> MappedWind:
        """Return the wind that the map's mean wind drift implies, if it has any."""
        currents = self.currents
        if not float(currents.get("windage", 0)):
            return MappedWind()
        # A phase is anticlockwise, and the map gives the angle to the right of the wind.
        phase = -math.radians(float(currents.get("windage_angle", 0)))
        windage = cmath.rect(float(currents.windage), phase)
        record = self.chart, self.epoch, self.timeline
        return MappedWind(RecordedWind.of_statistics(currents, windage, *record), windage=windage)

    def draw(self, members: int, random: np.random.Generator) -> Currents:
        """Draw a current for each member: the map's mean plus an `ErrorField`."""
        errors = ErrorField(self.currents, members, random)

        def currents(
            lon: np.ndarray, lat: np.ndarray, time: float, is_needed: np.ndarray
        ) -> np.ndarray:
            mean, variance = self.moments(lon.ravel(), lat.ravel(), time)
            return mean.reshape(lon.shape) + errors(lon, lat, time, variance.reshape(lon.shape))

        return currents

    def moments(
        self, lon: np.ndarray, lat: np.ndarray, time: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean `u + iv`, and the variance of one component.

        Away from the map, each part keeps its correlation with the nearest place and time on it.
        With `ρ` the sum of those correlations, each weighted by its part's share of the variance,

            mean = ρ × mapped mean,    variance = prior - |ρ|² (prior - mapped variance).
        """
        currents = self.currents
        rows, weights, lag = self.grid_times.around(time)
        places = grid_indices(currents, lon, lat)
        inside = nearest_inside(currents, places)
        at_both_times = interpolate_in_space(currents, rows, inside, VELOCITY)
        is_missing = ~np.isfinite(at_both_times).all(-1)
        if is_missing.any():  # the current is then as the prior has it
            prior_std = math.sqrt(self.prior_variance)
            at_both_times[is_missing] = 0, 0, prior_std, prior_std
            self.has_met_gaps = True
        u, v, u_std, v_std = np.tensordot(weights, at_both_times, 1).T

        north, east = (places - inside) * self.spacings  # how far each place is beyond the map
        if "lon" in currents.dims:
            north, east = EARTH.a * np.radians([north, east * np.cos(np.radians(lat))])
        frequency = currents.part_frequency.values
        in_time = np.exp(1j * frequency * lag - abs(lag) / _integral_times(currents))
        in_space = np.exp(-(north**2 + east**2)[:, None] / (2 * currents.part_length.values**2))
        correlation = in_space @ (self.shares * in_time)
        explained = self.prior_variance - (u_std**2 + v_std**2) / 2
        variance = self.prior_variance - abs(correlation) ** 2 * explained
        return correlation * (u + 1j * v), variance.clip(min=0)


class ErrorField:
    """For each member, a random field with the lengths and memories of a map's fitted parts.

    It is a sum of waves, and wherever it is evaluated it takes the map's own variance. Drifters
    pin down the large and long-lived parts first. So where that variance is low, what is left of it
    is mostly small and brief. The field lives on the plane that touches the Earth where it is first
    evaluated.
    """

    def __init__(self, currents: xr.Dataset, members: int, random: np.random.Generator) -> None:
        length = currents.part_length.values
        memory = _integral_times(currents)
        self.random = random
        self.frequency = currents.part_frequency.values[:, None]
        self.memory = memory[:, None]
        self.is_eddies = (currents.part_kind.values <= LASTING_EDDIES) & np.isfinite(length)
        self.time: float | None = None

        # In a Gaussian spectrum, half the squared wavenumber has a gamma law of shape 1. The
        # velocity of eddies is a gradient, which makes that 2.
        shape = members, len(length), WAVES
        heading = np.exp(2j * np.pi * random.random(shape))
        half_square = random.gamma(np.where(self.is_eddies, 2, 1)[:, None], size=shape)
        self.wavevectors = heading * (np.sqrt(2 * half_square) / length[:, None])
        is_divergent = random.random(shape) < currents.part_divergent_share.values[:, None]
        # A divergent wave flows along its wavevector, and any other flows across it.
        self.polarisation = heading * np.where(is_divergent, 1, 1j)
        self.amplitudes = normal_pairs(random, shape)

        # A part is easier to observe the stronger, larger and longer-lived it is. Under drifters
        # of some density, it keeps `1 / (1 + density × ease)` of its variance. This is tabulated
        # from a density that leaves nothing unknown down to no drifters at all.
        variance = currents.part_std.values**2
        largest_eddy = length[self.is_eddies].max(initial=1)
        ease = variance * np.minimum(length, largest_eddy) ** 2 * memory
        densities = np.geomspace(TABLE_RANGE / ease.min(), 1 / TABLE_RANGE / ease.max(), TABLE_SIZE)
        left = variance / (1 + np.append(densities, 0)[:, None] * ease)
        self.totals = left.sum(-1)
        self.shares = left / self.totals[:, None]

    def __call__(
        self, lon: np.ndarray, lat: np.ndarray, time: float, variance: np.ndarray
    ) -> np.ndarray:
        """Return the error `u + iv` at places `[members, starts]` that have this `variance`."""
        vertical = sphere.vertical_at(lon, lat)
        # The first call fixes the plane. Each later one moves the waves' amplitudes on in time.
        if self.time is None:
            east, north = sphere.east_and_north(vertical[0, 0])
            self.axes = east + 1j * north
        else:
            lag = time - self.time
            correlation = np.exp(1j * self.frequency * lag - abs(lag) / self.memory)
            self.amplitudes = relaxed(self.amplitudes, correlation, self.random)
        self.time = time

        # From here on, the axes are member, start, part and wave.
        places = EARTH.a * (vertical @ self.axes)
        # The real part of `x conj(k)` is the dot product of the two vectors.
        phase = (places[:, :, None, None] * self.wavevectors[:, None].conj()).real
        phase = phase.astype(np.float32)
        waves = self.amplitudes[:, None] * (np.cos(phase) + 1j * np.sin(phase))
        # Taking the real part halves a wave's variance, and √2 restores it.
        eddies = math.sqrt(2) * waves.real * self.polarisation[:, None]
        parts = np.where(self.is_eddies[:, None], eddies, waves).sum(-1)

        # The table's row with this total variance says how to share it among the parts.
        row = np.searchsorted(self.totals, variance).clip(max=len(self.totals) - 1)
        on_plane = (parts * np.sqrt(self.shares[row] * variance[..., None] / WAVES)).sum(-1)
        # Turn the result from the plane's axes to the local east and north.
        local_east, _ = sphere.east_and_north(vertical)
        return on_plane * np.exp(-1j * np.angle(local_east @ self.axes))
