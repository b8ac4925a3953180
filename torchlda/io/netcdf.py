"""Tracks from NetCDF: one track a file, a (trajectory, time) array, or a ragged array."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.errors import InputError
from torchlda.io import names, units
from torchlda.io.times import parse_times

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
STANDARD_NAMES = {"lon": "longitude", "lat": "latitude", "time": "time", "id": "platform_id"}
# Drift-evaluation files name each segment after its drifter and its start, as in C001D20200911H12.
SEGMENT_SUFFIX = r"(?<=.)D\d{8}H\d\d$"


def read_netcdf(path: Path) -> pd.DataFrame:
    """The columns id, time, lon and lat of a NetCDF file."""
    with opened(path, decode_times=False) as dataset:
        return from_dataset(dataset, path.stem)


def is_netcdf(path: Path) -> bool:
    """Whether the file starts as NetCDF does."""
    with path.open("rb") as file:
        return file.read(4) in SIGNATURES


@contextmanager
def opened(path: Path, decode_times: bool = True) -> Iterator[xr.Dataset]:
    """The file's content. A failure to read it, now or inside the block, is an `InputError`."""
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_times=decode_times, decode_timedelta=False) as dataset:
            yield dataset
    except (OSError, RuntimeError) as error:
        raise InputError(f"it cannot be read as NetCDF ({error}). Is it cut short?") from None


def from_dataset(dataset: xr.Dataset, default_id: str) -> pd.DataFrame:
    """One row for each place in the arrays that is not padding."""
    lon, lat, time = (_unpadded(_required(dataset, role)) for role in ("lon", "lat", "time"))
    if set(lon.dims) != set(lat.dims) or not set(time.dims) <= set(lon.dims) or lon.ndim > 2:
        raise InputError("it holds a grid, not tracks: longitude, latitude and time do not share dimensions.")
    columns = {"id": _ids(dataset, lon, time, default_id), "time": decoded(time), "lon": lon, "lat": lat}
    frame = pd.DataFrame({role: np.ravel(x.set_dims(lon.sizes).values) for role, x in columns.items()})
    frame = frame.astype({"id": "string", "lon": float, "lat": float})
    return frame.assign(time=parse_times(frame.time)).dropna(subset=["lon", "lat"], how="all")


def find(dataset: xr.Dataset, role: str) -> xr.Variable | None:
    """The variable that is the id, time, lon or lat, by its attributes or else its name."""

    def has(key: str, value: str) -> list[str]:
        return [str(name) for name, x in dataset.variables.items() if str(x.attrs.get(key)) == value]

    marked = (has("cf_role", "trajectory_id") if role == "id" else []) or has("standard_name", STANDARD_NAMES[role])
    name = names.find(role, marked) or next(iter(marked), None) or names.find(role, dataset.variables)
    return None if name is None else dataset.variables[name]


def _required(dataset: xr.Dataset, role: str) -> xr.Variable:
    if (variable := find(dataset, role)) is None:
        listed = ", ".join(map(str, list(dataset.variables)[:20]))
        raise InputError(f"no variable is named {role}, or has that standard_name. It has: {listed}.")
    return variable


def _unpadded(variable: xr.Variable) -> xr.Variable:
    """With huge values as missing: files often leave NetCDF's default fill value, 1e37, undeclared."""
    if variable.dtype.kind != "f":
        return variable
    return variable.copy(data=np.where(abs(variable.values) < 1e30, variable, np.nan))


def decoded(time: xr.Variable) -> xr.Variable:
    """Times that count from an origin, as dates."""
    if time.dtype.kind not in "iuf" or "since" not in (unit := str(units.attribute(time.attrs))):
        return time
    time = xr.Variable(time.dims, time.data, time.attrs | {"units": unit})
    try:
        with warnings.catch_warnings(action="ignore"):
            return xr.coders.CFDatetimeCoder(use_cftime=False).decode(time).load()
    except (ValueError, OverflowError):
        calendar = time.attrs.get("calendar", "standard")
        raise InputError(f"its times ({time.attrs['units']}, {calendar} calendar) are not real dates.") from None


def _ids(dataset: xr.Dataset, lon: xr.Variable, time: xr.Variable, default_id: str) -> xr.Variable:
    """Whose each fix is, as text that broadcasts against `lon`."""
    ids = find(dataset, "id")

    def labels(dimension: object) -> np.ndarray:
        if ids is not None and ids.dims == (dimension,):
            return _text(ids.values)
        return np.array([f"{default_id}:{index}" for index in range(dataset.sizes[dimension])])

    for variable in dataset.variables.values():
        if "sample_dimension" in variable.attrs and lon.ndim == 1:
            if variable.values.sum() != lon.size:
                raise InputError(f"its row sizes add up to {variable.values.sum()}, not its {lon.size} fixes.")
            return xr.Variable(lon.dims, np.repeat(labels(variable.dims[0]), variable.values.astype(int)))
        if "instance_dimension" in variable.attrs and variable.dims == lon.dims:
            return xr.Variable(lon.dims, labels(variable.attrs["instance_dimension"])[variable.values.astype(int)])
    if ids is not None and (set(ids.dims) <= set(lon.dims) or ids.size == 1):
        return xr.Variable(ids.dims, _text(ids.values)).squeeze()
    if lon.ndim == 2:
        dimension = next((name for name in lon.dims if name not in time.dims), lon.dims[0])
        return xr.Variable([dimension], labels(dimension))
    # A global "id" or "name" names the data set, which may be the same for every drifter.
    attribute = names.find("id", [name for name in dataset.attrs if name.lower() not in ("id", "name", "platform")])
    return xr.Variable((), re.sub(SEGMENT_SUFFIX, "", str(dataset.attrs[attribute])) if attribute else default_id)


def _text(values: np.ndarray) -> np.ndarray:
    def label(value: object) -> str:
        if isinstance(value, bytes):
            return value.decode(errors="replace").strip()
        return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()

    return np.array([label(value) for value in values.ravel().tolist()], dtype=str).reshape(values.shape)
