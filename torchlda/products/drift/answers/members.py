"""The paths of a drift, checked and put on a plane."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.core.errors import InputError
from torchlda.geo.plane import Flat, Mercator, Plane, Polar
from torchlda.geo.shapes import to_plane
from torchlda.products.drift.answers.sea import Sea
from torchlda.stored.trajectories import PATHS, land_of, with_flags

AXES = ("trajectory", "time")
FAR_ROUND = 120  # degrees of longitude from the middle of the paths


@dataclass(frozen=True, eq=False)
class PlanePaths:
    """N paths at T ascending times.

    Attributes:
        plane: A projection that suits them.
        sea: The water and the shore on that plane.
        places: The positions in metres, `[N, T, 2]`. They are NaN before a path is released.
        is_stranded: Whether each path is ashore at each time, `[N, T]`.
        numbers: The number of each path.
        starts: The number of the place that each path is from.
        times: The dates.
        hours: The hours since the start. They are negative if the paths were traced back.
    """

    plane: Plane
    sea: Sea
    places: np.ndarray
    is_stranded: np.ndarray
    numbers: np.ndarray
    starts: np.ndarray
    times: pd.DatetimeIndex
    hours: np.ndarray

    @staticmethod
    def of(paths: xr.Dataset) -> "PlanePaths":
        """Return the result of `drift`, or the content of its file, on a plane."""
        names = _check(paths)
        paths = with_flags(paths).sortby("time").transpose(*AXES)
        east, north = (paths[name].values.astype(float) for name in names)
        is_released = np.isfinite(east) & np.isfinite(north)
        if not is_released.any(1).all():
            raise InputError("Some of the paths have no position at any of their times.")
        visited = east[is_released], north[is_released]
        if "x" not in paths and np.abs(visited[1]).max() > 90:
            raise InputError("Some of the paths have a latitude beyond 90.")
        plane = Flat(0.0, 0.0) if "x" in paths else _plane_for(*visited)

        places = np.full((*east.shape, 2), np.nan)
        places[is_released] = plane.project(*visited)
        is_stranded = (paths.stranded.values == 1) & is_released
        sea = Sea.around(places[is_released], to_plane(land_of(paths), plane))
        if is_stranded.any() and sea.shoreline.is_empty:
            raise InputError(
                "Some paths are stranded, but the shore is missing. Keep their variable 'land'."
            )

        hours = paths.hours.values
        if hours.dtype.kind == "m":  # Some versions of xarray read hours as durations.
            hours = hours / np.timedelta64(1, "h")
        labels = paths.trajectory.values, paths.start.values, paths.time.to_index()
        return PlanePaths(plane, sea, places, is_stranded, *labels, hours)

    @property
    def axis_names(self) -> tuple[str, str]:
        """What the paths' own two coordinates are called."""
        return ("x", "y") if isinstance(self.plane, Flat) else ("lon", "lat")

    @property
    def last(self) -> int:
        """The index of the time at which the drift ends."""
        return int(np.abs(self.hours).argmax())

    @property
    def arrivals(self) -> np.ndarray:
        """The index of the time at which each path is first ashore, or else at which it ends."""
        travel = np.where(self.is_stranded, np.abs(self.hours), np.inf)
        return np.where(self.is_stranded.any(1), travel.argmin(1), self.last)

    def cloud(self, start: int, time: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the places of a start's released members at one time, and which are stranded."""
        chosen = (self.starts == start) & np.isfinite(self.places[:, time, 0])
        return self.places[chosen, time], self.is_stranded[chosen, time]


def _plane_for(lon: np.ndarray, lat: np.ndarray) -> Plane:
    """Return a map's usual plane, unless the paths circle a pole, which Mercator's would cut."""
    plane = Plane.around(lon, lat)
    goes_round = np.abs((lon - plane.centre[0] + 180) % 360 - 180).max() > FAR_ROUND
    is_in_one_hemisphere = (lat > 0).all() or (lat < 0).all()
    if isinstance(plane, Mercator) and goes_round and is_in_one_hemisphere:
        return Polar(*plane.centre)
    return plane


def _check(paths: xr.Dataset) -> tuple[str, str]:
    """Refuse what is not a dataset of paths, and return the names of its positions."""
    expected = "DriftAnswers takes the dataset of paths that drift returns"
    if not isinstance(paths, xr.Dataset):
        raise InputError(f"{expected}, not a {type(paths).__name__}.")
    try:
        PATHS.refuse_newer(paths.attrs)
    except InputError as error:
        raise InputError(f"Cannot use these paths: {error}") from None
    names = ("x", "y") if "x" in paths else ("lon", "lat")
    needed = dict.fromkeys(names, AXES) | {"start": AXES[:1], "hours": AXES[1:], "time": AXES[1:]}
    for name, axes in needed.items():
        if name not in paths.variables or set(paths[name].dims) != set(axes):
            raise InputError(f"{expected}. This one has no {name} on ({', '.join(axes)}).")
    if not paths[names[0]].size:
        raise InputError(f"{expected}. This one is empty.")
    if paths.time.dtype.kind != "M":
        raise InputError(f"{expected}. The times of this one are not dates.")
    return names
