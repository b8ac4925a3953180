"""Opening NetCDF and Zarr, and finding and decoding their variables."""

import asyncio
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import netcdf_file

from torchlda.core.errors import InputError
from torchlda.io.parsing import names, units
from torchlda.io.parsing.numerals import HUGE
from torchlda.io.parsing.times import from_counts

# The first four bytes of a file. SciPy reads only the two classic formats.
CLASSIC_SIGNATURES = (b"CDF\x01", b"CDF\x02")
SIGNATURES = (*CLASSIC_SIGNATURES, b"CDF\x05", b"\x89HDF")
QUOTED_LENGTH = 100  # characters of a library's error that a message shows
# The standard names, in the CF conventions, for each role.
STANDARD_NAMES = {
    "lon": ["longitude"],
    "lat": ["latitude"],
    "time": ["time"],
    "id": ["platform_id", "particle_id_number"],
    "x": ["projection_x_coordinate"],
    "y": ["projection_y_coordinate"],
    "u_wind": ["eastward_wind", "x_wind"],
    "v_wind": ["northward_wind", "y_wind"],
    "wind_speed": ["wind_speed"],
    "wind_from": ["wind_from_direction"],
    "wind_to": ["wind_to_direction"],
}
_UNIT_PREFIXES = {
    "lon": ("degrees_e", "degree_e", "degreese"),
    "lat": ("degrees_n", "degree_n", "degreesn"),
}
# Damage shows as any of these, depending on which part of the file it hits.
_DAMAGE_ERRORS = (
    *(OSError, RuntimeError, ValueError, KeyError),
    *(IndexError, TypeError, AttributeError, OverflowError),
)


def is_netcdf(path: Path) -> bool:
    """Return whether the file starts as NetCDF does."""
    with path.open("rb") as file:
        return file.read(4) in SIGNATURES


def is_zarr(path: Path) -> bool:
    """Return whether `path` is a Zarr folder."""
    if not path.is_dir():
        return False
    return path.suffix == ".zarr" or (path / ".zgroup").exists() or (path / "zarr.json").exists()


@contextmanager
def open_netcdf(path: Path, decode_times: bool = True, masked: bool = True) -> Iterator[xr.Dataset]:
    """Yield the content of a NetCDF file or a Zarr folder.

    Args:
        path: The file or the folder.
        decode_times: Whether numbers that count from an origin become dates.
        masked: Whether values are scaled, and fill values become NaN.

    Raises:
        InputError: If the content cannot be read, either at once or inside the block.
    """
    kind = "Zarr" if path.is_dir() else "NetCDF"
    options: dict = {
        "engine": "netcdf4",
        "decode_times": decode_times,
        "decode_timedelta": False,
        "mask_and_scale": masked,
    }
    if kind == "Zarr":
        options |= {"engine": "zarr", "consolidated": False}

    try:
        if kind == "NetCDF":
            _require_whole(path)
        dataset = xr.open_dataset(path, **options)
    except _DAMAGE_ERRORS as error:
        raise _unreadable(kind, error) from None
    try:
        with dataset:
            yield dataset
    except (OSError, RuntimeError, UnicodeError) as error:
        if kind == "Zarr":
            _await_chunks()
        raise _unreadable(kind, error) from None


@contextmanager
def open_source(source: Path | xr.Dataset, decode_times: bool = True) -> Iterator[xr.Dataset]:
    """Yield a NetCDF file's content, or a dataset decoded as that would be. It is left open."""
    if isinstance(source, xr.Dataset):
        try:
            decoded = xr.decode_cf(source.copy(), decode_times=decode_times, decode_timedelta=False)
        except _DAMAGE_ERRORS as error:
            raise InputError(f"its attributes cannot be decoded ({error}).") from None
        yield decoded
    elif is_netcdf(source):
        with open_netcdf(source, decode_times) as dataset:
            yield dataset
    else:
        raise InputError("it is not a NetCDF file.")


def source_name(source: Path | xr.Dataset) -> str:
    """Return what a message calls a file or a dataset."""
    return "the Dataset" if isinstance(source, xr.Dataset) else str(source)


def as_sources(given: object) -> list[Path | xr.Dataset]:
    """Return a path, a dataset, or several of either, as a list."""
    is_single = isinstance(given, str | PathLike | Mapping | xr.DataArray | pd.DataFrame)
    sources: list = list(given) if isinstance(given, Iterable) and not is_single else [given]
    for source in sources:
        if not isinstance(source, str | PathLike | xr.Dataset):
            raise InputError(
                "Expected a path, an xarray Dataset with both components, or a list of those, "
                f"not {type(source).__name__}."
            )
    return [source if isinstance(source, xr.Dataset) else Path(source) for source in sources]


def _unreadable(kind: str, error: Exception) -> InputError:
    """Return the error for a damaged file, with the first line of the library's own."""
    description = str(getattr(error, "strerror", None) or error)
    cause = description.partition("\n")[0][:QUOTED_LENGTH]
    return InputError(f"it cannot be read as {kind} ({cause}). Is it cut short?")


def _await_chunks() -> None:
    """Wait for the chunks that Zarr 3 goes on reading after a bad one.

    Otherwise each would print a traceback when Python exits.
    """

    async def wait_for_other_tasks() -> None:
        other_tasks = asyncio.all_tasks() - {asyncio.current_task()}
        await asyncio.gather(*other_tasks, return_exceptions=True)

    with suppress(ImportError):
        from zarr.core.sync import sync

        sync(wait_for_other_tasks())


def _require_whole(path: Path) -> None:
    """Raise `OSError` if a classic NetCDF file is cut short.

    The NetCDF library would read zeros past its end, but SciPy's reader notices.
    """
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        if file.read(4) in CLASSIC_SIGNATURES:
            file.seek(0)
            try:
                netcdf_file(file, mmap=True).close()
            except (*_DAMAGE_ERRORS, MemoryError):
                raise OSError("it has less data than its header lists") from None


def variable_name_for_role(dataset: xr.Dataset, role: str) -> str | None:
    """Return the name of the variable for `role`, by its standard name, its name or its unit."""
    by_standard_name = _with_attribute(dataset, "standard_name", STANDARD_NAMES[role])
    if role == "id":
        marked = _with_attribute(dataset, "cf_role", ["trajectory_id"]) or by_standard_name
        return _best_spelt(role, marked) or names.name_for_role(role, dataset.variables)

    # A bare u or v is a current, and a bare t may be a temperature.
    matches = names.ranked_matches(role, dataset.variables)
    by_name = [name for spelling, name in matches if spelling not in ("u", "v", "t")]
    candidates = by_standard_name + by_name[:1] or _with_unit_of(dataset, role)
    # The place and the time of the launch have the same attributes, but fewer values.
    largest_size = max((dataset.variables[name].size for name in candidates), default=0)
    largest = [name for name in candidates if dataset.variables[name].size == largest_size]
    return _best_spelt(role, largest)


def variable_for_role(dataset: xr.Dataset, role: str) -> xr.Variable | None:
    """Return the variable that `variable_name_for_role` names, if there is one."""
    name = variable_name_for_role(dataset, role)
    return None if name is None else dataset.variables[name]


def _with_attribute(dataset: xr.Dataset, key: str, values: list[str]) -> list[str]:
    """Return the names of the variables whose attribute `key` is one of the `values`."""
    return [
        str(name)
        for name, variable in dataset.variables.items()
        if str(variable.attrs.get(key)) in values
    ]


def _with_unit_of(dataset: xr.Dataset, role: str) -> list[str]:
    """Return the names of the variables whose unit shows that they have this `role`."""
    found = []
    for name, variable in dataset.variables.items():
        unit = str(units.stated_unit(variable.attrs)).lower()
        if role == "time":
            fits = " since " in unit or variable.dtype.kind == "M"
        else:
            fits = unit.startswith(_UNIT_PREFIXES.get(role, ()))
        if fits:
            found.append(str(name))
    return found


def _best_spelt(role: str, candidates: list[str]) -> str | None:
    """Return the candidate whose name fits `role` best, or else the first, if there are any."""
    return names.name_for_role(role, candidates) or next(iter(candidates), None)


def standard_name(variable: xr.Variable) -> str:
    """Return a variable's standard name in the CF conventions, or "" if it has none."""
    return str(variable.attrs.get("standard_name", "")).strip()


def is_numeric(array: np.ndarray | xr.Variable | xr.DataArray) -> bool:
    """Return whether an array holds integers or floats."""
    return array.dtype.kind in "iuf"


def is_missing(variable: xr.Variable, values: np.ndarray) -> np.ndarray:
    """Return which of a variable's `values` are fill values, NaN or NaT."""
    if values.dtype.kind in "mM":  # durations or dates
        return np.isnat(values)
    if not is_numeric(values):
        return np.zeros(values.shape, bool)

    fill_values: list = []
    for key in "_FillValue", "missing_value":
        fill_values.extend(np.ravel(variable.attrs.get(key, [])))
    # Files often leave NetCDF's default fill value undeclared. Single bytes have none.
    if values.dtype.itemsize > 1:
        type_code = values.dtype.str[1:]  # like "f4", without the order of the bytes
        fill_values.append(netCDF4.default_fillvals.get(type_code, np.nan))

    if values.dtype.kind == "f":
        missing = np.isnan(values) | (np.abs(values) >= HUGE)
    else:
        missing = values == np.iinfo(np.int64).min  # NaT, stored as an integer
    for fill_value in fill_values:
        if not isinstance(fill_value, str | bytes):
            missing = missing | (values == fill_value)
    return missing


def unpacked(variable: xr.Variable, values: np.ndarray) -> np.ndarray:
    """Return some of a variable's `values` scaled and offset, with NaN for its fill values."""
    if not is_numeric(values):
        return values
    try:
        scale = float(np.ravel(variable.attrs.get("scale_factor", 1))[0])
        offset = float(np.ravel(variable.attrs.get("add_offset", 0))[0])
    except (ValueError, IndexError):
        raise InputError("a scale_factor or an add_offset in it is not a number.") from None
    return np.where(is_missing(variable, values), np.nan, values.astype(float)) * scale + offset


def decoded_times(time: xr.Variable) -> xr.Variable:
    """Return times that count from an origin as dates, and any others as they are."""
    unit = str(units.stated_unit(time.attrs))
    if not is_numeric(time) or "since" not in unit:
        return time
    calendar = str(time.attrs.get("calendar", "standard"))
    dates = from_counts(np.ravel(unpacked(time, time.values)), unit, calendar)
    return xr.Variable(time.dims, dates.reshape(time.shape))
