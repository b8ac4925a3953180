"""Where something dropped in a mapped current goes, or came from."""

import math
import warnings
from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.core.errors import InputError, InputWarning
from torchlda.data.selection import moment
from torchlda.geo.earth import EARTH, PLANE
from torchlda.mapping.errors import WIND_MEMORY, Errors
from torchlda.stored.maps import GAP, VELOCITY, between, dimensions, eastward, indices, nearest_inside
from torchlda.stored.trajectories import as_trajectories

Places = float | Sequence[float] | np.ndarray
STEPS_PER_INTERVAL, FEWEST_STEPS, MOST_POSITIONS = 4, 24, 5e7


def drift(
    currents: xr.Dataset,
    lon: Places,
    lat: Places,
    time: str | datetime,
    hours: float,
    *,
    members: int = 200,
    seed: int = 0,
) -> xr.Dataset:
    """An ensemble of paths from each of the places `lon`, `lat` at `time`, as CF trajectories.

    Each member follows its own sample of the current, and slips as the drifters did. Before and after the record,
    and outside the map, the current relaxes to what is known of it without drifters, so the spread grows.

    Args:
        currents: From `map_currents` or `open_map`. If it is on a plain x and y, the places are those, in metres.
        hours: How long to follow them. Negative hours trace them back.

    >>> import torchlda as lda
    >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
    >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
    >>> paths = lda.drift(lda.map_currents(lda.read_tracks(eastward)), 0.02, 0.5, "2024-05-01 02:00", hours=6)
    >>> round(float(paths.lon.isel(time=-1).median()), 2)
    0.08
    """
    if not isinstance(currents, xr.Dataset) or "part_std" not in currents:
        raise InputError("drift takes a whole map, from map_currents or open_map.")
    if not (0 < abs(hours) < 1e6 and members >= 1 and seed >= 0):
        raise InputError("hours must be a number other than zero, members positive, and seed not negative.")
    water, (lon, lat) = Water(currents), _starts(currents, lon, lat)
    start = (moment(time) - water.epoch).total_seconds()
    count = max(FEWEST_STEPS, math.ceil(3600 * abs(hours) * STEPS_PER_INTERVAL / water.interval))
    if count * members * len(lon) > MOST_POSITIONS:
        raise InputError(f"That is over {MOST_POSITIONS:.0e} positions: choose fewer `hours` or `members`.")
    water.require_covered(lon, lat, start)

    dt, here = 3600 * hours / count, np.broadcast_to(_normal(lon, lat), (members, len(lon), 3))
    errors, path = Errors(currents, members, len(lon), np.random.default_rng(seed)), [here]
    east, north = _directions(here[0, 0])

    def turning(place: np.ndarray, when: float) -> np.ndarray:
        """How fast the vertical turns, for the member at `place`."""
        mean, variance = water(*_degrees(place.reshape(-1, 3)), when)
        flat, axes = EARTH.a * (place @ east + 1j * place @ north), _directions(place)
        departure = errors(flat, variance.reshape(flat.shape)) * np.exp(-1j * np.angle(axes[0] @ (east + 1j * north)))
        velocity, squash = mean.reshape(flat.shape) + departure, 1 - EARTH.es * place[..., 2:] ** 2
        along = velocity.real[..., None] * axes[0] + velocity.imag[..., None] * axes[1] * squash / (1 - EARTH.es)
        return along * np.sqrt(squash) / EARTH.a

    for step in range(count):  # the midpoint rule, on the Earth's vertical, which has no trouble at a pole
        when = start + step * dt
        middle = _unit(here + dt / 2 * turning(here, when))
        path.append(here := _unit(here + dt * turning(middle, when + dt / 2)))
        errors.advance(dt, water.forgotten(when, WIND_MEMORY))
    times = water.epoch + pd.to_timedelta(start + dt * np.arange(count + 1), "s")
    return as_trajectories(times, *_degrees(np.stack(path)), currents.attrs.get("origin"))


def destination(paths: xr.Dataset) -> tuple[float, float, float]:
    """The middle of where `paths` from one place end, and the metres from it that hold 90 % of them."""
    ends = paths.isel(time=int(np.abs(paths.hours.values).argmax()))
    if "x" in ends:
        x, y = ends.x.values, ends.y.values
        return x.mean(), y.mean(), np.quantile(np.hypot(x - x.mean(), y - y.mean()), 0.9)
    lon, lat = _degrees(_normal(ends.lon.values, ends.lat.values).mean(0))
    distance = EARTH.inv(x := ends.lon.values, y := ends.lat.values, 0 * x + lon, 0 * y + lat)[2]
    return float(lon), float(lat), np.quantile(distance, 0.9)


class Water:
    """The mean velocity and its variance, anywhere and at any time, in seconds since the map's first."""

    def __init__(self, currents: xr.Dataset) -> None:
        self.currents, self.epoch = currents, pd.Timestamp(currents.time.values[0])
        self.times = (currents.time.values - currents.time.values[0]) / np.timedelta64(1, "s")
        self.interval, self.prior = float(currents.attrs["time_step_seconds"]), float(currents.prior_std) ** 2
        self.shares = currents.part_std.values**2 / self.prior
        self.rates = 1j * currents.part_frequency.values, 1 / currents.part_memory.values
        self.blown = (currents.x_wind_drift + 1j * currents.y_wind_drift).values if "windage" in currents else None
        self.steps = [np.diff(currents[axis].values[:2])[0] for axis in dimensions(currents)[1:]]

    def __call__(self, lon: np.ndarray, lat: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """`u + iv`, and the variance of one component.

        Away from the map, each part keeps its correlation with the nearest place and time that the map has.
        """
        currents, (rows, weights, lag) = self.currents, self._rows(time)
        inside = nearest_inside(currents, places := indices(currents, lon, lat))
        u, v, u_std, v_std = np.tensordot(weights, between(currents, rows, inside, VELOCITY), 1).T
        north, east = (places - inside) * np.array(self.steps)[:, None]
        if "lon" in currents.dims:
            north, east = EARTH.a * np.radians([north, east * np.cos(np.radians(lat))])
        carried = self.shares * np.exp(self.rates[0] * lag - self.rates[1] * abs(lag))
        kept = np.exp(-(north**2 + east**2)[:, None] / (2 * currents.part_length.values**2)) @ carried
        mean, variance = kept * (u + 1j * v), self.prior + abs(kept) ** 2 * ((u_std**2 + v_std**2) / 2 - self.prior)
        if self.blown is not None:
            mean += weights @ self.blown[rows] * math.exp(-abs(lag) / WIND_MEMORY) / eastward(currents, lon, lat)
        return mean, variance

    def forgotten(self, time: float, memory: float) -> float:
        """The share of its variance by which something of this `memory` has changed since the nearest mapped time."""
        return -math.expm1(-2 * abs(self._rows(time)[2]) / memory)

    def require_covered(self, lon: np.ndarray, lat: np.ndarray, time: float) -> None:
        """Refuse a start that the map says nothing of. Most are slips, such as a swapped longitude and latitude."""
        places = indices(self.currents, lon, lat)
        if (places != nearest_inside(self.currents, places)).any():
            if "lat" in self.currents.coords and self.currents.lat.ndim == 2:
                middle = self.currents.isel({axis: self.currents.sizes[axis] // 2 for axis in "xy"})
                raise InputError(f"The start is outside the map, whose middle is at {middle.lon:.2f},{middle.lat:.2f}.")
            spans = (
                f"{axis} {self.currents[axis].values[0]:g} to {self.currents[axis].values[-1]:g}"
                for axis in self.currents.u.dims[:0:-1]
            )
            unit = "degrees" if "lon" in self.currents.dims else "metres"
            raise InputError(f"The start is outside the map, which spans {' and '.join(spans)}, in {unit}.")
        if not -(reach := max(self.times[-1], 30 * 86400)) <= time <= self.times[-1] + reach:
            last = self.epoch + pd.Timedelta(seconds=self.times[-1])
            raise InputError(f"The start is far outside the map's time, which is from {self.epoch} to {last}.")
        if (lag := abs(self._rows(time)[2])) > (mapped := len(self.times) * self.interval):
            message = (
                f"The start is {lag / 86400:.3g} days from any mapped time. {mapped / 86400:.3g} days of tracks cannot "
                "show how long the current lasts, so the spread may be too small."
            )
            warnings.warn(message, InputWarning, stacklevel=3)

    def _rows(self, time: float) -> tuple[slice, np.ndarray, float]:
        """The mapped times to use and their weights, and the time since the nearest if `time` is not between two."""
        after = int(np.searchsorted(self.times, time).clip(1, len(self.times) - 1))
        early, late = self.times[after - 1 : after + 1]
        share, lag = (time - early) / (late - early), 0.0
        if not 0 <= share <= 1 or late - early > GAP * self.interval:
            share, lag = (0.0, time - early) if share < 0.5 else (1.0, time - late)
        return slice(after - 1, after + 1), np.array([1 - share, share]), lag


def _starts(currents: xr.Dataset, lon: Places, lat: Places) -> tuple[np.ndarray, np.ndarray]:
    try:
        x, y = np.broadcast_arrays(np.ravel(lon).astype(float), np.ravel(lat).astype(float))
    except ValueError:
        raise InputError("lon and lat must be numbers, or lists of equally many.") from None
    if (origin := currents.attrs.get("origin")) is not None:
        x, y = PLANE(x - origin[0], y - origin[1], inverse=True)
    if not (len(x) and np.isfinite(x).all() and (np.abs(y) <= 90).all()):
        raise InputError("The start must be a longitude and then a latitude from -90 to 90.")
    return x, y


def _normal(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def _degrees(normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = np.moveaxis(normal, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _directions(normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """East and north."""
    east = _normal(_degrees(normal)[0] + 90, 0 * normal[..., 0])
    return east, np.cross(normal, east)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
