"""The water of a map that has only its grid: one of format 1, or one that a user has changed.

Such a map has a mean and a variance at each point, but no joint law. So each member gets the mean
plus a random field with that variance, and with the lengths and memories of the fitted parts.
"""

import math

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.geo import sphere
from torchlda.geo.earth import EARTH
from torchlda.products.drift.slip import Timeline, complex_noise, relaxed
from torchlda.products.drift.water import Currents, describe_span
from torchlda.stored.maps import VELOCITY, between, dimensions, eastward, indices, nearest_inside

WAVES = 6  # of each part, in each member
LASTING_EDDIES = 1  # the last kind of part that is eddies


class GriddedWater:
    """The `Water` of a map's fields. Time is in seconds since the map's first."""

    def __init__(self, currents: xr.Dataset) -> None:
        self.currents = self.statistics = currents
        self.epoch = pd.Timestamp(currents.time.values[0])
        self.origin = currents.attrs.get("origin")
        seconds = (currents.time.values - currents.time.values[0]) / np.timedelta64(1, "s")
        self.timeline = Timeline(seconds, float(currents.attrs["time_step_seconds"]))
        self.prior_variance = float(currents.prior_std) ** 2
        self.shares = currents.part_std.values**2 / self.prior_variance
        self.spacings = np.array([np.diff(currents[axis].values[:2]) for axis in dimensions(currents)[1:]])

    def outside(self, lon: np.ndarray, lat: np.ndarray) -> str | None:
        currents = self.currents
        places = indices(currents, lon, lat)
        if (places == nearest_inside(currents, places)).all():
            return None
        if "lat" in currents.coords and currents.lat.ndim == 2:
            middle = currents.isel({axis: currents.sizes[axis] // 2 for axis in "xy"})
            return f"whose middle is at {middle.lon:.2f},{middle.lat:.2f}"
        _, rows, columns = dimensions(currents)
        corners = np.stack([currents[axis].values[[0, -1]] for axis in (columns, rows)], -1)
        return describe_span((columns, rows), *corners)

    def east(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        return eastward(self.currents, lon, lat)

    def draw(self, members: int, random: np.random.Generator) -> Currents:
        errors = ErrorField(self.currents, members, random)

        def currents(lon: np.ndarray, lat: np.ndarray, time: float) -> np.ndarray:
            mean, variance = self.moments(lon.ravel(), lat.ravel(), time)
            return mean.reshape(lon.shape) + errors(lon, lat, time, variance.reshape(lon.shape))

        return currents

    def moments(self, lon: np.ndarray, lat: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean `u + iv`, and the variance of one component.

        Away from the map, each part keeps its correlation with the nearest place and time on it.
        """
        currents = self.currents
        rows, weights, lag = self.timeline.around(time)
        places = indices(currents, lon, lat)
        inside = nearest_inside(currents, places)
        u, v, u_std, v_std = np.tensordot(weights, between(currents, rows, inside, VELOCITY), 1).T
        north, east = (places - inside) * self.spacings
        if "lon" in currents.dims:
            north, east = EARTH.a * np.radians([north, east * np.cos(np.radians(lat))])
        in_time = np.exp(1j * currents.part_frequency.values * lag - abs(lag) / currents.part_memory.values)
        in_space = np.exp(-(north**2 + east**2)[:, None] / (2 * currents.part_length.values**2))
        kept = in_space @ (self.shares * in_time)
        explained = self.prior_variance - (u_std**2 + v_std**2) / 2
        variance = self.prior_variance - abs(kept) ** 2 * explained
        return kept * (u + 1j * v), variance.clip(min=0)


class ErrorField:
    """For each of `members`, a random field with the fitted parts' lengths and memories, as a sum of waves.

    Wherever it is evaluated it takes the map's own variance. Drifters pin down the large and lasting
    parts first, so where that variance is low, what is left is mostly small and brief. It lives on
    the plane that touches the Earth where it is first evaluated.
    """

    def __init__(self, currents: xr.Dataset, members: int, random: np.random.Generator) -> None:
        names = "kind", "length", "std", "memory", "divergent_share", "frequency"
        kind, length, std, memory, divergent, frequency = (currents[f"part_{name}"].values for name in names)
        shape = members, len(kind), WAVES
        self.random = random
        self.frequency = frequency[:, None]
        self.memory = memory[:, None]
        self.eddies = (kind <= LASTING_EDDIES) & np.isfinite(length)
        heading = np.exp(2j * np.pi * random.random(shape))
        wavenumber = np.sqrt(2 * random.gamma(1 + self.eddies[:, None], size=shape)) / length[:, None]
        self.wavevectors = heading * wavenumber
        self.polarisation = heading * np.where(random.random(shape) < divergent[:, None], 1, 1j)
        self.amplitudes = complex_noise(random, shape)
        self.time: float | None = None

        # A part that has been seen `λ` times over keeps `1 / (1 + λ ease)` of its variance. This is
        # tabulated for every `λ` that makes a difference.
        ease = std**2 * np.minimum(length, length[self.eddies].max(initial=1)) ** 2 * memory
        seen = np.append(np.geomspace(1e3 / ease.min(), 1e-3 / ease.max(), 200), 0)
        left = std**2 / (1 + seen[:, None] * ease)
        self.totals = left.sum(-1)
        self.shares = left / self.totals[:, None]

    def __call__(self, lon: np.ndarray, lat: np.ndarray, time: float, variance: np.ndarray) -> np.ndarray:
        """Return the departure `u + iv` at places `[members, starts]`, where the map has this `variance`."""
        normal = sphere.normal(lon, lat)
        if self.time is None:
            east, north = sphere.directions(normal[0, 0])
            self.axes = east + 1j * north
        else:
            lag = time - self.time
            self.amplitudes = relaxed(
                self.amplitudes, np.exp(1j * self.frequency * lag - abs(lag) / self.memory), self.random
            )
        self.time = time

        places = EARTH.a * (normal @ self.axes)
        phase = (places[:, :, None, None] * self.wavevectors[:, None].conj()).real.astype(np.float32)
        waves = self.amplitudes[:, None] * (np.cos(phase) + 1j * np.sin(phase))
        eddies = math.sqrt(2) * waves.real * self.polarisation[:, None]
        parts = np.where(self.eddies[:, None], eddies, waves).sum(-1)
        shares = self.shares[np.searchsorted(self.totals, variance).clip(max=len(self.totals) - 1)]
        on_plane = (parts * np.sqrt(shares * variance[..., None] / WAVES)).sum(-1)
        return on_plane * np.exp(-1j * np.angle(sphere.directions(normal)[0] @ self.axes))
