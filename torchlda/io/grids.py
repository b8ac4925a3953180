"""Gridded currents, from NetCDF."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.core.errors import InputError, unknown
from torchlda.core.files import reading
from torchlda.io.netcdf import decoded, find, is_netcdf, opened
from torchlda.io.parsing import names, units
from torchlda.io.parsing.times import parse_times

Region = tuple[float, float, float, float]
Dates = tuple[pd.Timestamp | None, pd.Timestamp | None]
# What turns the name of an eastward velocity into the northward one's, and that of one along x into y's.
EARTHWARD = [("u_eastward", "v_northward"), ("eastward", "northward"), ("zonal", "meridional"), ("east", "north")]
ALONG_GRID = [("x_velocity", "y_velocity"), ("x_sea_water", "y_sea_water"), ("zocrtx", "mecrty")]
SHORT = [("uo", "vo"), ("ugos", "vgos"), ("water_u", "water_v"), ("utotal", "vtotal"), ("u", "v"), ("ugosa", "vgosa")]
OTHER_THINGS = "wind|ice|stress|stokes|wave|err|std|flag|uncert|tau"
PARTS = "bottom|bar|due_to|tid|ekman|geostroph|assuming"  # of the current, which come after the whole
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
    pair, along_grid = _pair(dataset, variables, notes)
    u, v = (dataset.variables[name] for name in pair)
    if set(u.dims) != set(v.dims):
        raise InputError(f"{pair[0]} and {pair[1]} are on staggered grids. Interpolate them to one grid first.")
    beside = dataset.drop_vars([name for name, x in dataset.variables.items() if not set(x.dims) <= set(u.dims)])
    (x, y), planar = _places(beside, bool(along_grid))
    if along_grid is None and not planar and np.ptp(y.values, axis=0).min() > 1e-3 < np.ptp(y.values, axis=1).min():
        notes[f"The grid is curved, and {pair[0]} is taken to be eastward. Rotate it if it is along the grid."] = None
    time, times = _dates(beside)
    if time is None or time.ndim > 1 or set(time.dims) & set(x.dims):
        raise InputError("it holds no grid of currents over time: it has no time axis apart from those of space.")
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
        values = _valid(variable, variable.isel(index).transpose(*time.dims, *x.dims).values).astype(np.float32)
        values = values[..., inside[*box.values()]].reshape(-1, inside.sum())[: wanted.sum()] * units.speed(
            unit or "m/s"
        )
        return np.where(np.abs(values) < FASTEST, values, np.nan)

    places = np.stack([x.values[inside], y.values[inside]], -1).astype(float)
    return Currents(times[wanted], places, component(pair[0]) + 1j * component(pair[1]), planar, [])


def _pair(
    dataset: xr.Dataset, variables: tuple[str, str] | None, notes: dict[str, None]
) -> tuple[tuple[str, str], bool | None]:
    """The names of the two components, and whether they are along the grid's axes: None if nothing says."""
    fields = {str(name): x for name, x in dataset.data_vars.items() if x.ndim >= 2}
    standard = {name: str(x.attrs.get("standard_name", "")).lower() for name, x in fields.items()}
    if variables is not None:
        for name in set(variables) - fields.keys():
            raise unknown("it has no field", name, fields)
        return variables, any(word in standard[variables[0]] for word, _ in ALONG_GRID)
    plain = [name for name in fields if not re.search(OTHER_THINGS, f"{name.lower()} {standard[name]}")]
    found: dict[tuple[str, str], bool | None] = {}
    for labels in {name: standard[name] for name in plain}, {name: name.lower() for name in plain}:
        known = {label: name for name, label in reversed(labels.items())}
        for words, (name, label) in product([*EARTHWARD, *ALONG_GRID], labels.items()):
            if words[0] in label and known[label] == name and label.replace(*words) in known:
                found.setdefault((name, known[label.replace(*words)]), words in ALONG_GRID)
    for east, north in SHORT:
        if east in known and north in known:
            found.setdefault((known[east], known[north]), None)
    if not found:
        listed = ", ".join(list(fields)[:20]) or "none"
        raise InputError(f"no pair of its fields is clearly the current. Name them with variables. It has: {listed}.")
    best = min(found, key=lambda pair: len(re.findall(PARTS, f"{pair[0].lower()} {standard[pair[0]]}")))
    if len(found) > 1:
        notes[f"Of several currents, {best[0]} and {best[1]} are read. Choose others with variables."] = None
    return best, found[best]


def _dates(dataset: xr.Dataset) -> tuple[xr.Variable | None, pd.DatetimeIndex]:
    """The time, and its dates. Those of a model's calendar, or with no origin, keep their spacing from 2000 on."""
    named = [x for name, x in dataset.variables.items() if "time" in str(name).lower() and x.ndim < 2]
    if (time := next((x for x in [find(dataset, "time"), *named] if x is not None), None)) is None:
        return None, pd.DatetimeIndex([])
    unit, values = (units.attribute(time.attrs) or "").lower(), np.ravel(time.values)
    seconds = units.SECONDS.get(unit.partition(" ")[0].removesuffix("s"))
    if "since" in unit or seconds is None:
        try:
            return time, pd.DatetimeIndex(parse_times(pd.Series(np.ravel(decoded(time).values))))
        except InputError:
            if seconds is None:
                raise
    return time, pd.DatetimeIndex(np.datetime64("2000", "s") + (values * seconds).round().astype("m8[s]"))


def _coordinate(dataset: xr.Dataset, role: str) -> xr.Variable | None:
    alike = [x for name, x in dataset.variables.items() if role in re.split("[_ ]", str(name).lower())]
    return next((x for x in [find(dataset, role), *alike] if x is not None), None)


def _valid(variable: xr.Variable, values: np.ndarray) -> np.ndarray:
    """`values`, but NaN outside the variable's valid range. That is in packed units if it is of whole numbers."""
    limits = np.array(
        variable.attrs.get("valid_range", [variable.attrs.get(f"valid_{x}", np.nan) for x in ("min", "max")])
    )
    if limits.dtype.kind not in "iuf" or limits.shape != (2,):
        return values
    if limits.dtype.kind in "iu":
        limits = limits * variable.encoding.get("scale_factor", 1) + variable.encoding.get("add_offset", 0)
    return np.where((values < limits[0]) | (values > limits[1]), np.nan, values)


def _places(dataset: xr.Dataset, along_grid: bool) -> tuple[list[xr.Variable], bool]:
    """The two coordinates of every point, and whether they are metres."""
    lon, lat = (_coordinate(dataset, role) for role in ("lon", "lat"))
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
    if not planar and ((x == 0) & (y == 0)).sum() > 1:  # some models give land no coordinates
        inside &= (x != 0) | (y != 0)
    if region is not None:
        west, east, south, north = np.multiply(region, 1000 if planar else 1)
        across = (x >= west) & (x <= east) if planar else (x - west) % 360 <= ((east - west) % 360 or 360)
        inside &= across & (y >= south) & (y <= north)
    if min(inside.any(axis).sum() for axis in (0, 1)) < 2:
        raise InputError(f"it has no grid in the region {region}, which is west, east, south, north.")
    return inside
