"""An ensemble of paths as a CF dataset of trajectories."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from torchlda.core.files import Format, replacing
from torchlda.core.suffixes import NETCDF, check_suffix
from torchlda.geo.earth import EQUATORIAL_PROJECTION
from torchlda.stored.conventions import AXES, encoding_of, provenance, writing

PATHS = Format("a file of paths that torchlda wrote", 2, "torchlda_format_version")
SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}  # of a table's columns, by its suffix
# The long name of each flag, and what its values 0 and 1 mean.
FLAGS = {
    "stranded": ("whether the path has ended on the shore", "afloat stranded"),
    "outside": ("whether the path is outside the mapped area", "inside outside"),
}
LAND = "land"
OUTLINE = "well_known_text"  # the attribute of that variable which holds the polygons


def as_trajectories(
    times: pd.DatetimeIndex,
    lon: np.ndarray,
    lat: np.ndarray,
    origin: np.ndarray | None,
    flags: Mapping[str, np.ndarray] | None = None,
) -> xr.Dataset:
    """Return paths as a dataset on `(trajectory, time)`, with time ascending.

    Args:
        times: The T dates, from the start on. They descend if the paths were traced back.
        lon: The longitudes, `[T, members, starts]`. They are NaN before a path is released.
        lat: The latitudes, in the same shape.
        origin: The middle of a map on a plain x and y. The paths are then given as those.
        flags: The values of any of the `FLAGS`, in the same shape. The others are zero.
    """
    order = np.argsort(times)
    _, members, starts = lon.shape
    places = {"lon": lon, "lat": lat}
    if origin is not None:
        x, y = np.where(np.isnan(lon), np.nan, EQUATORIAL_PROJECTION(lon, lat))
        places = {"x": x + origin[0], "y": y + origin[1]}

    def by_path(values: np.ndarray) -> np.ndarray:
        return values[order].T.reshape(-1, len(times))

    variables: dict[str, tuple] = {}
    for name, values in places.items():
        attributes = {key: value for key, value in AXES[name].items() if key != "axis"}
        variables[name] = ("trajectory", "time"), by_path(values), attributes
    for name in FLAGS:
        values = (flags or {}).get(name, np.zeros(lon.shape)).astype(np.int8)
        variables[name] = ("trajectory", "time"), by_path(values), _flag_attributes(name)

    numbers = np.arange(members * starts, dtype=np.int32)
    of_start = {"long_name": "number of the place that the path is from"}
    variables["start"] = "trajectory", numbers // members, of_start
    hours = (times - times[0])[order] / pd.Timedelta(hours=1)
    variables["hours"] = "time", hours, {"long_name": "time since the start", "units": "h"}

    of_path = {"cf_role": "trajectory_id", "long_name": "number of the path"}
    coordinates = {
        "trajectory": ("trajectory", numbers, of_path),
        "time": ("time", times[order], AXES["time"]),
    }
    about = {"title": "Paths through samples of a mapped current", "featureType": "trajectory"}
    return xr.Dataset(variables, coordinates, about | provenance(PATHS))


def _flag_attributes(name: str) -> dict[str, object]:
    long_name, meanings = FLAGS[name]
    values = np.arange(2, dtype=np.int8)
    return {"long_name": long_name, "flag_values": values, "flag_meanings": meanings}


def with_flags(paths: xr.Dataset) -> xr.Dataset:
    """Return paths with all the `FLAGS`. Those of format 1 have none, and get zeros."""
    axes = "trajectory", "time"
    zeros = np.zeros([paths.sizes[axis] for axis in axes], np.int8)
    missing = [name for name in FLAGS if name not in paths]
    return paths.assign({name: (axes, zeros, _flag_attributes(name)) for name in missing})


def with_land(paths: xr.Dataset, land: shapely.Geometry) -> xr.Dataset:
    """Return paths that carry the `land` around them, which is in their own coordinates.

    The polygons are an attribute of a scalar, as a projection is in CF. So the dataset keeps only
    the two dimensions that readers of trajectories expect.
    """
    if land.is_empty:
        return paths
    attributes = {
        "long_name": "polygons of the land around the paths, in their coordinates",
        OUTLINE: shapely.to_wkt(land, rounding_precision=-1),
    }
    return paths.assign({LAND: ((), np.int8(0), attributes)})


def land_of(paths: xr.Dataset) -> shapely.Geometry:
    """Return the land on which the paths strand, in their own coordinates. It may be empty.

    It covers the paths and a margin around them. Longitudes are from -180 to 180, so land across
    the date line is in two pieces.
    """
    outline = paths[LAND].attrs.get(OUTLINE) if LAND in paths else None
    return shapely.MultiPolygon() if outline is None else shapely.from_wkt(outline)


def check_paths_suffix(path: Path) -> None:
    """Refuse a name for a file of paths that promises a format which cannot be written."""
    check_suffix(path, "NetCDF, or a table if it ends in .csv or .tsv", (*NETCDF, *SEPARATORS))


def save_trajectories(paths: xr.Dataset, path: Path) -> None:
    """Write paths as a table if the suffix asks for one, and otherwise as compressed NetCDF.

    The file is written whole or not at all.
    """
    check_paths_suffix(path)
    separator = SEPARATORS.get(path.suffix.lower())
    with replacing(path) as temporary, writing(path):
        if separator is None:
            encoding = encoding_of(paths, compressed=True)
            for name in _places(paths):
                encoding[name]["_FillValue"] = np.nan  # before a late release
            paths.to_netcdf(temporary, engine="netcdf4", encoding=encoding)
        else:
            _as_table(paths).to_csv(temporary, sep=separator, index=False)


def _as_table(paths: xr.Dataset) -> pd.DataFrame:
    """Return a row for each path and time, with the columns that `read_tracks` looks for."""
    places = _places(paths)
    dates = np.datetime_as_string(paths.time.dt.round("ms").values, "ms", timezone="UTC")
    columns = with_flags(paths)[[*places, "hours", *FLAGS, "start"]]
    table = columns.assign_coords(time=dates).to_dataframe(["trajectory", "time"])
    table["format_version"] = PATHS.version
    return table.dropna(subset=places).reset_index().rename(columns={"trajectory": "id"})


def _places(paths: xr.Dataset) -> list[str]:
    """Return the names of the two variables that hold the positions."""
    return ["x", "y"] if "x" in paths else ["lon", "lat"]
