"""Tracks in, a current map out."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from os import PathLike
from pathlib import Path

import numpy as np
import torch
import xarray as xr

from torchlda.analysis.assimilation import assimilate
from torchlda.analysis.environment import Environment
from torchlda.analysis.gridding.grid import require_affordable_grid
from torchlda.analysis.gridding.maps import make_map
from torchlda.analysis.methods.choice import FilterChoice, ModelChoice
from torchlda.analysis.settings import MapSettings
from torchlda.analysis.survey import Source
from torchlda.analysis.surveying import survey_of
from torchlda.core.errors import InputError
from torchlda.core.files import check_output
from torchlda.core.suffixes import NETCDF, check_suffix
from torchlda.core.workers import Workers
from torchlda.data.readings import Readings
from torchlda.data.selection import Period, Region, as_sources
from torchlda.data.tracks import Tracks
from torchlda.flows.ocean.sampled_files import GridSources
from torchlda.io.coasts.choice import Coast
from torchlda.priors.map_prior import MapPrior


def map_currents(
    tracks: Tracks | Readings | Sequence[Tracks | Readings],
    *,
    out: str | PathLike[str] | None = None,
    region: Region | None = None,
    period: Period | None = None,
    resolution: float | None = None,
    step: float | None = None,
    wind: bool | GridSources = True,
    rotation: bool = True,
    device: str | torch.device = "cpu",
    progress: bool = False,
    prior: MapPrior | str | PathLike[str] | None = None,
    settings: MapSettings | None = None,
    model: ModelChoice = None,
    filter: FilterChoice = None,
    coast: Coast | None = None,
    background: GridSources | None = None,
    variables: Mapping[str, Sequence[str]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> xr.Dataset:
    """Estimate the current that carried `tracks`, with its uncertainty, on a grid.

    It is `assimilate(tracks, ...).to_dataset(out)`.

    Args:
        tracks: From `read_tracks`, or the list from `read_observations`.
        out: Write the map to this file as it is made, and return it opened. A large map needs this.
        region: Use only the fixes within (west, east, south, north), in degrees. For tracks on a
            plain x and y, those are metres.
        period: Use only the fixes within (start, end), in UTC. Either may be None.
        resolution: The shortest wavelength to resolve, in km. By default it follows the size of
            the eddies.
        step: The time step in hours. By default, the drifters' usual interval.
        wind: Whether to fit the drift that the tracks' wind causes, and take that out. Or a
            gridded wind to fit it to, as for `assimilate`.
        rotation: Whether to take floes' rotation as evidence of the vorticity.
        device: Where to compute, such as `"cuda"`.
        progress: Whether to show progress on standard error.
        prior: The statistics to use, or a file that holds them. By default they are fitted.
        settings: Any other settings. A `resolution`, `step`, `wind` or `rotation` that is given
            replaces the one in these.
        model: A flow model to filter with, as for `assimilate`.
        filter: The filter, as for `assimilate`.
        coast: Another shoreline than the built-in one, or `"none"`, as for `assimilate`.
        background: A model's or altimetry's current, as for `assimilate`.
        variables: The names of the components in a grid, as for `assimilate`.
        workers: Share the kriging among so many local processes. The map stays the same.
        scheduler: The address of a Dask scheduler, whose workers share it instead.

    Returns:
        A dataset with `u` and `v` in m/s, `vorticity` and `divergence` per second, and each one's
        `_std`. They are on `(time, lat, lon)`, or on `(time, y, x)` near a pole. Its `title` says
        whether it shows the ocean's current or the drift of ice. On land the fields are missing,
        and `land_binary_mask` is 1.

    Raises:
        InputError: If the tracks are too few, or an argument cannot be used.

    Examples:
        This drifter goes east at 0.31 m/s.

        >>> import numpy as np, pandas as pd, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> currents = lda.map_currents(lda.read_tracks(eastward))
        >>> round(float(currents.u.interp(time=time[6], lon=0.06, lat=0.5)), 2)
        0.31
    """
    sources = as_sources(tracks, "map_currents")
    wind_grid = None if isinstance(wind, bool | int | np.bool_ | None) else wind
    if out is not None:
        grids = Environment(coast, background, wind_grid).files()
        check_output(Path(out), [*grids, *(file for each in sources for file in each.files)])
        check_suffix(Path(out), "NetCDF", NETCDF)
    chosen = {
        "resolution": resolution,
        "step": step,
        "wind": wind_grid is not None or bool(wind),
        "rotation": rotation,
    }
    changes: dict = {
        name: value for name, value in chosen.items() if value != getattr(MapSettings(), name)
    }
    if isinstance(settings, MapSettings | None):
        asked = (settings or MapSettings()).changed(**changes)
        _require_affordable(sources, asked, region, period, in_memory=out is None)
    if wind_grid is not None:
        changes["wind"] = wind_grid
    # The workers are opened first, so that a wrong address shows before the long fit.
    is_shared = workers is not None or scheduler is not None
    with Workers(workers, scheduler) if is_shared else nullcontext() as shared:
        analysis = assimilate(
            sources,
            coast=coast,
            background=background,
            variables=variables,
            model=model,
            filter=filter,
            prior=prior,
            settings=settings,
            region=region,
            period=period,
            device=device,
            progress=progress,
            **changes,
        )
        return make_map(analysis, None if out is None else Path(out), progress, shared)


def _require_affordable(
    sources: Sequence[Source],
    settings: MapSettings,
    region: Region | None,
    period: Period | None,
    in_memory: bool,
) -> None:
    """Refuse, before the long fit, a resolution or a step that makes the map too large."""
    if settings.resolution is None and settings.step is None:
        return
    # `assimilate` makes the survey again, and then reports whatever is wrong with it.
    try:
        with warnings.catch_warnings(action="ignore"):
            survey = survey_of(sources, settings, region, period, fewest=1)
    except InputError:
        return
    require_affordable_grid(survey, settings.resolution, in_memory)
