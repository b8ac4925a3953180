"""The names, units and attributes of the variables in torchlda's CF NetCDF files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchlda._version import __version__
from torchlda.core.errors import InputError
from torchlda.core.files import Format


@dataclass(frozen=True)
class FieldNames:
    """What CF calls a field. Its `long_name` has a place for what is mapped."""

    long_name: str
    units: str
    in_water: str | None
    in_ice: str | None


MEANS = {
    "u": FieldNames(
        "eastward {}", "m s-1", "eastward_sea_water_velocity", "eastward_sea_ice_velocity"
    ),
    "v": FieldNames(
        "northward {}", "m s-1", "northward_sea_water_velocity", "northward_sea_ice_velocity"
    ),
    "vorticity": FieldNames("vorticity of the {}", "s-1", "ocean_relative_vorticity", in_ice=None),
    "divergence": FieldNames(
        "divergence of the {}", "s-1", in_water=None, in_ice="divergence_of_sea_ice_velocity"
    ),
}
FIELDS = [name + suffix for name in MEANS for suffix in ("", "_std")]
VELOCITY = ["u", "v", "u_std", "v_std"]
LAND_MASK = "land_binary_mask"
LAND_MASK_ATTRIBUTES = {
    "standard_name": LAND_MASK,
    "long_name": "land, where the fields are missing",
    "units": "1",
    "flag_values": np.arange(2, dtype=np.int8),
    "flag_meanings": "water land",
}
AXES = {
    "time": {"standard_name": "time", "axis": "T"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"standard_name": "projection_x_coordinate", "units": "m", "axis": "X"},
    "y": {"standard_name": "projection_y_coordinate", "units": "m", "axis": "Y"},
}
# The long name and the units of each of a map's variables that is not a field.
STATISTICS = {
    "slip_std": ("standard deviation of a drifter's measured velocity about the current", "m s-1"),
    "slip_lasting_std": ("the part of slip_std that lasts for slip_memory", "m s-1"),
    "slip_memory": ("time for a drifter's slip to decorrelate", "s"),
    "slip_noise_std": ("the part of slip_std that is new at each step", "m s-1"),
    "fix_std": ("fitted error of one coordinate of a fix, beyond any that the tracks state", "m"),
    "prior_std": ("standard deviation of the current where nothing is known", "m s-1"),
    "widening": (
        "factor on the variances, so that intervals hold for drifters that are left out",
        "1",
    ),
    "speed_share": ("share of the current's variance that grows with its squared speed", "1"),
    "resolution": ("shortest wavelength that the map resolves", "m"),
    "wavenumber": ("angular wavenumber", "m-1"),
    "spectrum": ("kinetic energy per unit wavenumber, from mean plus variance", "m3 s-2"),
    "spectrum_of_mean": ("kinetic energy per unit wavenumber of the mean", "m3 s-2"),
    "spectrum_explained": (
        "share of the prior's variance that the data remove at a wavenumber",
        "1",
    ),
    "part_kind": ("kind of a part of the fitted flow", None),
    "part_length": ("length scale of this part, infinite if it is uniform", "m"),
    "part_std": ("standard deviation of this part's current", "m s-1"),
    "part_memory": ("time for this part to decorrelate", "s"),
    "part_onset": ("time for which the forcing of this part lasts", "s"),
    "forecast": ("whether this time is after the last observation", None),
    "part_divergent_share": ("share of this part's variance that is divergent", "1"),
    "part_elongation": ("how many times longer than wide this part's eddies are", "1"),
    "part_direction": (
        "direction of the eddies' length, anticlockwise from the map's horizontal axis",
        "degree",
    ),
    "part_frequency": ("angular frequency at which this part turns anticlockwise", "s-1"),
    "rotation_gain": (
        "floes' rotation over the vorticity under them, zero if it was not used",
        "1",
    ),
    "windage": ("speed of the wind drift over that of the wind", "1"),
    "windage_angle": ("angle of the wind drift to the right of the wind", "degree"),
    "wind_drift_std": ("the part of slip_std that is wind drift", "m s-1"),
    "wind_drift_scatter": (
        "standard deviation of the wind drift about its mean at one time",
        "m s-1",
    ),
    "x_wind_drift": (
        "wind drift along the map's horizontal axis, averaged over the drifters",
        "m s-1",
    ),
    "y_wind_drift": (
        "wind drift along the map's vertical axis, averaged over the drifters",
        "m s-1",
    ),
    "background_gain": ("factor on the background current", "1"),
    "background_gain_std": ("standard error of background_gain", "1"),
    "background_error": ("root-mean-square vector error of the background alone", "m s-1"),
    "background_correlation": ("correlation of the background with the measurements", "1"),
    "measured_speed": ("root-mean-square speed of the measurements under the background", "m s-1"),
    "instrument": ("instrument other than drifters", ""),
    "instrument_error": ("standard deviation of the error in one of its velocities", "m s-1"),
    "wind_driven_share": ("speed of the wind-driven current over that of the wind", "1"),
    "wind_driven_share_std": ("standard error of wind_driven_share", "1"),
    "wind_driven_angle": ("angle of the wind-driven current to the right of the wind", "degree"),
    "drifter_type": ("type of drifter", ""),
    "type_wind_drift": ("speed of this type's whole drift with the wind over the wind's", "1"),
    "type_wind_drift_std": ("standard error of type_wind_drift", "1"),
    "type_wind_drift_angle": ("angle of that drift to the right of the wind", "degree"),
    "type_windage": ("this type's downwind speed through the water over the wind's", "1"),
    "type_windage_std": ("standard error of type_windage", "1"),
}
PART_KINDS = {
    "flag_values": np.arange(4, dtype=np.int8),
    "flag_meanings": "passing_eddies lasting_eddies inertial tidal",
}


def provenance(kind: Format) -> dict[str, object]:
    """Return the attributes that every CF file from torchlda has."""
    return {
        "Conventions": "CF-1.8",
        "source": f"torchlda {__version__}",
        "history": "made by torchlda from drifter tracks",
        kind.key: np.int32(kind.version),
    }


def field_attributes(name: str, maps: str) -> dict[str, str]:
    """Return the CF attributes of a field. The map is of `"ocean current"` or of `"ice drift"`."""
    names = MEANS[name.removesuffix("_std")]
    is_std = name.endswith("_std")
    long_name = names.long_name.format(maps)
    standard_name = names.in_ice if maps == "ice drift" else names.in_water

    attributes = {
        "long_name": f"standard deviation of the {long_name}" if is_std else long_name,
        "units": names.units,
    }
    if standard_name:
        attributes["standard_name"] = f"{standard_name} standard_error" if is_std else standard_name
    if not is_std:
        attributes["ancillary_variables"] = f"{name}_std"
    return attributes


FLAGS = {
    "part_kind": PART_KINDS,
    "forecast": {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "analysis forecast"},
}


def with_long_names(statistics: xr.Dataset) -> xr.Dataset:
    """Give a map's statistics their long names and units, and return them."""
    for name in statistics.variables:
        long_name, units = STATISTICS[str(name)]
        meaning = FLAGS[str(name)] if units is None else {"units": units} if units else {}
        statistics[name].attrs = {"long_name": long_name, **meaning}
    return statistics


def encoding_of(dataset: xr.Dataset, compressed: bool = False) -> dict[str, dict[str, object]]:
    """Return how to write a dataset: with no fill value, and any time in seconds since its day."""
    encoding: dict[str, dict[str, object]] = {
        str(name): {"_FillValue": None} for name in dataset.variables
    }
    if compressed:
        for settings in encoding.values():
            settings["zlib"] = True
    if "time" in encoding:
        first = pd.Timestamp(dataset.time.values[0])
        units = f"seconds since {first:%Y-%m-%d}"
        encoding["time"] |= {"units": units, "dtype": "float64", "calendar": "standard"}
    return encoding


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the `RuntimeError` with which NetCDF reports a full disk into a clear error."""
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise InputError(f"Cannot write {path} ({error}). Is the disk full?") from None
