"""The current map as a CF dataset: building, saving, opening and sampling it."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from os import PathLike
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from scipy.ndimage import map_coordinates
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from torchlda._version import __version__
from torchlda.core.errors import InputError
from torchlda.core.files import Format, check_output, reading, replacing
from torchlda.geo.earth import PLANE
from torchlda.io.netcdf import is_netcdf

MAP = Format("a map that torchlda wrote", 2, "torchlda_format_version")
Slices = Iterable[Mapping[str, np.ndarray]]
MOST_BYTES = 2e9  # of a map that is held in memory
GAP = 1.5  # steps: two times that are further apart have a silence between them
CHUNK = 256  # points a side that are compressed together
BITS, FEWER_BITS = 11, 7  # kept of u and v, which is to 0.025 %; and of the other fields, to 0.4 %

# Each field's long name, its standard name in water and in ice, and its units. Each also has a `_std`.
MEANS = {
    "u": ("eastward {}", ("eastward_sea_water_velocity", "eastward_sea_ice_velocity"), "m s-1"),
    "v": ("northward {}", ("northward_sea_water_velocity", "northward_sea_ice_velocity"), "m s-1"),
    "vorticity": ("vorticity of the {}", ("ocean_relative_vorticity", None), "s-1"),
    "divergence": ("divergence of the {}", (None, "divergence_of_sea_ice_velocity"), "s-1"),
}
FIELDS = [name + suffix for name in MEANS for suffix in ("", "_std")]
VELOCITY = ["u", "v", "u_std", "v_std"]
AXES = {
    "time": {"standard_name": "time", "axis": "T"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"standard_name": "projection_x_coordinate", "units": "m", "axis": "X"},
    "y": {"standard_name": "projection_y_coordinate", "units": "m", "axis": "Y"},
}
OTHERS = {
    "slip_std": ("standard deviation of a drifter's measured velocity about the current", "m s-1"),
    "slip_lasting_std": ("the part of slip_std that lasts for slip_memory", "m s-1"),
    "slip_memory": ("time for a drifter's slip to decorrelate", "s"),
    "slip_noise_std": ("the part of slip_std that is new at each step", "m s-1"),
    "fix_std": ("fitted error of one coordinate of a fix, beyond any that the tracks state", "m"),
    "prior_std": ("standard deviation of the current where nothing is known", "m s-1"),
    "widening": ("factor on every variance, so that intervals hold for drifters that are left out", "1"),
    "speed_share": ("share of the current's variance that grows with its squared speed", "1"),
    "resolution": ("shortest wavelength that the map resolves", "m"),
    "wavenumber": ("angular wavenumber", "m-1"),
    "spectrum": ("kinetic energy per unit wavenumber, from mean plus variance", "m3 s-2"),
    "spectrum_of_mean": ("kinetic energy per unit wavenumber of the mean", "m3 s-2"),
    "part_kind": ("kind of a part of the fitted flow", None),
    "part_length": ("length scale of this part, infinite if it is uniform", "m"),
    "part_std": ("standard deviation of this part's current", "m s-1"),
    "part_memory": ("time for this part to decorrelate", "s"),
    "part_divergent_share": ("share of this part's variance that is divergent", "1"),
    "part_elongation": ("how many times longer than wide this part's eddies are", "1"),
    "part_direction": ("of their length, anticlockwise from the map's horizontal axis", "degree"),
    "part_frequency": ("angular frequency at which this part turns anticlockwise", "s-1"),
    "rotation_gain": ("floes' rotation over the vorticity under them, zero if it was not used", "1"),
    "windage": ("speed of the wind drift over that of the wind", "1"),
    "windage_angle": ("angle of the wind drift to the right of the wind", "degree"),
    "wind_drift_std": ("the part of slip_std that is wind drift", "m s-1"),
    "wind_drift_scatter": ("standard deviation of the wind drift about its mean at one time", "m s-1"),
    "x_wind_drift": ("wind drift along the map's horizontal axis, averaged over the drifters", "m s-1"),
    "y_wind_drift": ("wind drift along the map's vertical axis, averaged over the drifters", "m s-1"),
}
KINDS = {"flag_values": np.arange(4, dtype=np.int8), "flag_meanings": "passing_eddies lasting_eddies inertial tidal"}


def describe(skeleton: xr.Dataset, crs: pyproj.CRS | None) -> xr.Dataset:
    """A map's coordinates, with CF attributes. `crs` is the projection of a map on `x` and `y`."""
    for name in AXES.keys() & skeleton.variables.keys():
        skeleton[name].attrs = dict(AXES[name])
    if crs is not None:
        mapping = crs.to_cf()
        mapping["latitude_of_projection_origin"] = float(np.copysign(90, mapping["standard_parallel"]))
        skeleton["crs"] = xr.DataArray(np.int32(0), attrs=mapping)
    return skeleton.assign_attrs(provenance(MAP))


def provenance(kind: Format) -> dict[str, object]:
    """The attributes of every CF file that torchlda writes."""
    made = {"source": f"torchlda {__version__}", "history": "made by torchlda from drifter tracks"}
    return {"Conventions": "CF-1.8", **made, kind.key: np.int32(kind.version)}


def dimensions(currents: xr.Dataset) -> tuple[str, str, str]:
    """Of the fields."""
    return ("time", "lat", "lon") if "lon" in currents.dims else ("time", "y", "x")


def collect_map(skeleton: xr.Dataset, slices: Slices) -> xr.Dataset:
    """Return the map in memory: all but the fields, and the fields at each of its times."""
    shape = [skeleton.sizes[axis] for axis in dimensions(skeleton)]
    if (size := 4 * len(FIELDS) * np.prod(shape, dtype=float)) > MOST_BYTES:
        raise InputError(f"The map would take {size / 1e9:.1f} GB of memory: pass out, a file to write it to.")
    fields = {name: np.empty(shape, np.float32) for name in FIELDS}
    for row, found in enumerate(slices):
        for name, values in fields.items():
            values[row] = found[name]
    described = {name: (dimensions(skeleton), values, _attributes(skeleton, name)) for name, values in fields.items()}
    return skeleton.assign(described)


def write_map(path: Path, skeleton: xr.Dataset, slices: Slices) -> None:
    """As `collect_map`, but each time is compressed into the file as it comes. The file is whole, or as it was."""
    axes, start = dimensions(skeleton), pd.Timestamp(skeleton.time.values[0]).floor("D")
    chunks = [1, *(min(CHUNK, skeleton.sizes[axis]) for axis in axes[1:])]
    encoding = unfilled(skeleton)
    encoding["time"] |= {"units": f"seconds since {start:%Y-%m-%d}", "dtype": "float64", "calendar": "standard"}
    with replacing(path) as temporary, writing(path):
        skeleton.reset_coords().to_netcdf(temporary, engine="netcdf4", encoding=encoding)
        with netCDF4.Dataset(temporary, "a") as file:
            for name in FIELDS:
                field = file.createVariable(name, "f4", axes, "zlib", complevel=1, chunksizes=chunks, fill_value=False)
                field.setncatts(_attributes(skeleton, name) | ({"coordinates": "lat lon"} if "crs" in skeleton else {}))
                field.set_var_chunk_cache(4 * CHUNK**2)
            _stream(slices, file)


def save_map(currents: xr.Dataset, path: str | PathLike[str]) -> None:
    """Write a map from `map_currents` as compressed NetCDF, whole or not at all."""
    if not isinstance(currents, xr.Dataset) or set(FIELDS) - currents.keys() or currents.u.ndim != 3:
        raise InputError("save_map takes a whole map, from map_currents or open_map. For a part, use its to_netcdf.")
    check_output(path := Path(path))
    slices = ({name: currents[name][row].values for name in FIELDS} for row in range(currents.sizes["time"]))
    write_map(path, currents.drop_vars(FIELDS).drop_encoding(), slices)


def open_map(path: str | PathLike[str]) -> xr.Dataset:
    """Open a map that `save_map` or `torchlda assimilate` wrote. Its fields are read as they are needed."""
    with reading(path := Path(path)):
        if not is_netcdf(path):
            raise InputError("it is not a NetCDF file, so not a map that torchlda wrote.")
        currents = xr.open_dataset(path, engine="netcdf4", decode_timedelta=False, cache=False)
        if "observation_values" in currents and MAP.key not in currents.attrs:
            raise InputError("it is an analysis, which has no grid. Its to_dataset method makes the map.")
        MAP.check(currents.attrs, "u_std" in currents)
    return currents


def locate(currents: xr.Dataset, lon: np.ndarray, lat: np.ndarray) -> dict[str, np.ndarray]:
    """Places in the map's own coordinates, horizontal axis first."""
    if "lon" in currents.dims:
        west = float(currents.lon[0] + currents.lon[-1]) / 2 - 180
        return {"lon": (lon - west) % 360 + west, "lat": lat}
    if "crs" in currents:
        return dict(zip("xy", _projection(currents.crs.attrs["crs_wkt"])(lon, lat), strict=True))
    return {axis: x + origin for axis, x, origin in zip("xy", PLANE(lon, lat), currents.attrs["origin"], strict=True)}


def indices(currents: xr.Dataset, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The fractional rows and columns of places, `[2, N]`, even outside the map."""
    pairs = [(at, currents[axis].values) for axis, at in reversed(locate(currents, lon, lat).items())]
    return np.stack([(at - axis[0]) / (axis[-1] - axis[0]) * (len(axis) - 1) for at, axis in pairs])


def nearest_inside(currents: xr.Dataset, places: np.ndarray) -> np.ndarray:
    """To these `indices`."""
    return places.clip(0, np.array([[currents.sizes[axis] - 1] for axis in dimensions(currents)[1:]]))


def eastward(currents: xr.Dataset, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The direction of east on the map's axes, as `x + iy`."""
    if "crs" not in currents:
        return np.ones(np.shape(lon))
    (x, y), (next_x, next_y) = (locate(currents, lon + turn, lat).values() for turn in (0, 1e-3))
    return np.exp(1j * np.arctan2(next_y - y, next_x - x))


def sample(currents: xr.Dataset, points: pd.DataFrame, fields: list[str] = VELOCITY) -> pd.DataFrame:
    """The `fields`, linear in space and time, at `points` with time, lon and lat. NaN outside the map, or in a gap."""
    times, found = currents.time.values, np.full((len(points), len(fields)), np.nan)
    wanted, known = ((x - times[0]) / np.timedelta64(1, "s") for x in (points.time.to_numpy(), times))
    places = indices(currents, points.lon.to_numpy(), points.lat.to_numpy())
    rows = (np.searchsorted(known, wanted, "right") - 1).clip(0, len(known) - 2)
    share = (wanted - known[rows]) / (gap := np.diff(known)[rows])
    inside = (places == nearest_inside(currents, places)).all(0) & (share >= 0) & (share <= 1)
    inside &= (gap < GAP * currents.attrs["time_step_seconds"]) | (share == 0)
    for row, index in pd.Series(rows).where(inside).pipe(lambda x: x.groupby(x)).indices.items():
        early, late = between(currents, slice(int(row), int(row) + 2), places[:, index], fields)
        found[index] = early + share[index, None] * (late - early)
    return pd.DataFrame(found, points.index, fields)


def between(currents: xr.Dataset, rows: slice, places: np.ndarray, fields: list[str]) -> np.ndarray:
    """The `fields` at the times `rows` and at `indices` inside the map, `[T, N, F]`. Only that part is read."""
    window = [slice(int(x.min()), int(x.max()) + 2) for x in places]
    at = places - [[part.start] for part in window]
    series = (currents.variables[name][rows, *window].values for name in fields)
    return np.stack([[map_coordinates(x, at, float, order=1, mode="nearest") for x in values] for values in series], -1)


def unfilled(dataset: xr.Dataset) -> dict[str, dict[str, object]]:
    """The encoding of variables that have no missing values."""
    return {str(name): {"_FillValue": None} for name in dataset.variables}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """NetCDF reports a full disk as a `RuntimeError`."""
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise InputError(f"Cannot write {path} ({error}). Is the disk full?") from None


@cache
def _projection(description: str) -> pyproj.Proj:
    return pyproj.Proj(pyproj.CRS(description))


def _attributes(skeleton: xr.Dataset, name: str) -> dict[str, str]:
    return field_attributes(name, skeleton.attrs["maps"]) | ({"grid_mapping": "crs"} if "crs" in skeleton else {})


def field_attributes(name: str, maps: str) -> dict[str, str]:
    """Return the CF attributes of a field, in a map of the `"ocean current"` or of the `"ice drift"`."""
    mean, spread = name.removesuffix("_std"), name.endswith("_std")
    long_name, standard_names, units = MEANS[mean]
    attributes = {
        "long_name": "standard deviation of the " * spread + long_name.format(maps),
        "units": units,
    }
    if standard_name := standard_names[maps == "ice drift"]:
        attributes["standard_name"] = standard_name + " standard_error" * spread
    return attributes | ({} if spread else {"ancillary_variables": f"{name}_std"})


def labelled(others: xr.Dataset) -> xr.Dataset:
    """Return a map's statistics with their long names and units."""
    for name in others.variables:
        long_name, units = OTHERS[str(name)]
        others[name].attrs = {"long_name": long_name, **(KINDS if units is None else {"units": units})}
    return others


def _stream(slices: Slices, file: netCDF4.Dataset) -> None:
    """Compress each time while the next is computed."""

    def write(row: int, found: Mapping[str, np.ndarray]) -> None:
        with NETCDF4_PYTHON_LOCK:  # the slices may be read from another file, and the library takes one call at a time
            for name in FIELDS:
                file[name][row] = _rounded(found[name], BITS if name in ("u", "v") else FEWER_BITS)

    with ThreadPoolExecutor(1) as writer:
        written = writer.submit(lambda: None)
        for row, found in enumerate(slices):
            written.result()
            written = writer.submit(write, row, found)
        written.result()


def _rounded(values: np.ndarray, kept: int) -> np.ndarray:
    """To so many bits, which makes the file three times smaller."""
    spare = 23 - kept
    bits = np.ascontiguousarray(values, np.float32).view(np.uint32)
    return ((bits + (1 << (spare - 1))) >> spare << spare).view(np.float32)
