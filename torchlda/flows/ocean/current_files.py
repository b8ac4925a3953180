"""A model run or altimetry, as a flow on a plane."""

import warnings
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from torchlda.core.errors import InputError, InputWarning
from torchlda.flows.gridded import GriddedFlow
from torchlda.flows.ocean.wind import METRES_PER_SECOND
from torchlda.geo.frame import Frame
from torchlda.geo.plane import Flat, Plane
from torchlda.io.grids import Dates, Region, read_fields
from torchlda.io.parsing.times import parse_date

WIDEST = 8000e3  # metres: more does not fit one plane
MOST_POINTS = 2_000_000
LONG_GAP = 3.0  # usual intervals


def read_currents(
    files: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    variables: tuple[str, str] | None = None,
    region: Region | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
) -> GriddedFlow:
    """The currents in NetCDF `files`, or in a folder of them, in km and days, with day 0 at the first time.

    The grid may be regular or curved, in longitude and latitude or in x and y. It is projected on a plane and
    interpolated to an even grid as fine as its own. Land is where a value is missing, or always zero. Of several
    depths, that nearest to zero is read. The flow's `frame` keeps the projection and the first date, so
    `tracks.to_points(flow.frame)` lines real tracks up with it.

    Args:
        variables: The names of the eastward and the northward velocity, where they are not the usual ones.
        region: West, east, south and north, in degrees; or in km for a grid of x and y.
        start: Leave out what is before this date; `end` likewise.
    """
    paths = [Path(file) for file in ([files] if isinstance(files, str | PathLike) else files)]
    paths = [each for path in paths for each in (sorted(path.glob("[!.]*.[nN][cC]*")) if path.is_dir() else [path])]
    if not paths:
        raise InputError(f"There are no NetCDF files in {files}.")
    if not (region is None or len(region) == 4) or not (variables is None or len(variables) == 2):
        raise InputError("region must be west, east, south and north, and variables two names.")
    stamps = tuple((path.absolute(), path.exists() and path.stat().st_mtime_ns) for path in paths)
    options = variables and tuple(variables), region and tuple(region), (parse_date(start), parse_date(end))
    velocity, days, spacing, frame, notes = _prepared(tuple(paths), stamps, *options)
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    values = torch.view_as_real(torch.from_numpy(METRES_PER_SECOND * velocity))
    return GriddedFlow(values, torch.tensor(days), spacing / 1000, frame)


@lru_cache(maxsize=1)  # a sweep reads its files for each setting
def _prepared(
    paths: tuple[Path, ...], stamps: object, variables: tuple[str, str] | None, region: Region | None, dates: Dates
) -> tuple[np.ndarray, np.ndarray, float, Frame, list[str]]:
    """The velocity on an even grid, its days, its spacing, its frame, and what the user should know."""
    found = read_fields(paths, variables, region, dates)
    time, places, velocity, notes = found.time, found.places, found.velocity, found.notes
    if (blank := np.isnan(velocity).all(1)).any():
        if (~blank).sum() < 2:
            raise InputError("The currents have values at fewer than two times. Is the region all land?")
        notes.append(f"{blank.sum()} fields have no value, and are left out.")
        time, velocity = time[~blank], velocity[~blank]
    days = ((time - time[0]) / pd.Timedelta(days=1)).to_numpy()
    if (gaps := np.diff(days)).max() > LONG_GAP * np.median(gaps):
        notes.append(
            f"There are no currents for {gaps.max():g} days after {time[gaps.argmax()]}: they are interpolated."
        )
    if patchy := (np.isnan(velocity).any(0) & ~np.isnan(velocity).all(0)).sum():
        notes.append(f"{patchy} of {len(places)} places lack a current at some times, and are taken as land.")
    velocity = np.where((velocity == 0).all(0), np.nan, velocity)
    plane: Plane = Flat(0.0, 0.0)
    if not found.planar:
        once = np.sort(np.unique((places % 360).round(3) % 360, axis=0, return_index=True)[1])  # a grid may lap itself
        places, velocity = places[once], velocity[:, once]
        plane = Plane.around(*places.T)
        places, velocity = plane.project(*places.T), velocity * plane.east(places[:, 0])
    with threadpool_limits(1):  # threads make the solve for each triangle many times slower on a busy machine
        spacing, even = _regridded(places, velocity)
    x, y = places.min(0).tolist()
    frame = Frame(plane, time[0], length_unit=1e3, time_unit=86400.0, origin=(x, y))
    return even.astype(np.complex64), days, spacing, frame, notes


def _regridded(places: np.ndarray, velocity: np.ndarray) -> tuple[float, np.ndarray]:
    """The spacing of an even grid over `places`, and `velocity` on it, `[T, ny, nx]`."""
    if not np.isfinite(places).all() or np.ptp(places, axis=0).max() > WIDEST or len(places) > MOST_POINTS:
        raise InputError(f"The currents span over {WIDEST / 1000:g} km or {MOST_POINTS:,} points: choose a region.")
    tree = KDTree(places)
    near = tree.query(places, k=4)[0]
    spacing = float(np.median(near[:, 1][near[:, 1] > 0]))
    counts = (np.ptp(places, axis=0) / spacing + 1e-6).astype(int) + 1
    if counts.prod() > 4 * MOST_POINTS:
        raise InputError("The grid is too uneven to make an even one of: choose a region.")
    # Slightly inside the edges, which rounding would otherwise put outside the triangles.
    axes = [low + spacing * np.linspace(1e-5, n - 1 - 1e-5, n) for low, n in zip(places.min(0), counts, strict=True)]
    points = np.stack(np.meshgrid(*axes), -1)
    water = np.isfinite(velocity).all(0)
    *values, share = np.moveaxis(
        LinearNDInterpolator(places, np.vstack([np.where(water, velocity, 0), water]).T)(points), -1, 0
    )
    distance, nearest = tree.query(points)
    wet = water[nearest] & (distance <= near[nearest, 3]) & (share.real > 0)  # a curved grid leaves hollows
    return spacing, np.where(wet, np.stack(values) / np.where(wet, share, 1), np.nan)
