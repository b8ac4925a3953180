"""Turning the samples of a quantity into a dataset with its error bars."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from torchlda.geo.grid import Grid
from torchlda.geo.plane import Flat
from torchlda.products.diagnostics.samples import CurrentSamples, Sampled
from torchlda.stored.coasts import OUTLINE, land_contents
from torchlda.stored.conventions import AXES, provenance
from torchlda.stored.diagnostics import DIAGNOSTIC
from torchlda.stored.maps import MAP, describe, with_land_mask

INTERVAL = 0.05, 0.95  # the quantiles that bound a 90 % interval


def with_errors(
    name: str,
    members: ArrayLike,
    explained: ArrayLike,
    dims: Sequence[str],
    long_name: str,
    units: str,
) -> xr.Dataset:
    """Return a quantity's mean, its standard deviation and its interval, from its samples.

    Args:
        name: The name of the mean. The others add `_std`, `_low`, `_high` and `_explained`.
        members: The quantity in each sample, `[S, ...]`. A NaN leaves that sample out.
        explained: How far the data decide it, from 0 to 1, `[...]`.
        dims: The names of the axes after the first.
        long_name: What the quantity is.
        units: Its units.
    """
    values = np.asarray(members)
    is_known = np.isfinite(values)
    count = is_known.sum(0)
    with np.errstate(invalid="ignore", divide="ignore"):  # no samples give NaN
        mean = values.sum(0, where=is_known) / count
        std = np.sqrt(np.square(values - mean).sum(0, where=is_known) / count)
    ordered = np.sort(values, 0)  # NaN comes last
    low, high = (_quantile(ordered, count, share) for share in INTERVAL)
    variables = {
        name: (mean, long_name, units),
        f"{name}_std": (std, f"standard deviation of the {long_name}", units),
        f"{name}_low": (low, f"lower end of the 90 % interval of the {long_name}", units),
        f"{name}_high": (high, f"upper end of the 90 % interval of the {long_name}", units),
        f"{name}_explained": (
            np.where(count > 0, explained, np.nan),
            f"share of the prior's variance that the data remove, for the {long_name}",
            "1",
        ),
    }
    result = xr.Dataset(
        {
            key: (dims, np.asarray(array, values.dtype), {"long_name": about, "units": unit})
            for key, (array, about, unit) in variables.items()
        }
    )
    result[name].attrs["ancillary_variables"] = " ".join(list(variables)[1:])
    return result


def of_linear(
    name: str, values: Sampled, dims: Sequence[str], long_name: str, units: str
) -> xr.Dataset:
    """Return the result of `with_errors` for a quantity that is linear in the current."""
    return with_errors(name, values.members, values.explained(), dims, long_name, units)


def _quantile(ordered: np.ndarray, count: np.ndarray, share: float) -> np.ndarray:
    """Return a quantile of the first `count` of some `ordered` samples.

    One more draw falls below the k-th of n with the chance k / (n + 1). By that rule, which is
    Weibull's, an interval from few samples is not too narrow. NumPy's is slow if there is a NaN.
    """
    last = np.maximum(count - 1, 0)
    rank = np.clip(share * (count + 1) - 1, 0, last)
    below, above = (
        np.take_along_axis(ordered, np.asarray(index, int)[None], 0)[0]
        for index in (np.floor(rank), np.ceil(rank))
    )
    return below + (rank % 1) * (above - below)


def grid_dims(samples: CurrentSamples) -> tuple[str, str]:
    """Return the names that the map gives to the rows and the columns of its grid."""
    coordinates = samples.frame.plane.coordinates(np.zeros(1), np.zeros(1))
    return ("y", "x") if "x" in coordinates else ("lat", "lon")


def place_names(samples: CurrentSamples) -> tuple[str, str]:
    """Return the names of the two coordinates of a place."""
    return ("x", "y") if isinstance(samples.frame.plane, Flat) else ("lon", "lat")


def locate(samples: CurrentSamples, position: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates of positions `[..., 2]`. As the map's do, they run past 180°."""
    x, y = samples.frame.locate(position)
    if grid_dims(samples) == ("y", "x"):
        return x, y
    west = samples.frame.plane.coordinates(*samples.domain.box.mT.numpy())["lon"]
    middle = np.mean(np.asarray(west))
    return x + 360 * np.round((middle - x) / 360), y


def place_coordinates(samples: CurrentSamples, position: Tensor, dim: str) -> dict[str, tuple]:
    """Return the coordinates of a dataset whose axis `dim` runs over positions `[N, 2]`."""
    named = zip(place_names(samples), locate(samples, position), strict=True)
    return {name: (dim, values, {"units": AXES[name]["units"]}) for name, values in named}


def time_coordinate(samples: CurrentSamples, times: Tensor) -> dict[str, tuple]:
    """Return the coordinate `time` of a dataset."""
    return {"time": ("time", samples.frame.date_of(times), dict(AXES["time"]))}


def on_map(result: xr.Dataset, samples: CurrentSamples, grid: Grid) -> xr.Dataset:
    """Return a result whose `grid_dims` are given a map's coordinates, projection and mask."""
    plane = samples.frame.plane
    coordinates = plane.coordinates(grid.x.numpy(), grid.y.numpy())
    result = describe(result.assign_coords(coordinates), plane.crs)
    del result.attrs[MAP.key]  # it is not a map of the current
    source = "none" if samples.land is None else samples.land.source
    return with_land_mask(result, ~samples.is_water(grid).numpy(), source)


def labelled(
    result: xr.Dataset,
    samples: CurrentSamples,
    diagnostic: str,
    notes: Sequence[str] = (),
    attributes: Mapping[str, object] | None = None,
) -> xr.Dataset:
    """Return a result with its name, its `notes` to the reader, and what a figure needs."""
    if samples.land is not None:
        result = result.assign({OUTLINE: land_contents(samples.land)[OUTLINE]})
    layout = {"frame": samples.frame.to_dict(), "box": samples.domain.box.tolist()}
    if isinstance(samples.frame.plane, Flat):
        result = result.assign_attrs(origin=np.array(samples.frame.plane.centre))
    return result.assign_attrs(
        provenance(DIAGNOSTIC),
        diagnostic=diagnostic,
        maps=samples.maps,
        samples=np.int32(samples.count),
        notes="\n".join(notes),
        survey=json.dumps(layout),
        **(attributes or {}),
    )
