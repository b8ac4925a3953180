"""The current map as a CF dataset: building, saving, opening and sampling it."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from torchlda._version import __version__
from torchlda.errors import InputError
from torchlda.files import replacing

FORMAT_VERSION = 1
FIELDS = {
    "u": ("eastward current", "eastward_sea_water_velocity"),
    "v": ("northward current", "northward_sea_water_velocity"),
    "u_std": ("standard deviation of the eastward current", "eastward_sea_water_velocity standard_error"),
    "v_std": ("standard deviation of the northward current", "northward_sea_water_velocity standard_error"),
}
ATTRIBUTES = {
    "time": {"standard_name": "time", "axis": "T"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"standard_name": "projection_x_coordinate", "units": "m", "axis": "X"},
    "y": {"standard_name": "projection_y_coordinate", "units": "m", "axis": "Y"},
    "slip_std": {"long_name": "standard deviation of a drifter's velocity about the current", "units": "m s-1"},
    "prior_std": {"long_name": "standard deviation of the current where nothing is known", "units": "m s-1"},
    "resolution": {"long_name": "shortest wavelength resolved", "units": "m"},
    "wavenumber": {"long_name": "angular wavenumber", "units": "m-1"},
    "spectrum": {"long_name": "kinetic energy per unit wavenumber, from mean plus variance", "units": "m3 s-2"},
    "spectrum_of_mean": {"long_name": "kinetic energy per unit wavenumber of the resolved mean", "units": "m3 s-2"},
    "scale": {"long_name": "length scale of a part of the fitted flow", "units": "m"},
    "scale_std": {"long_name": "standard deviation of the current at this scale", "units": "m s-1"},
    "scale_memory": {"long_name": "time for the current at this scale to decorrelate", "units": "s"},
    "scale_divergent_share": {"long_name": "share of this scale's variance that is divergent", "units": "1"},
}


def describe(currents: xr.Dataset, crs: pyproj.CRS | None) -> xr.Dataset:
    """Add CF attributes. `crs` is the projection of a map on `x` and `y`."""
    for name, (long_name, standard_name) in FIELDS.items():
        currents[name].attrs = {"long_name": long_name, "standard_name": standard_name, "units": "m s-1"}
        if crs is not None:
            currents[name].attrs["grid_mapping"] = "crs"
        if f"{name}_std" in FIELDS:
            currents[name].attrs["ancillary_variables"] = f"{name}_std"
    for name in ATTRIBUTES.keys() & currents.variables.keys():
        currents[name].attrs = dict(ATTRIBUTES[name])
    if crs is not None:
        mapping = crs.to_cf()
        mapping["latitude_of_projection_origin"] = float(np.copysign(90, mapping["standard_parallel"]))
        currents["crs"] = xr.DataArray(np.int32(0), attrs=mapping)
    return currents.assign_attrs(
        Conventions="CF-1.8",
        title="Current estimated from drifter tracks",
        source=f"torchlda {__version__}",
        torchlda_format_version=np.int32(FORMAT_VERSION),
    )


def save_map(currents: xr.Dataset, path: str | PathLike[str]) -> None:
    """Write a map from `map_currents` as compressed NetCDF, whole or not at all."""
    start = pd.Timestamp(currents.time.values[0]).floor("D")
    encoding: dict[str, dict[str, object]] = {str(name): {"_FillValue": None} for name in currents.variables}
    encoding["time"] |= {"units": f"seconds since {start:%Y-%m-%d}", "dtype": "float64"}
    for name in FIELDS:
        encoding[name] |= {"zlib": True, "complevel": 1, "chunksizes": (1, *currents[name].shape[1:])}
        encoding[name]["least_significant_digit"] = 5  # 0.01 mm/s, which halves the file
    with replacing(Path(path)) as temporary:
        currents.to_netcdf(temporary, engine="netcdf4", encoding=encoding)


def open_map(path: str | PathLike[str]) -> xr.Dataset:
    """Load a map that `save_map` or `torchlda assimilate` wrote."""
    try:
        currents = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    version = currents.attrs.get("torchlda_format_version")
    if version is None:
        raise InputError(f"{path} is not a map that torchlda wrote.")
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has map format {version}, from a newer torchlda: upgrade to read it.")
    return currents


def locate(currents: xr.Dataset, lon: np.ndarray, lat: np.ndarray) -> dict[str, np.ndarray]:
    """Places in the map's own coordinates, horizontal axis first."""
    if "lon" in currents.dims:
        west = float(currents.lon[0] + currents.lon[-1]) / 2 - 180
        return {"lon": (lon - west) % 360 + west, "lat": lat}
    x, y = pyproj.Proj(pyproj.CRS.from_cf(currents.crs.attrs))(lon, lat)
    return {"x": x, "y": y}


def sample(currents: xr.Dataset, points: pd.DataFrame) -> pd.DataFrame:
    """The four fields, linear in space and time, at `points` with time, lon and lat. NaN outside the map."""
    where = locate(currents, points.lon.to_numpy(), points.lat.to_numpy()) | {"time": points.time.to_numpy()}
    fields = currents[list(FIELDS)].reset_coords(drop=True)
    values = fields.interp({axis: xr.DataArray(at, dims="point") for axis, at in where.items()})
    return pd.DataFrame({name: values[name].values for name in FIELDS}, index=points.index)
