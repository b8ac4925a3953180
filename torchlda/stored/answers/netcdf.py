"""A drift's answers as CF NetCDF.

The root group holds the trajectories and nothing else, so that any reader of those can open the
file. The groups `map`, `regions` and `shore` hold the answers.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from torchlda.core.files import replacing
from torchlda.stored.answers.contents import ANSWERS, CAUTION, AnswerContents
from torchlda.stored.conventions import AXES, encoding_of, writing
from torchlda.stored.trajectories import save_trajectories

CONTENTS = "The groups map, regions and shore hold the answers that follow from these paths."
# The long name of each column, with its units if it has any.
COLUMNS = {
    "start": ("number of the place that the paths are from", None),
    "hours": ("time since the start", "h"),
    "share": ("probability that a new path is in the region", "1"),
    "area_km2": ("area of the region", "km2"),
    "parts": ("number of separate parts of the region", "1"),
    "stretch": ("number of the stretch of shore", None),
    "length_km": ("length of the stretch", "km"),
    "members": ("number of paths that strand on the stretch", "1"),
    "chance": ("probability of stranding on the stretch", "1"),
    "earliest_time": ("time of the arrival that is nearest to the start", None),
    "earliest_hours": ("time from the start to the nearest arrival", "h"),
    "median_time": ("median time of arrival", None),
    "median_hours": ("median time from the start to an arrival", "h"),
}
FEWEST_TO_COMPRESS = 1000  # values. Fewer take less room than the index that compression needs.
SMALLEST_PROBABILITY = 1e-9  # Less is stored as zero, which takes no room.


def write_netcdf(contents: AnswerContents, path: Path) -> None:
    """Write the trajectories, and add a group for each kind of answer."""
    axes = ("x", "y") if "x" in contents.paths else ("lon", "lat")
    groups = {
        "map": _map_group(contents.probability),
        "regions": _table_group(contents.regions, "region", "polygon", axes),
        "shore": _table_group(contents.shore, "landing", "line", axes),
    }
    about = {"comment": f"{CONTENTS} {CAUTION}", ANSWERS.key: np.int32(ANSWERS.version)}
    day = pd.Timestamp(contents.paths.time.values.min())
    with replacing(path) as temporary, writing(path):
        save_trajectories(contents.paths.assign_attrs(about), temporary)
        for name, group in groups.items():
            encoding = _encoding(group, day)
            group.to_netcdf(temporary, "a", group=name, engine="netcdf4", encoding=encoding)


def _encoding(group: xr.Dataset, day: pd.Timestamp) -> dict[str, dict[str, object]]:
    """Return how to write a group, with all its dates in seconds since the `day`."""
    dates = [str(name) for name, values in group.variables.items() if values.dtype.kind == "M"]
    encoding = encoding_of(group.drop_vars(dates))
    for name, settings in encoding.items():
        settings["zlib"] = group[name].size >= FEWEST_TO_COMPRESS
    in_seconds = {"units": f"seconds since {day:%Y-%m-%d}", "calendar": "standard"}
    return encoding | {name: in_seconds | {"dtype": "f8", "_FillValue": None} for name in dates}


def _map_group(probability: xr.DataArray) -> xr.Dataset:
    kept = probability.where(probability >= SMALLEST_PROBABILITY, 0)
    group = kept.assign_attrs(probability.attrs).to_dataset()
    group["start"] = group.start.astype(np.int32)
    if "crs" in group.coords:
        group = group.reset_coords("crs")
    elif "lon" in group.coords:
        group["crs"] = _degrees_crs()
    if "crs" in group:
        group.probability.attrs["grid_mapping"] = "crs"
    return _described(group)


def _table_group(table: pd.DataFrame, row: str, kind: str, axes: tuple[str, str]) -> xr.Dataset:
    """Return a table along the dimension `row`, with its geometries as in section 7.5 of CF."""
    columns = table.drop(columns="geometry")
    columns = columns.astype(dict.fromkeys(columns.select_dtypes("integer"), np.int32))
    group = _described(xr.Dataset({name: (row, each.to_numpy()) for name, each in columns.items()}))
    for name in columns:
        group[name].attrs.pop("axis", None)
        group[name].attrs["geometry"] = "geometry"

    geometries = table.geometry.to_numpy(object)
    parts = shapely.get_parts(geometries)
    container = {
        "geometry_type": kind,
        "node_coordinates": " ".join(f"node_{axis}" for axis in axes),
        "node_count": "node_count",
        "part_node_count": "part_node_count",
    }
    if kind == "polygon":
        parts, polygon = shapely.get_rings(parts, return_index=True)
        is_hole = np.diff(polygon, prepend=-1) == 0
        about = {"long_name": "whether the ring is a hole"}
        group["interior_ring"] = "part", is_hole.astype(np.int32), about
        container["interior_ring"] = "interior_ring"
    for name, along, each in ("node_count", row, geometries), ("part_node_count", "part", parts):
        about = {"long_name": f"number of nodes of the {along}"}
        group[name] = along, shapely.get_num_coordinates(each).astype(np.int32), about
    for axis, letter, values in zip(axes, "XY", shapely.get_coordinates(parts).T, strict=True):
        group[f"node_{axis}"] = "node", values, AXES[axis] | {"axis": letter}
    if "lon" in axes:
        group["crs"] = _degrees_crs()
        container["grid_mapping"] = "crs"
    return group.assign(geometry=((), np.int32(0), container))


def _described(group: xr.Dataset) -> xr.Dataset:
    """Give each axis and each of the `COLUMNS` in a group its attributes, and return the group."""
    for name in group.variables:
        if name in AXES:
            group[name].attrs = dict(AXES[str(name)])
        elif name in COLUMNS:
            long_name, units = COLUMNS[str(name)]
            group[name].attrs = {"long_name": long_name} | ({"units": units} if units else {})
    return group


def _degrees_crs() -> xr.Variable:
    return xr.Variable((), np.int32(0), pyproj.CRS("EPSG:4326").to_cf())
