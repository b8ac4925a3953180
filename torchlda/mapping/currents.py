"""The main job: tracks in, a current map out."""

import math
from functools import partial

import numpy as np
import pandas as pd
import torch
import xarray as xr
from tqdm import tqdm

from torchlda.errors import InputError
from torchlda.inference.blocks import ITERATIONS, Velocities, fit_scales
from torchlda.inference.scales import Scales
from torchlda.io.maps import FIELDS, describe
from torchlda.io.tracks import Tracks
from torchlda.mapping.fields import WORK, map_fields
from torchlda.mapping.legs import Clock, legs_of, require_motion
from torchlda.mapping.plane import Plane
from torchlda.mapping.problem import pose
from torchlda.mapping.selection import Period, Region, select
from torchlda.mapping.spectrum import energy_spectrum
from torchlda.spectral.lattice import Grid
from torchlda.tensors.devices import usable_device

FEWEST_LEGS = 10
MOST_STEPS, MOST_VALUES = 100_000, 2.5e7
POINTS_PER_WAVE, FEWEST_POINTS = 10, 64
BORDER = 0.04  # of the longer side, around the fixes


def map_currents(
    tracks: Tracks,
    *,
    region: Region | None = None,
    period: Period | None = None,
    resolution: float | None = None,
    step: float | None = None,
    device: str | torch.device = "cpu",
    progress: bool = False,
) -> xr.Dataset:
    """Estimate the current that carried `tracks`, with its uncertainty.

    The result has `u`, `v`, `u_std` and `v_std` in m/s on `(time, lat, lon)`, or on `(time, y, x)` near a pole.

    Args:
        tracks: From `read_tracks`.
        region: Use only the fixes within (west, east, south, north), in degrees.
        period: Use only the fixes within (start, end), in UTC. Either may be None.
        resolution: The shortest wavelength to resolve, in km. By default, as fine as a fixed effort allows.
        step: The time step in hours. By default, the drifters' usual interval.
        device: Where to smooth, such as `"cuda"`.
        progress: Show progress on standard error.

    >>> import torchlda as lda
    >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
    >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})  # 0.31 m/s
    >>> currents = lda.map_currents(lda.read_tracks(eastward))
    >>> round(float(currents.u.interp(time=time[6], lon=0.06, lat=0.5)), 2)
    0.31
    """
    if not isinstance(tracks, Tracks):
        raise InputError(f"map_currents takes the result of read_tracks, not a {type(tracks).__name__}.")
    for name, value in ("resolution", resolution), ("step", step):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"The {name} must be positive, not {value}.")
    device, fixes = usable_device(device), select(tracks.fixes, region, period)
    clock = Clock.of(fixes, step and 3600 * step)
    legs, plane = legs_of(fixes, clock), Plane.around(fixes.lon.to_numpy(), fixes.lat.to_numpy())
    require_motion(legs, fixes, clock, FEWEST_LEGS)
    data, steps = _velocities(legs, plane), _steps(fixes, legs, clock)
    corner, extent = _box(fixes, plane, data)

    bar = partial(tqdm, disable=not progress, mininterval=1.0, bar_format="{l_bar}{bar}| {elapsed}<{remaining}")
    with bar(desc="fitting the flow's statistics", total=ITERATIONS) as fitting:
        scales = fit_scales(data, clock.dt, _ladder(extent, data.speed * clock.dt), fitting.update)
    problem = pose(data, steps, clock.dt, scales, extent, resolution and 1e3 * resolution)
    problem = problem.to(device, torch.float32)

    grid = _grid(corner, extent, problem.resolution, len(steps))
    x, y = grid.x.numpy(), grid.y.numpy()
    east = torch.tensor(plane.east(plane.locate(*np.meshgrid(x, y))[0]))
    with torch.no_grad(), bar(desc="filtering and smoothing", total=sum(WORK) * len(steps)) as smoothing:
        fields = map_fields(problem, grid, east, smoothing.update)
    dimensions = ("time", *plane.dimensions)
    components = zip(FIELDS, (*fields.mean.unbind(-1), *fields.std.unbind(-1)), strict=True)
    currents = xr.Dataset(
        {name: (dimensions, values.numpy()) for name, values in components},
        {"time": clock.middles(steps.numpy()), **plane.coordinates(x, y)},
    )
    currents = currents.assign(_statistics(scales) | {"resolution": problem.resolution})
    spectrum = energy_spectrum(problem.kalman.flow, fields.modes, scales)
    currents = currents.assign({name: ("wavenumber", values.numpy()) for name, values in spectrum.items()})
    return describe(currents.assign_attrs(time_step_seconds=clock.dt), plane.crs)


def _velocities(legs: pd.DataFrame, plane: Plane) -> Velocities:
    lon, lat = legs.lon.to_numpy(), legs.lat.to_numpy()
    velocity = torch.view_as_real(torch.tensor((legs.u + 1j * legs.v).to_numpy() * plane.east(lon)))
    step, drifter = torch.tensor(legs.step.to_numpy()), torch.tensor(pd.factorize(legs.id)[0])
    return Velocities(step, drifter, torch.tensor(plane.project(lon, lat)), velocity)


def _steps(fixes: pd.DataFrame, legs: pd.DataFrame, clock: Clock) -> torch.Tensor:
    """The steps on either side of each fix and each leg. Long silences are skipped."""
    before = np.floor(clock.steps(fixes.time).to_numpy() - 0.5).astype(int)
    steps = np.unique(np.concatenate([before, before + 1, *(legs.step + shift for shift in (-1, 0, 1))]))
    if len(steps) > MOST_STEPS:
        raise InputError(f"That is {len(steps)} time steps, and the limit is {MOST_STEPS}: choose a longer --step.")
    return torch.tensor(steps)


def _box(fixes: pd.DataFrame, plane: Plane, data: Velocities) -> tuple[torch.Tensor, torch.Tensor]:
    """The lower left corner and the sides of the mapped box."""
    places = torch.cat([torch.tensor(plane.project(fixes.lon.to_numpy(), fixes.lat.to_numpy())), data.position])
    if not places.abs().max() < 3e7:
        raise InputError("The tracks reach from near one pole to far across the equator: choose a --region.")
    low, high = places.aminmax(dim=0)
    border = BORDER * (high - low).max()
    return low - border, high - low + 2 * border


def _ladder(extent: torch.Tensor, stride: float) -> torch.Tensor:
    """Octaves from half the box down to about half the length of a leg, below which a velocity says nothing."""
    largest = float(extent.max()) / 2
    count = int(np.clip(round(math.log2(largest / stride)) + 2, 4, 10))
    return largest * 2.0 ** torch.arange(1 - count, 1, dtype=torch.float64)


def _grid(corner: torch.Tensor, extent: torch.Tensor, shortest: float, steps: int) -> Grid:
    spacing = min(shortest / POINTS_PER_WAVE, float(extent.max()) / FEWEST_POINTS)
    spacing = max(spacing, math.sqrt(float(extent.prod()) * steps / MOST_VALUES))
    sides = zip(corner.tolist(), extent.tolist(), strict=True)
    return Grid(*(torch.tensor(np.linspace(low, low + side, math.ceil(side / spacing) + 1)) for low, side in sides))


def _statistics(scales: Scales) -> dict[str, object]:
    return {
        "slip_std": float((scales.slip_variance + scales.noise_variance).sqrt()),
        "prior_std": float(scales.variance.sum().sqrt()),
        "scale": ("scale", scales.length.numpy()),
        "scale_std": ("scale", scales.variance[:-1].sqrt().numpy()),
        "scale_memory": ("scale", scales.memory[:-1].numpy()),
        "scale_divergent_share": ("scale", scales.divergent.numpy()),
    }
