"""The wind, from ERA5 NetCDF or a table."""

import warnings
from collections.abc import Iterable
from datetime import date
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.files import reading
from torchlda.flows.ocean.wind import METRES_PER_SECOND, wind_basis
from torchlda.flows.recorded import RecordedFlow
from torchlda.io.netcdf import is_netcdf, opened
from torchlda.io.parsing import names, units
from torchlda.io.parsing.numerals import as_numbers
from torchlda.io.parsing.text import read_cells
from torchlda.io.parsing.times import parse_date
from torchlda.io.tracks.clocks import times_of
from torchlda.io.tracks.columns import Column
from torchlda.io.tracks.tables import column

COMPONENTS = ["u_wind", "v_wind"]
FASTEST = 150.0  # m/s: more is a fill value
LONGEST_GAP = 1.0  # days


def read_wind(
    path: str | PathLike[str], *, size: float = 200.0, start: str | date | None = None, end: str | date | None = None
) -> RecordedFlow:
    """The wind in a file, as five Fourier modes a component, in km/day, with day 0 at its first usable time.

    A NetCDF file holds `u10` and `v10` over time, latitude and longitude, as ERA5 does. Its whole box becomes the
    domain, and the linear trends across it are removed to make it periodic. A text table holds a time, `u_wind`
    and `v_wind`, and gives a uniform wind. Speeds are in m/s unless the file gives a unit. Gaps of up to a
    day are interpolated, with a warning where a time has no usable value.

    Args:
        size: The side of the domain, in km.
        start: Leave out what is before this date; `end` likewise.
    """
    with reading(path := Path(path)):
        modes = _from_netcdf(path) if is_netcdf(path) else _from_table(path)
        listed = modes[modes.index.notna()].sort_index().loc[parse_date(start) : parse_date(end)]
        modes, unusable = listed.dropna().groupby(level=0).mean(), modes.index.isna().sum()
        if len(modes) < 2:
            raise InputError("it has the wind at fewer than two times.")
        days = ((modes.index - modes.index[0]) / pd.Timedelta(days=1)).to_numpy()
        interval, gaps = float(np.median(np.diff(days))), np.diff(days)
        if gaps.max() > max(LONGEST_GAP, 1.5 * interval) + 1e-9:
            gap = f"{gaps.max():.3g} days after {modes.index[gaps.argmax()]}"
            raise InputError(f"it has no wind for {gap}. Choose a part with start and end.")
    if unusable := unusable + len(listed) - len(listed.dropna()):
        warnings.warn(f"{path}: {unusable} rows or fields lack a date or a wind, and are left out.", InputWarning, 2)
    even = interval * np.arange(int(days[-1] / interval + 1e-6) + 1)
    series = np.stack([np.interp(even, days, modes[mode].to_numpy()) for mode in modes], -1)
    return RecordedFlow(wind_basis(size), torch.from_numpy(METRES_PER_SECOND * series), interval)


def _require_pair(given: Iterable[object]) -> None:
    """A bare `v` beside `u_wind` is something else, such as a buoy's velocity."""
    found = {role: names.matches(role, given) for role in COMPONENTS}
    if len(lacking := [role for role in COMPONENTS if not found[role].keys() - {"u", "v"}]) == 1:
        raise InputError(f"it has only one component of the wind: nothing is named {lacking[0]}.")


def _from_table(path: Path) -> pd.DataFrame:
    cells = read_cells(path, ["time", *COMPONENTS])
    columns = [column(cells, role) for role in COMPONENTS]
    _require_pair(cells.columns)
    uniform = [_speeds(as_numbers(x, small=True), names.unit(str(x.name))) for x in columns]
    parts = {
        role: column(cells, role) for role in ("time", "date", "clock") if role == "time" or names.find(role, cells)
    }
    times = times_of({role: Column(str(x.name), x, names.unit(str(x.name))) for role, x in parts.items()})
    return pd.DataFrame(np.pad(np.stack(uniform, -1), [(0, 0), (0, 4)]).astype(complex), times)


def _from_netcdf(path: Path) -> pd.DataFrame:
    with opened(path) as dataset:
        found = [names.find(role, dataset.data_vars) for role in COMPONENTS]
        if None in found:
            raise InputError(f"it has no u10 and v10. Its variables are: {', '.join(map(str, dataset.data_vars))}.")
        _require_pair(dataset.data_vars)
        time, (u, v) = _times(dataset[found[0]]), (_modes(dataset[name]) for name in found)
    return pd.DataFrame(np.stack([u[0], v[0], *u[1:], *v[1:]], -1), time)


def _times(field: xr.DataArray) -> pd.Index:
    if not (axes := [axis for axis in field.dims if field[axis].dtype.kind == "M"]):
        raise InputError(f"{field.name} has no axis of dates.")
    return field.indexes[axes[0]]


def _modes(field: xr.DataArray) -> list[np.ndarray]:
    """The mean, and the coefficients of the waves (1, 0) and (0, 1), each `[T]`."""
    unit, time = units.attribute(field.attrs) or "", _times(field).name
    if "expver" in field.dims:  # ERA5 keeps its final and its early releases apart, each with gaps for the other
        field = field.mean("expver")
    lat, lon = (names.find(role, field.dims) for role in ("lat", "lon"))
    field = field.squeeze([axis for axis in field.dims if axis not in (time, lat, lon) and field.sizes[axis] == 1])
    field = field.expand_dims([name for name, axis in [("lat", lat), ("lon", lon)] if axis is None])
    if field.ndim != 3:
        raise InputError(f"{field.name} must be over time, latitude and longitude only, not {field.dims}.")
    lat, lon = lat or "lat", lon or "lon"
    east = field[lon].to_numpy() % 360.0
    west = np.sort(east)[np.diff(np.sort(east), prepend=east.max() - 360).argmax()]  # the box may cross any meridian
    field = field.isel({lat: field[lat].to_numpy().argsort(), lon: ((east - west) % 360).argsort()})
    values = _speeds(field.transpose(time, lat, lon).to_numpy().astype(float), unit)
    return [values.mean((1, 2)), _first_wave(values.mean(1)), _first_wave(values.mean(2))]


def _first_wave(profiles: np.ndarray) -> np.ndarray:
    """Of `profiles` `[T, n]`, less the line from their first value to their last."""
    if (count := profiles.shape[-1]) < 4:
        return np.zeros(len(profiles), complex)
    periodic = profiles - (profiles[:, -1:] - profiles[:, :1]) * np.linspace(0, 1, count)
    return np.fft.rfft(periodic[:, :-1], norm="forward")[:, 1]


def _speeds(values: np.ndarray, unit: str) -> np.ndarray:
    speeds = values * units.speed(unit or "m/s")
    return np.where(np.abs(speeds) < FASTEST, speeds, np.nan)
