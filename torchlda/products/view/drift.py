"""A drift on a page: its paths, and the regions in which the object probably is."""

import math
import warnings
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import shapely
import xarray as xr

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.files import reading
from torchlda.io.netcdf import is_netcdf
from torchlda.products.drift.answers.density import FEWEST_MEMBERS
from torchlda.products.drift.answers.members import AXES
from torchlda.products.drift.answers.summary import DriftAnswers
from torchlda.products.view.axes import PageAxes, milliseconds
from torchlda.products.view.packing import pack_flags, pack_floats
from torchlda.products.view.window import every
from torchlda.stored.answers.contents import CAUTION
from torchlda.stored.trajectories import PATHS, land_of, with_flags

MOST_TIMES = 100
MOST_PATHS = 500
MOST_REGIONS = 500  # over all starts and times. Each takes some milliseconds to compute.
OUTLINE_TOLERANCE = 0.002  # An outline is simplified by this share of its own width.


@dataclass(frozen=True, eq=False)
class ShownDrift:
    """A drift's `content` for the page, `notes` on it, and its `box` and `land` on the axes."""

    content: dict[str, object]
    notes: list[str]
    box: shapely.Geometry
    land: shapely.Geometry


def shown_drift(source: xr.Dataset | str | PathLike[str], axes: PageAxes) -> ShownDrift:
    """Return what a page shows of the paths from `drift`, or of their NetCDF file."""
    with reading(str(source) if isinstance(source, str | PathLike) else "the drift"):
        paths = _opened(source)
        axes.require_same_kind(is_on_earth="x" not in paths)
        _require_near(paths, axes)
    whole = paths.sizes["time"]
    paths = paths.isel(time=every(math.ceil(whole / MOST_TIMES), whole))
    drawn = paths.thin(trajectory=math.ceil(paths.sizes["trajectory"] / MOST_PATHS))
    places = axes.places(*(drawn[name].values for name in axes.names))
    origin = np.nanmin(places, (0, 1))  # Offsets from here keep their precision in 32 bits.
    regions, notes = _regions(paths, axes)
    content = {
        "times": milliseconds(paths.time.values).tolist(),
        "isBackward": bool(paths.hours.values.astype(float).min() < 0),
        "origin": origin.tolist(),
        "places": pack_floats(places - origin),
        "stranded": pack_flags(drawn.stranded.values),
        "strandedShare": paths.stranded.mean("trajectory").values.tolist(),
        "regions": regions,
    }
    count = paths.sizes["trajectory"]
    if drawn.sizes["trajectory"] < count:
        notes.append(f"Of the drift's {count} paths, {drawn.sizes['trajectory']} are drawn.")
    if paths.sizes["time"] < whole:
        notes.append(f"Of the drift's {whole} times, {paths.sizes['time']} are shown.")
    notes.append(f"A region of the drift holds the object with the chance stated. {CAUTION}")
    outlines = [np.reshape(ring, (-1, 2)) for region in regions for ring in region["rings"]]
    reached = np.concatenate([places.reshape(-1, 2), *outlines])
    box = shapely.box(*np.nanmin(reached, 0), *np.nanmax(reached, 0))
    return ShownDrift(content, notes, box, axes.area(land_of(paths)))


def _opened(source: object) -> xr.Dataset:
    """Return checked paths on `(trajectory, time)`, with time ascending."""
    if isinstance(source, str | PathLike):
        if not is_netcdf(Path(source)):
            raise InputError("it is not a NetCDF file. Write the drift to a name that ends in .nc.")
        source = xr.load_dataset(source, engine="netcdf4", decode_timedelta=False)
    if not isinstance(source, xr.Dataset):
        raise InputError(
            f"it must be the result of drift or its file, not {type(source).__name__}."
        )
    names = ["x", "y"] if "x" in source else ["lon", "lat"]
    is_whole = all(name in source for name in [*names, "start", "hours"])
    PATHS.check(source.attrs, is_whole and set(source[names[0]].dims) == set(AXES))
    if not np.isfinite(source[names[0]]).any():
        raise InputError("it has no positions.")
    return with_flags(source).sortby("time").transpose(*AXES)


def _require_near(paths: xr.Dataset, axes: PageAxes) -> None:
    """Refuse the drift of another sea. One of this map may well leave it, but not start far off."""
    is_known = np.isfinite(paths[axes.names[0]].values)
    hours = np.abs(paths.hours.broadcast_like(paths[axes.names[0]]).values.astype(float))
    earliest = np.where(is_known, hours, np.inf).argmin()
    start = axes.places(*(paths[name].values.flat[earliest] for name in axes.names))
    axes.require_near(start, "its start")


def _regions(paths: xr.Dataset, axes: PageAxes) -> tuple[list[dict], list[str]]:
    """Return the outline of each region, with its share and its time, or a note on their lack."""
    _, members = np.unique(paths.start, return_counts=True)
    if members.max() < FEWEST_MEMBERS:
        return [], [f"The drift has no regions, as those need {FEWEST_MEMBERS} paths from a start."]
    if len(members) * paths.sizes["time"] > MOST_REGIONS:
        return [], [f"The drift's regions are not drawn, as it has {len(members)} starts."]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # of a start that has too few paths
        table = DriftAnswers(paths).regions
    regions = []
    times = paths.time.to_index().get_indexer(table.time)
    for time, share, geometry in zip(times, table.share, table.geometry, strict=True):
        area = axes.area(geometry)
        if not area.is_empty:
            width = 2 * shapely.minimum_bounding_radius(area)
            rings = axes.rings(area.simplify(OUTLINE_TOLERANCE * width))
            regions.append({"time": int(time), "share": share, "rings": rings})
    return regions, []
