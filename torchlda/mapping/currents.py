"""The main job: tracks in, a current map out."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from tqdm import tqdm

from torchlda.core.devices import usable_device
from torchlda.core.errors import InputError, InputWarning
from torchlda.core.files import check_output
from torchlda.data.selection import Period, Region, select
from torchlda.data.tracks import Tracks
from torchlda.geo.grid import Grid
from torchlda.inference.scales import Scales
from torchlda.inference.statistics import fit_statistics, wind_drift
from torchlda.mapping import summary
from torchlda.mapping.fields import solve
from torchlda.mapping.problem import pose
from torchlda.mapping.slices import Blender
from torchlda.mapping.survey import Survey
from torchlda.mapping.tiles import cut, tile_side
from torchlda.stored.maps import collect_map, open_map, write_map

WAVES_ACROSS = 12  # that a tile can resolve
POINTS_PER_TILE, POINTS_PER_LENGTH, FEWEST_POINTS = 45_000, 4, 64
MOST_POINTS, MOST_VALUES = 4e6, 5e10  # at one time, and of one field in all
FAINT = 0.01  # the share of the eddies' energy that may be too small for the grid


def map_currents(
    tracks: Tracks,
    *,
    out: str | PathLike[str] | None = None,
    region: Region | None = None,
    period: Period | None = None,
    resolution: float | None = None,
    step: float | None = None,
    wind: bool = True,
    rotation: bool = True,
    device: str | torch.device = "cpu",
    progress: bool = False,
) -> xr.Dataset:
    """Estimate the current that carried `tracks`, with its uncertainty.

    The result has `u`, `v`, `vorticity` and `divergence`, and each one's `_std`, on `(time, lat, lon)`, or on
    `(time, y, x)` near a pole. Its `title` says whether that is the ocean's current or the drift of ice.

    Args:
        tracks: From `read_tracks`.
        out: Write the map to this file as it is made, and return it opened. A large map needs this.
        region: Use only the fixes within (west, east, south, north), in degrees; or in metres, on a plain x and y.
        period: Use only the fixes within (start, end), in UTC. Either may be None.
        resolution: The filter takes no shorter wavelength, in km. By default it follows the size of the eddies.
        step: The time step in hours. By default, the drifters' usual interval.
        wind: If the tracks have the wind, fit the drift that it causes and take that out.
        rotation: If floes have their rotation, take it as evidence of the vorticity.
        device: Where to smooth, such as `"cuda"`.
        progress: Show progress on standard error.

    >>> import pandas as pd, torchlda as lda
    >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
    >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})  # 0.31 m/s
    >>> currents = lda.map_currents(lda.read_tracks(eastward))
    >>> round(float(currents.u.interp(time=time[6], lon=0.06, lat=0.5)), 2)
    0.31
    """
    if not isinstance(tracks, Tracks):
        raise InputError(f"map_currents takes the result of read_tracks, not {type(tracks).__name__}.")
    for name, value in ("resolution", resolution), ("step", step):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"The {name} must be positive, not {value}.")
    if out is not None:
        check_output(Path(out), tracks.files)
    tracks = select(tracks, region, period)
    device, survey = usable_device(device), Survey.of(tracks, step and 3600 * step, wind, rotation)

    bar = partial(tqdm, disable=not progress, mininterval=1.0, bar_format="{l_bar}{bar}| {elapsed}<{remaining}")
    with bar(desc="fitting the flow's statistics", total=1 + 1e-9) as fitting:  # a sum of shares may round up
        mapper = Mapper(survey, resolution and 1e3 * resolution, fitting.update)
    frame = summary.frame(survey, mapper.grid, tracks.ice)
    with torch.no_grad(), bar(desc="filtering and smoothing", total=mapper.work) as smoothing:
        parts = frame, mapper.slices(device, smoothing.update), mapper.findings.dataset
        if out is None:
            return collect_map(*parts)
        write_map(Path(out), *parts)
    return open_map(out)


class Mapper:
    """Fits a survey's statistics and plans its tiles, and then gives its map a time at a time."""

    def __init__(self, survey: Survey, shortest: float | None, progress: Callable[[float], object]) -> None:
        data, self.dt, self.shortest, self.plane = survey.data, survey.clock.dt, shortest or 0.0, survey.plane
        if shortest:  # what a resolution rules out is refused before any work
            cut(data, survey.steps, survey.box, WAVES_ACROSS * shortest)
        ladder = _ladder(float((survey.box[1] - survey.box[0]).max()), data.speed * self.dt)
        self.statistics = fit_statistics(data, self.dt, ladder, progress)
        self.scales, self.slip = self.statistics.scales, self.statistics.slip
        data = replace(data, velocity=data.velocity - wind_drift(self.slip, data.wind))
        usual = tile_side(self.scales)
        side = WAVES_ACROSS * shortest if shortest else usual
        self.periods = cut(data, survey.steps, survey.box, side, usual)
        self.grid = _grid(survey, self.scales, side)
        self.findings = summary.Findings(survey, self.statistics)
        self.work = sum(len(period.tiles) * (len(period.steps) + len(period.own)) for period in self.periods)

    def slices(self, device: torch.device, advance: Callable[[float], object]) -> Iterator[dict[str, np.ndarray]]:
        """The fields at each step. Only one period's solutions are held at once."""
        blend = Blender(self.grid, self.plane, self.statistics)
        for period in self.periods:
            solved = []
            for tile in period.tiles:
                statistics, extent = (self.dt, self.scales, self.slip), tile.box[1] - tile.box[0]
                problem = pose(tile.inside(period.data), period.steps, *statistics, extent, tile.effort, self.shortest)
                solved.append((tile, solve(problem.to(device, torch.float32), tile.box, advance)))
                self.findings.add(problem, solved[-1][1])
            for fields in blend(period.own.tolist(), solved):
                yield fields
                advance(len(solved))


def _ladder(extent: float, stride: float) -> torch.Tensor:
    """Octaves from half the box down to about half the length of a leg, below which a velocity says nothing."""
    largest = min(extent / 2, 256 * stride)
    count = int(np.clip(round(math.log2(largest / stride)) + 2, 4, 10))
    return largest * 2.0 ** torch.arange(1 - count, 1, dtype=torch.float64)


def _grid(survey: Survey, scales: Scales, side: float) -> Grid:
    """As fine as the smallest eddies that matter, if a tile's share of points allows."""
    extent, eddies = survey.box[1] - survey.box[0], scales.take(scales.eddies)
    length, order = eddies.length.sort()
    smallest = float(length[torch.searchsorted(eddies.variance[order].cumsum(0), FAINT * eddies.variance.sum())])
    area = float(extent.prod())
    spacing = min(smallest / POINTS_PER_LENGTH, float(extent.max()) / FEWEST_POINTS)
    wanted = max(spacing, math.sqrt(min(area, side**2) / POINTS_PER_TILE))
    # One track across the box would visit 15 or more of these cells.
    scattered = len(((survey.data.position - survey.box[0]) / extent.max() * 16).floor().unique(dim=0)) <= 8
    if (coarse := max(wanted, math.sqrt(area / MOST_POINTS))) > 2 * (spacing if scattered else wanted):
        message = (
            f"The tracks are so far apart that the grid has a spacing of {coarse / 1e3:.3g} km, which loses detail."
        )
        warnings.warn(f"{message} Map each `region` on its own.", InputWarning, stacklevel=4)
    if (values := area / coarse**2 * len(survey.steps)) > MOST_VALUES:
        raise InputError(
            f"The map would have {values:.2g} values of each field, and the limit is {MOST_VALUES:.2g}. "
            "Choose a `period`, a `region` or a longer `step`."
        )
    counts = [max(3, math.ceil(length / coarse) + 1) for length in extent.tolist()]
    return Grid(*map(torch.tensor, survey.plane.axes(survey.box.numpy(), counts)))
