"""Writing a diagnostic as CF NetCDF, and opening one."""

from os import PathLike
from pathlib import Path

import xarray as xr

from torchlda.core.errors import InputError
from torchlda.core.files import Format, reading, replacing
from torchlda.io.netcdf import is_netcdf
from torchlda.stored.conventions import encoding_of, writing

DIAGNOSTIC = Format("a diagnostic that torchlda wrote", 1, "torchlda_diagnostic_version")


def save_diagnostic(result: xr.Dataset, path: Path) -> None:
    """Write a result of `CurrentDiagnostics`, whole or not at all."""
    encoding = encoding_of(result)
    for name, values in result.data_vars.items():
        if values.dtype.kind == "f":  # other programs know a missing value by its fill value
            encoding[str(name)] = {"zlib": values.size > 1}
    with replacing(path) as temporary, writing(path):
        result.to_netcdf(temporary, encoding=encoding)


def open_diagnostic(path: str | PathLike[str]) -> xr.Dataset:
    """Return the diagnostic in a file, read into memory."""
    path = Path(path)
    with reading(path):
        if not is_netcdf(path):
            raise InputError("it is not a NetCDF file.")
        result = xr.load_dataset(path, decode_timedelta=False)
        DIAGNOSTIC.check(result.attrs, fits="diagnostic" in result.attrs)
    return result
