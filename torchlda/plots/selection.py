"""Choosing the time and the region that a figure shows."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.core.errors import InputError
from torchlda.data.selection import Region, Time, parse_iso_time
from torchlda.stored.lookup import dimensions, locate

EDGE_POINTS = 361  # along each side of a region, whose sides are curved on a polar map


def require_map(currents: object, function: str) -> None:
    """Refuse anything but a map that has its times, its current and that current's errors."""
    needed = {"u", "v", "u_std", "v_std", "prior_std", "speed_share"}
    if not (
        isinstance(currents, xr.Dataset) and needed <= currents.keys() and currents.u.ndim == 3
    ):
        raise InputError(
            f"{function} takes a whole map, from map_currents, open_map or an analysis's "
            "to_dataset. To show one moment, give it a `time`."
        )
    refuse_empty(currents[sorted(needed)])


def refuse_empty(dataset: xr.Dataset, may_be_empty: Collection[str] = ()) -> None:
    """Refuse a dataset that was cut to nothing along some axis."""
    for axis, size in dataset.sizes.items():
        if not size and axis not in may_be_empty:
            raise InputError(f"There is nothing to draw, as the dataset's {axis} is empty.")


def refuse_time(time: Time | None) -> None:
    """Refuse a `time` for a result that has none, so that it is not ignored."""
    if time is not None:
        raise InputError("This result sums up a whole period, so leave out `time`.")


def nearest_time(dataset: xr.Dataset, time: Time) -> int:
    """Return the index of the dataset's time that is nearest to `time`, if it is within a step."""
    wanted = parse_iso_time(time)
    if "time" not in dataset.coords:
        refuse_time(time)
    times = pd.DatetimeIndex(np.atleast_1d(dataset.time.values))
    step = pd.Timedelta(seconds=float(dataset.attrs.get("time_step_seconds", 0)))
    if len(times) > 1:
        step = max(step, times.sort_values().diff().median())
    offsets = abs(times - wanted)
    index = int(offsets.argmin())
    if offsets[index] > step:
        raise InputError(
            f"There is nothing to show at the `time` {wanted:%Y-%m-%d %H:%M}. The times run from "
            f"{times.min():%Y-%m-%d %H:%M} to {times.max():%Y-%m-%d %H:%M}, "
            f"and the nearest is {times[index]:%Y-%m-%d %H:%M}."
        )
    return index


def at_time(dataset: xr.Dataset, time: Time) -> xr.Dataset:
    """Return the dataset at its `nearest_time`."""
    index = nearest_time(dataset, time)
    return dataset.isel(time=index) if "time" in dataset.dims else dataset


def corners_of(dataset: xr.Dataset, region: Region) -> np.ndarray:
    """Return the lowest and the highest corner of a `region` on a map's own axes, `[2, 2]`.

    On a polar map, they are those of the rectangle that holds the region.
    """
    is_on_earth = "lon" in dataset.dims or "crs" in dataset
    west, east, south, north = checked_region(region, is_on_earth)
    if not is_on_earth:
        return np.array([[west, south], [east, north]])
    width = (east - west) % 360 or 360
    if "lon" in dataset.dims:
        (middle,) = locate(dataset, np.array([west + width / 2]), np.zeros(1))["lon"]
        if width == 360:
            middle = float(dataset.lon.mean())
        return np.array([[middle - width / 2, south], [middle + width / 2, north]])
    lon, lat = np.meshgrid(np.linspace(west, west + width, EDGE_POINTS), [south, north])
    outline = np.stack(list(locate(dataset, lon.ravel(), lat.ravel()).values()), -1)
    return np.stack([outline.min(0), outline.max(0)])


def within(dataset: xr.Dataset, corners: np.ndarray) -> xr.Dataset | None:
    """Return the part of a grid that covers the `corners`, or None if they lie outside it."""
    _, rows, columns = dimensions(dataset)
    window = {}
    for name, (low, high) in zip((columns, rows), corners.T, strict=True):
        axis = dataset[name].values
        if high <= axis[0] or low >= axis[-1]:
            return None
        first = max(int(np.searchsorted(axis, low, "right")) - 1, 0)
        window[name] = slice(first, int(np.searchsorted(axis, high)) + 1)
    return dataset.isel(window)


def in_region(dataset: xr.Dataset, region: Region | None) -> tuple[xr.Dataset, np.ndarray | None]:
    """Return the part of a grid that covers a `region`, and the corners of what they share."""
    _, rows, columns = dimensions(dataset)
    if min(dataset.sizes.get(rows, 0), dataset.sizes.get(columns, 0)) < 2:
        raise InputError("A picture of a map needs a grid of at least two points each way.")
    if not all(dataset.indexes[name].is_monotonic_increasing for name in (rows, columns)):
        dataset = dataset.sortby([rows, columns])
    for name in rows, columns:
        _require_even(dataset[name])
    if region is None:
        return dataset, None
    corners = corners_of(dataset, region)
    part = within(dataset, corners)
    if part is None:
        names = ("lon", "lat") if "lon" in dataset.variables else ("x", "y")
        spans = [f"{name} {dataset[name].min():g} to {dataset[name].max():g}" for name in names]
        raise InputError(
            f"The `region` {region} lies outside the grid, which spans {' and '.join(spans)}."
        )
    if "lon" in dataset.dims and np.ptp(corners[:, 0]) < 360:
        turns = [corners + np.array([turn, 0]) for turn in (-360, 360)]
        if any(within(dataset, each) is not None for each in turns):
            raise InputError(
                f"The `region` {region} crosses the seam of this map, whose longitudes run from "
                f"{dataset.lon.min():g} to {dataset.lon.max():g}. Draw each side on its own."
            )
    ends = np.stack([part[name].values[[0, -1]] for name in (columns, rows)], -1)
    return part, corners.clip(*ends)


def _require_even(axis: xr.DataArray) -> None:
    """Refuse an axis with a point that a picture of even pixels would show in the wrong place."""
    even, step = np.linspace(axis.values[0], axis.values[-1], axis.size, retstep=True)
    if np.abs(axis.values - even).max() > step / 2:
        raise InputError(
            f"A picture needs an even grid, and this one's {axis.name} has a gap. "
            "Draw the map as it was made, and give a `region`."
        )


def checked_region(region: Region, is_on_earth: bool) -> Region:
    """Return a region as four numbers. On the Earth, its east is lower if it crosses 180°."""
    unit = "degrees" if is_on_earth else "metres of x and y"
    refusal = InputError(f"A region must be west, east, south, north in {unit}, not {region}.")
    try:
        west, east, south, north = np.asarray(region, float).reshape(4).tolist()
    except (TypeError, ValueError):
        raise refusal from None
    if is_on_earth:
        is_ordered = -90 <= south < north <= 90 and west != east
    else:
        is_ordered = south < north and west < east
    if not (is_ordered and np.isfinite([west, east, south, north]).all()):
        raise refusal
    return west, east, south, north
