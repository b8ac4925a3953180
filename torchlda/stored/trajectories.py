"""An ensemble of paths as a CF dataset."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.core.files import Format, replacing
from torchlda.geo.earth import PLANE
from torchlda.stored.maps import AXES, provenance, unfilled, writing

PATHS = Format("a file of paths that torchlda wrote", 1, "torchlda_format_version")


def as_trajectories(times: pd.DatetimeIndex, lon: np.ndarray, lat: np.ndarray, origin: np.ndarray | None) -> xr.Dataset:
    """Paths `[T, members, starts]` on `(trajectory, time)`, with time ascending. With an `origin` they are x and y."""
    order, (_, members, starts) = np.argsort(times), lon.shape
    places = {"lon": lon, "lat": lat}
    if origin is not None:
        places = {axis: x + shift for axis, x, shift in zip("xy", PLANE(lon, lat), origin, strict=True)}
    axes = {axis: {key: x for key, x in AXES[axis].items() if key != "axis"} for axis in places}
    paths = {
        axis: (("trajectory", "time"), x[order].T.reshape(-1, len(times)), axes[axis]) for axis, x in places.items()
    }
    numbers = np.arange(members * starts, dtype=np.int32)
    labels = {
        "trajectory": ("trajectory", numbers, {"cf_role": "trajectory_id", "long_name": "number of the path"}),
        "time": ("time", times[order], AXES["time"]),
    }
    hours = (times - times[0])[order] / pd.Timedelta(hours=1)
    described = {
        "start": ("trajectory", numbers // members, {"long_name": "number of the place that the path is from"}),
        "hours": ("time", hours, {"long_name": "time since the start", "units": "h"}),
    }
    attributes = {"title": "Paths through samples of a mapped current", "featureType": "trajectory"}
    return xr.Dataset(paths | described, labels, attributes | provenance(PATHS))


def save_trajectories(paths: xr.Dataset, path: Path) -> None:
    """Write them compressed, whole or not at all."""
    encoding = {name: settings | {"zlib": True} for name, settings in unfilled(paths).items()}
    start = pd.Timestamp(paths.time.values[0]).floor("D")
    encoding["time"] |= {"units": f"seconds since {start:%Y-%m-%d}", "dtype": "float64", "calendar": "standard"}
    with replacing(path) as temporary, writing(path):
        paths.to_netcdf(temporary, engine="netcdf4", encoding=encoding)
