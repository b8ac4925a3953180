"""Gridded currents, from NetCDF."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.errors import InputError, unknown
from torchlda.files import reading
from torchlda.io import names, units
from torchlda.io.netcdf import decoded, find, is_netcdf, opened
from torchlda.io.times import parse_times

Region = tuple[float, float, float, float]
Dates = tuple[pd.Timestamp | None, pd.Timestamp | None]
# What turns the name of an eastward velocity into the northward one's, and that of one along x into y's.
EARTHWARD = [("eastward", "northward"), ("zonal", "meridional"), ("zocrt", "mecrt"), ("east", "north")]
ALONG_GRID = [("x_velocity", "y_velocity"), ("x_sea_water", "y_sea_water")]
SHORT = [("uo", "vo"), ("ugos", "vgos"), ("water_u", "water_v"), ("utotal", "vtotal"), ("u", "v"), ("ugosa", "vgosa")]
OTHER_THINGS = "wind|ice|stress|stokes|wave|err|std|flag|uncert|tau"
FASTEST = 20.0  # m/s: more is a fill value
MOST_VALUES = 500_000_000


@dataclass(frozen=True)
class Currents:
    """`velocity` `[T, P]` as `u + iv` in m/s, at `places` `[P, 2]`: longitude and latitude, or if `planar` metres."""

    time: pd.DatetimeIndex
    places: np.ndarray
    velocity: np.ndarray
    planar: bool
    notes: list[str]


def read_fields(
    paths: Sequence[Path], variables: tuple[str, str] | None, region: Region | None, dates: Dates
) -> Currents:
    """The currents in all of `paths`, in order of time. A time that is given twice is taken once."""
    parts, notes = [], dict[str, None]()
    for path in paths:
        with reading(path):
            if not is_netcdf(path):
                raise InputError("it is not a NetCDF file.")
            with opened(path, decode_times=False) as dataset:
                parts.append(part := _currents(dataset, variables, region, dates, notes))
            if part.places.shape != parts[0].places.shape or not np.allclose(part.places, parts[0].places):
                raise InputError(f"its grid differs from that of {paths[0]}.")
            if sum(each.velocity.size for each in parts) > MOST_VALUES:
                raise InputError("the currents are too many to hold. Choose a region, a start and an end.")
    time, first = np.unique(np.concatenate([part.time for part in parts]), return_index=True)
    if len(time) < 2:
        raise InputError(f"The currents are known at {len(time)} of the times asked for, but two are needed.")
    velocity = np.concatenate([part.velocity for part in parts])[first]
    return replace(parts[0], time=pd.DatetimeIndex(time), velocity=velocity, notes=list(notes))


def _currents(
    dataset: xr.Dataset, variables: tuple[str, str] | None, region: Region | None, dates: Dates, notes: dict[str, None]
) -> Currents:
    pair, along_grid = _pair(dataset, variables)
    u, v = (dataset.variables[name] for name in pair)
    if set(u.dims) != set(v.dims):
        raise InputError(f"{pair[0]} and {pair[1]} are on staggered grids. Interpolate them to one grid first.")
    beside = dataset.drop_vars([name for name, x in dataset.variables.items() if not set(x.dims) <= set(u.dims)])
    (x, y), planar = _places(beside, along_grid)
    if (time := find(beside, "time")) is None or time.ndim > 1 or set(time.dims) & set(x.dims):
        raise InputError("it holds no grid of currents over time: it has no time axis apart from those of space.")
    times = pd.DatetimeIndex(parse_times(pd.Series(np.ravel(decoded(time).values))))
    wanted = times.notna() & (times >= (dates[0] or times.min())) & (times <= (dates[1] or times.max()))
    if times.hasnans:
        notes["Fields that have no date are left out."] = None

    inside = _inside(x.values, y.values, region, planar)
    box = {
        axis: slice(used.min(), used.max() + 1) for axis, used in zip(x.dims, inside.nonzero(), strict=True)
    }  # only this much is read
    index: dict = box | {axis: wanted.nonzero()[0] for axis in time.dims}
    for axis in [axis for axis in u.dims if axis not in index]:
        index[axis] = int(np.abs(dataset[axis].values).argmin()) if dataset[axis].dtype.kind in "iuf" else 0
        if u.sizes[axis] > 1:
            notes[f"Of the {u.sizes[axis]} values of {axis}, only {dataset[axis].values[index[axis]]} is read."] = None
    if wanted.sum() * inside[*box.values()].size > MOST_VALUES:
        raise InputError("the currents are too many to hold. Choose a region, a start and an end.")

    def component(name: str) -> np.ndarray:
        variable = dataset.variables[name]
        if (unit := units.attribute(variable.attrs)) is None:
            notes[f"{name} has no units, and is taken to be in m/s."] = None
        values = variable.isel(index).transpose(*time.dims, *x.dims).values.astype(np.float32)
        values = values[..., inside[*box.values()]].reshape(-1, inside.sum())[: wanted.sum()] * units.speed(
            unit or "m/s"
        )
        return np.where(np.abs(values) < FASTEST, values, np.nan)

    places = np.stack([x.values[inside], y.values[inside]], -1).astype(float)
    return Currents(times[wanted], places, component(pair[0]) + 1j * component(pair[1]), planar, [])


def _pair(dataset: xr.Dataset, variables: tuple[str, str] | None) -> tuple[tuple[str, str], bool]:
    """The names of the two components, and whether they are along the grid's axes."""
    fields = {str(name): x for name, x in dataset.data_vars.items() if x.ndim >= 2}
    standard = {name: str(x.attrs.get("standard_name", "")).lower() for name, x in fields.items()}
    if variables is not None:
        for name in set(variables) - fields.keys():
            raise unknown("it has no field", name, fields)
        return variables, any(word in standard[variables[0]] for word, _ in ALONG_GRID)
    plain = [name for name in fields if not re.search(OTHER_THINGS, f"{name.lower()} {standard[name]}")]
    plain.sort(key=lambda name: "assuming" in standard[name])  # an anomaly comes after the whole current
    for labels in {name: standard[name] for name in plain}, {name: name.lower() for name in plain}:
        known = {label: name for name, label in reversed(labels.items())}
        for words in [*EARTHWARD, *ALONG_GRID]:
            for name, label in labels.items():
                if words[0] in label and label.replace(*words) in known:
                    return (name, known[label.replace(*words)]), words in ALONG_GRID
    for east, north in SHORT:
        if east in known and north in known:
            return (known[east], known[north]), False
    listed = ", ".join(list(fields)[:20]) or "none"
    raise InputError(f"no pair of its fields is clearly the current. Name them with variables. It has: {listed}.")


def _places(dataset: xr.Dataset, along_grid: bool) -> tuple[list[xr.Variable], bool]:
    """The two coordinates of every point, and whether they are metres."""
    lon, lat = find(dataset, "lon"), find(dataset, "lat")
    planar = lon is None or lat is None or (along_grid and lon.ndim > 1)
    if lon is None or lat is None or planar:
        found = [names.find(role, dataset.variables) for role in "xy"]
        lengths = [name and units.attribute(dataset[name].attrs) for name in found]
        if not all(lengths):
            lacking = "its currents are along a curved grid" if lon is not None else "it has no longitude and latitude"
            raise InputError(f"{lacking}, and it has no x and y with units.")
        lon, lat = (dataset.variables[name] * units.length(str(x)) for name, x in zip(found, lengths, strict=True))
    sizes = {**lat.sizes, **lon.sizes}
    if len(sizes) != 2 or min(sizes.values()) < 2:
        raise InputError("it holds no grid: its places do not span two dimensions.")
    return [lon.set_dims(sizes), lat.set_dims(sizes)], planar


def _inside(x: np.ndarray, y: np.ndarray, region: Region | None, planar: bool) -> np.ndarray:
    inside = np.isfinite(x + y) & (planar | ((np.abs(x) <= 720) & (np.abs(y) <= 90)))
    if region is not None:
        west, east, south, north = np.multiply(region, 1000 if planar else 1)
        across = (x >= west) & (x <= east) if planar else (x - west) % 360 <= ((east - west) % 360 or 360)
        inside &= across & (y >= south) & (y <= north)
    if min(inside.any(axis).sum() for axis in (0, 1)) < 2:
        raise InputError(f"it has no grid in the region {region}, which is west, east, south, north.")
    return inside
