"""Opening NetCDF and Zarr, and finding and decoding their variables."""

import asyncio
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from torchlda.core.errors import InputError
from torchlda.io.parsing import names, units
from torchlda.io.parsing.numerals import HUGE
from torchlda.io.parsing.times import from_counts

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
STANDARD_NAMES = {
    "lon": ["longitude"],
    "lat": ["latitude"],
    "time": ["time"],
    "id": ["platform_id"],
    "x": ["projection_x_coordinate"],
    "y": ["projection_y_coordinate"],
    "u_wind": ["eastward_wind", "x_wind"],
    "v_wind": ["northward_wind", "y_wind"],
    "wind_speed": ["wind_speed"],
    "wind_from": ["wind_from_direction"],
    "wind_to": ["wind_to_direction"],
}
_UNITS = {"lon": ("degrees_e", "degree_e", "degreese"), "lat": ("degrees_n", "degree_n", "degreesn")}
# Damage shows as any of these, depending on which part of the file it hits.
_DAMAGE = (OSError, RuntimeError, ValueError, KeyError, IndexError, TypeError, AttributeError, OverflowError)


def is_netcdf(path: Path) -> bool:
    """Whether the file starts as NetCDF does."""
    with path.open("rb") as file:
        return file.read(4) in SIGNATURES


def is_zarr(path: Path) -> bool:
    """Whether `path` is a Zarr folder."""
    return path.is_dir() and (path.suffix == ".zarr" or any((path / x).exists() for x in (".zgroup", "zarr.json")))


@contextmanager
def opened(path: Path, decode_times: bool = True, masked: bool = True) -> Iterator[xr.Dataset]:
    """The content of NetCDF or Zarr. A failure to read it, now or inside the block, is an `InputError`."""
    kind = "Zarr" if path.is_dir() else "NetCDF"
    if kind == "Zarr" and find_spec("zarr") is None:
        raise InputError("Zarr needs the zarr package. Install it with: pip install 'torchlda[zarr]'")
    options: dict = {"engine": "zarr", "consolidated": False} if kind == "Zarr" else {"engine": "netcdf4"}
    options |= {"decode_times": decode_times, "decode_timedelta": False, "mask_and_scale": masked}

    def refusal(error: Exception) -> InputError:
        cause = str(getattr(error, "strerror", None) or error).partition("\n")[0][:100]
        return InputError(f"it cannot be read as {kind} ({cause}). Is it cut short?")

    try:
        if kind == "NetCDF":
            _require_whole(path)
        dataset = xr.open_dataset(path, **options)
    except _DAMAGE as error:
        raise refusal(error) from None
    try:
        with dataset:
            yield dataset
    except (OSError, RuntimeError, UnicodeError) as error:
        if kind == "Zarr":
            _await_chunks()
        raise refusal(error) from None


def _await_chunks() -> None:
    """After one bad chunk, Zarr 3 goes on reading the others, and each would print a traceback at exit."""

    async def others() -> None:
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)

    with suppress(ImportError):
        from zarr.core.sync import sync

        sync(others())


def _require_whole(path: Path) -> None:
    """The NetCDF library reads zeros past the end of a classic file. SciPy's reader notices."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        if file.read(4) in SIGNATURES[:2]:
            file.seek(0)
            try:
                netcdf_file(file, mmap=True).close()
            except (*_DAMAGE, MemoryError):
                raise OSError("it has less data than its header lists") from None


def name_of(dataset: xr.Dataset, role: str) -> str | None:
    """The name of the variable for `role`, by its attributes or else its name."""

    def having(key: str, values: list[str]) -> list[str]:
        return [str(name) for name, x in dataset.variables.items() if str(x.attrs.get(key)) in values]

    def largest(among: list[str]) -> str | None:
        """Not the place or the time of the launch, which has the same attributes."""
        size = max((dataset.variables[name].size for name in among), default=0)
        among = [name for name in among if dataset.variables[name].size == size]
        return names.find(role, among) or next(iter(among), None)

    if role == "id":
        marked = having("cf_role", ["trajectory_id"]) or having("standard_name", STANDARD_NAMES[role])
        return names.find(role, marked) or next(iter(marked), None) or names.find(role, dataset.variables)
    marked = having("standard_name", STANDARD_NAMES[role])
    spelt = [name for spelling, name in names.every(role, dataset.variables) if spelling not in ("u", "v", "t")]
    stated = {str(name): str(units.attribute(x.attrs)).lower() for name, x in dataset.variables.items()}
    if role == "time":
        measured = [name for name, unit in stated.items() if " since " in unit or dataset[name].dtype.kind == "M"]
    else:
        measured = [name for name, unit in stated.items() if unit.startswith(_UNITS.get(role, ()))]
    return largest(marked + spelt[:1]) or largest(measured)


def find(dataset: xr.Dataset, role: str) -> xr.Variable | None:
    """The variable that is the id, time, lon or lat, by its attributes or else its name."""
    return None if (name := name_of(dataset, role)) is None else dataset.variables[name]


def filled(variable: xr.Variable, values: np.ndarray) -> np.ndarray:
    """Which of a variable's `values` are missing. Files often leave NetCDF's default fill value undeclared."""
    if values.dtype.kind not in "iuf":
        return np.isnat(values) if values.dtype.kind in "mM" else np.zeros(values.shape, bool)
    fills = [fill for key in ("_FillValue", "missing_value") for fill in np.ravel(variable.attrs.get(key, []))]
    if values.dtype.itemsize > 1:
        fills.append(netCDF4.default_fillvals.get(values.dtype.str[1:], np.nan))
    missing = ~(np.abs(values) < HUGE) if values.dtype.kind == "f" else values == np.iinfo(np.int64).min
    for fill in fills:
        if not isinstance(fill, str | bytes):
            missing = missing | (values == fill)
    return missing


def unpacked(variable: xr.Variable, values: np.ndarray) -> np.ndarray:
    """Some of a variable's `values`, scaled, and with NaN for its fill values."""
    if values.dtype.kind not in "iuf":
        return values
    try:
        scale, offset = (float(np.ravel(variable.attrs.get(*x))[0]) for x in [("scale_factor", 1), ("add_offset", 0)])
    except (ValueError, IndexError):
        raise InputError("a scale_factor or an add_offset in it is not a number.") from None
    return np.where(filled(variable, values), np.nan, values.astype(float)) * scale + offset


def decoded(time: xr.Variable) -> xr.Variable:
    """Times that count from an origin, as dates."""
    if time.dtype.kind not in "iuf" or "since" not in (unit := str(units.attribute(time.attrs))):
        return time
    dates = from_counts(np.ravel(unpacked(time, time.values)), unit, str(time.attrs.get("calendar", "standard")))
    return xr.Variable(time.dims, dates.reshape(time.shape))
