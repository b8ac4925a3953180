"""Writing a map of the current as CF NetCDF, and opening one."""

import math
import shutil
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Literal

import netCDF4
import numpy as np
import pyproj
import xarray as xr

from torchlda.core.errors import InputError
from torchlda.core.files import Format, check_output, reading, replacing
from torchlda.core.limits import require_memory
from torchlda.core.suffixes import NETCDF, check_suffix, is_store_name
from torchlda.io.netcdf import is_netcdf
from torchlda.stored.coasts import OUTLINE, VISITED
from torchlda.stored.conventions import (
    AXES,
    FIELDS,
    LAND_MASK,
    LAND_MASK_ATTRIBUTES,
    encoding_of,
    field_attributes,
    provenance,
    writing,
)
from torchlda.stored.lookup import dimensions
from torchlda.stored.sources import PREFIX

MAP = Format("a map that torchlda wrote", 2, "torchlda_format_version")

# The fields at each time in turn, by name. A skeleton is the rest of a map, without its fields.
Slices = Iterable[Mapping[str, np.ndarray]]
FLOAT_BYTES = 4
DATUM = "wgs84"  # This grid mapping is not called `crs`, since that variable marks a polar map.
CHUNK = 256  # A square with this many points a side is compressed together.

# Rounding away the last bits of each value makes the file three times smaller.
VELOCITY_BITS = 11  # This keeps u and v to 0.025 %.
OTHER_BITS = 7  # This keeps the other fields to 0.4 %.
ROUNDING_ATTRIBUTE = "_QuantizeBitRoundNumberOfSignificantBits"


def refuse_store(path: Path) -> None:
    """Refuse a Zarr store where a NetCDF map is needed."""
    if is_store_name(path) and path.is_dir():
        raise InputError(
            "it is a Zarr store, which keeps no analysis. "
            "Open it with xarray.open_zarr, or map a region as a .nc file."
        )


def is_analysis(dataset: xr.Dataset) -> bool:
    """Return whether a file's content is a saved analysis, which has no grid."""
    return "observation_values" in dataset and MAP.key not in dataset.attrs


def describe(skeleton: xr.Dataset, crs: pyproj.CRS | None) -> xr.Dataset:
    """Return a map's coordinates with their CF attributes.

    Args:
        skeleton: The coordinates.
        crs: The polar projection of a map on `x` and `y`, if it has one.
    """
    for name in AXES.keys() & skeleton.variables.keys():
        skeleton[name].attrs = dict(AXES[name])
    if crs is not None:
        mapping = crs.to_cf()
        pole = math.copysign(90, mapping["standard_parallel"])
        mapping["latitude_of_projection_origin"] = pole
        skeleton["crs"] = xr.DataArray(np.int32(0), attrs=mapping)
    if "lon" in skeleton.dims:  # GDAL and QGIS need a grid mapping even for these
        skeleton[DATUM] = xr.DataArray(np.int32(0), attrs=pyproj.CRS("EPSG:4326").to_cf())
    return skeleton.assign_attrs(provenance(MAP))


def with_land_mask(skeleton: xr.Dataset, is_land: np.ndarray, source: str) -> xr.Dataset:
    """Return a described skeleton with its mask `[ny, nx]`, which credits the coast's `source`."""
    attributes = LAND_MASK_ATTRIBUTES | {"source": source} | _grid_mapping(skeleton)
    mask = dimensions(skeleton)[1:], is_land.astype(np.int8), attributes
    return skeleton.assign({LAND_MASK: mask})


def require_room_for_map(points: float) -> None:
    """Refuse to hold in memory a map that has too many `points`, over all its times."""
    size = FLOAT_BYTES * len(FIELDS) * points
    require_memory(size, "The whole map", "To avoid that, pass out, a file to write it to.")


def collect_map(skeleton: xr.Dataset, slices: Slices) -> xr.Dataset:
    """Return the whole map in memory, given its skeleton and its fields at each time."""
    axes = dimensions(skeleton)
    shape = [skeleton.sizes[axis] for axis in axes]
    require_room_for_map(math.prod(shape))
    fields = {name: np.empty(shape, np.float32) for name in FIELDS}
    for row, at_one_time in enumerate(slices):
        for name in FIELDS:
            fields[name][row] = at_one_time[name]
    return skeleton.assign(
        {name: (axes, fields[name], _attributes(skeleton, name)) for name in FIELDS}
    )


def write_map(path: Path, skeleton: xr.Dataset, slices: Slices) -> None:
    """Write a map one time after another, so that it never has to fit in memory."""
    with replacing(path) as temporary, writing(path):
        write_skeleton(temporary, skeleton)
        with netCDF4.Dataset(temporary, "a") as file:
            for name in FIELDS:
                _create_field(file, name, skeleton)
            _write_slices(file, slices)


def write_skeleton(path: Path, skeleton: xr.Dataset, mode: Literal["w", "a"] = "w") -> None:
    """Write all of a map but its fields, to a new file or to one that has only those."""
    encoding = encoding_of(skeleton)
    grids = [name for name in encoding if name.endswith(("_samples", "_sample_known"))]
    tables = [name for name in encoding if name.startswith(PREFIX)]
    for name in encoding.keys() & {LAND_MASK, OUTLINE, VISITED, *grids}:
        encoding[name]["zlib"] = True
    for name in tables:
        encoding[name]["zlib"] = skeleton[name].dtype.kind == "i"  # Floats hardly compress.
    skeleton.reset_coords().to_netcdf(path, mode, engine="netcdf4", encoding=encoding)
    if "crs" in skeleton and LAND_MASK in skeleton:
        with netCDF4.Dataset(path, "a") as file:
            file[LAND_MASK].coordinates = "lat lon"


def write_fields(path: Path, skeleton: xr.Dataset, slices: Slices) -> None:
    """Write a map's fields alone, to a file in which more times can follow."""
    time, *others = dimensions(skeleton)
    with writing(path), netCDF4.Dataset(path, "w") as file:
        file.createDimension(time, None)
        for axis in others:
            file.createDimension(axis, skeleton.sizes[axis])
        for name in FIELDS:
            _create_field(file, name, skeleton)
        _write_slices(file, slices)


def continue_fields(path: Path, earlier: Path, kept: int, slices: Slices) -> None:
    """Write the first `kept` times of `earlier` fields, without unpacking them, and new ones."""
    shutil.copyfile(earlier, path)
    with writing(path), netCDF4.Dataset(path, "a") as file:
        _write_slices(file, slices, kept)


def write_map_from(path: Path, skeleton: xr.Dataset, fields: Path) -> None:
    """Write a map, whole or not at all, from its skeleton and a file from `write_fields`."""
    with replacing(path) as temporary, writing(path):
        shutil.copyfile(fields, temporary)
        write_skeleton(temporary, skeleton, "a")


def _write_slices(file: netCDF4.Dataset, slices: Slices, first_row: int = 0) -> None:
    for row, at_one_time in enumerate(slices, first_row):
        for name in FIELDS:
            file[name][row] = at_one_time[name]


def _create_field(file: netCDF4.Dataset, name: str, skeleton: xr.Dataset) -> None:
    """Add an empty field to a file, which NetCDF will round and compress."""
    axes = dimensions(skeleton)
    field = file.createVariable(
        name,
        "f4",
        axes,
        compression="zlib",
        complevel=1,
        significant_digits=VELOCITY_BITS if name in ("u", "v") else OTHER_BITS,
        quantize_mode="BitRound",
        chunksizes=[1, *(min(CHUNK, skeleton.sizes[axis]) for axis in axes[1:])],
        fill_value=np.nan,
    )
    field.setncatts(_attributes(skeleton, name))
    if "crs" in skeleton:
        field.coordinates = "lat lon"
    field.set_var_chunk_cache(FLOAT_BYTES * CHUNK**2)


def _attributes(skeleton: xr.Dataset, name: str) -> dict[str, str]:
    """Return the attributes of one of a map's fields."""
    return field_attributes(name, skeleton.attrs["maps"]) | _grid_mapping(skeleton)


def _grid_mapping(skeleton: xr.Dataset) -> dict[str, str]:
    """Return the attribute that ties a variable to the map's coordinate system, if it has one."""
    name = "crs" if "crs" in skeleton else DATUM
    return {"grid_mapping": name} if name in skeleton else {}


def save_map(currents: xr.Dataset, path: str | PathLike[str]) -> None:
    """Write a map as compressed NetCDF. The file is written whole or not at all.

    Args:
        currents: A map from `map_currents` or `open_map`, with all its fields.
        path: The file to write. It keeps `u` and `v` to 0.025 %, and the other fields to 0.4 %.

    Raises:
        InputError: If it is not a whole map, or the file cannot be written.

    Examples:
        >>> import pandas as pd, tempfile, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> currents = lda.map_currents(lda.read_tracks(eastward))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lda.save_map(currents, f"{folder}/map.nc")
        ...     Path(folder, "map.nc").exists()
        True
    """
    has_fields = isinstance(currents, xr.Dataset) and all(name in currents for name in FIELDS)
    if not has_fields or currents.u.ndim != 3:
        raise InputError(
            "save_map takes a whole map, from map_currents or open_map. "
            "For a part, use its to_netcdf."
        )
    path = Path(path)
    check_output(path)
    check_suffix(path, "NetCDF", NETCDF)
    rows = range(currents.sizes["time"])
    slices = ({name: currents[name][row].values for name in FIELDS} for row in rows)
    write_map(path, currents.drop_vars(FIELDS).drop_encoding(), slices)


def open_map(path: str | PathLike[str]) -> xr.Dataset:
    """Open a map that `save_map` or `torchlda assimilate` wrote.

    Args:
        path: The map's file, of any released format.

    Returns:
        The map. Its fields are read from the file as they are needed.

    Raises:
        InputError: If the file is not such a map, or comes from a newer torchlda.

    Examples:
        >>> import pandas as pd, tempfile, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lda.map_currents(lda.read_tracks(eastward), out=f"{folder}/map.nc").close()
        ...     with lda.open_map(f"{folder}/map.nc") as currents:
        ...         currents.u.dims
        ('time', 'lat', 'lon')
    """
    path = Path(path)
    with reading(path):
        refuse_store(path)
        if not is_netcdf(path):
            raise InputError("it is not a NetCDF file, so not a map that torchlda wrote.")
        currents = xr.open_dataset(path, engine="netcdf4", decode_timedelta=False, cache=False)
        if is_analysis(currents):
            raise InputError(
                "it is an analysis, which has no grid. Its to_dataset method makes the map."
            )
        MAP.check(currents.attrs, "u_std" in currents)
    for variable in currents.variables.values():
        variable.attrs.pop(ROUNDING_ATTRIBUTE, None)  # NetCDF refuses to write it again.
    return currents
