"""Observations of any area and period in, a Zarr store out."""

import errno
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import torch
import xarray as xr

from torchlda.analysis.arguments import given_prior, settings_and_wind
from torchlda.analysis.environment import Environment
from torchlda.analysis.methods.choice import FILTER_SETTINGS
from torchlda.analysis.settings import MapSettings
from torchlda.core.devices import usable_device
from torchlda.core.errors import InputError
from torchlda.core.workers import Workers
from torchlda.core.workers.jobs import JobError
from torchlda.data.readings import Readings
from torchlda.data.selection import Period, Region, as_sources, select_sources
from torchlda.data.tracks import Tracks
from torchlda.flows.ocean.sampled_files import GridSources
from torchlda.globe.layout import layout_of
from torchlda.globe.skeleton import origin_of
from torchlda.globe.stages import Stages
from torchlda.io.coasts.choice import Coast
from torchlda.priors.map_prior import MapPrior
from torchlda.stored.priors import prior_as_text, prior_from_text
from torchlda.stored.stores import Workshop, check_store_output, is_made_from, open_store

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def map_ocean(
    observations: Tracks | Readings | Sequence[Tracks | Readings],
    out: str | PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    prior: MapPrior | str | PathLike[str] | None = None,
    settings: MapSettings | None = None,
    region: Region | None = None,
    period: Period | None = None,
    coast: Coast | None = None,
    background: GridSources | None = None,
    wind: bool | GridSources | None = None,
    variables: Mapping[str, Sequence[str]] | None = None,
    device: str | torch.device = "cpu",
    progress: bool = False,
    **changes: object,
) -> xr.Dataset:
    """Map the current of any area and period, up to the whole ocean, as a Zarr store.

    The map is made in pieces, so a worker's memory does not grow with it. The result does not
    depend on the workers. If a run is stopped, the same call goes on from its finished pieces.

    Args:
        observations: From `read_tracks`, or the list from `read_observations`.
        out: The store to write, whose name ends in `.zarr`. It appears only when it is whole.
        workers: How many local processes share the work. A script that has more than one must
            make this call under `if __name__ == "__main__":`.
        scheduler: The address of a Dask scheduler, whose workers share the work instead. They must
            see the folder of `out`, and any files that the arguments name.
        prior: The statistics of every tile, or a file that holds them. By default each tile's own
            are fitted.
        settings: By default, `MapSettings()`.
        region: Use only what is within (west, east, south, north), in degrees.
        period: Use only what is within (start, end), in UTC. Either may be None.
        coast: As for `assimilate`.
        background: As for `assimilate`.
        wind: As for `assimilate`.
        variables: As for `assimilate`.
        device: Where each worker computes, such as `"cuda"`.
        progress: Whether to show progress on standard error.
        **changes: Any of the settings, such as `step=24` or `resolution=100`.

    Returns:
        The store, opened. It has a map's fields on `(time, lat, lon)`, and the mean current
        `u_mean` and `v_mean`. It does not keep the analysis.

    Raises:
        InputError: If an argument cannot be used, if the scheduler does not answer, if the disk is
            full, or if an unfinished store of that name was begun with other arguments. A map that
            is over 5,000 km wide refuses other instruments, grids and a coast of your own.
        RuntimeError: If a piece fails, or loses its worker each time. The others are kept.

    Examples:
        This drifter goes east at 0.31 m/s.

        >>> import numpy as np, pandas as pd, tempfile, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     currents = lda.map_ocean(lda.read_tracks(eastward), f"{folder}/map.zarr")
        ...     round(float(currents.u.interp(time=time[6], lon=0.06, lat=0.5)), 1)
        0.3
    """
    sources = as_sources(observations, "map_ocean")
    if not isinstance(out, str | PathLike):
        raise InputError(f"`out` must be the name of a store, not {type(out).__name__}.")
    out = Path(out)
    check_store_output(out)
    settings, wind = settings_and_wind(settings, changes, wind)
    _require_kriging(settings)
    environment = Environment(
        _absolute(coast), _absolute(background), _absolute(wind), variables or {}
    )
    prior = given_prior(prior)
    if prior is not None:
        prior = prior_from_text(prior_as_text(prior))  # as the workers will get it
    # The workers of a cluster may have a device that this machine lacks.
    device = usable_device(device) if scheduler is None else torch.device(device)

    with Workers(workers, scheduler) as pool:
        layout = layout_of(
            select_sources(sources, region, period), settings, environment, not prior
        )
        origin = origin_of(layout, prior, environment)
        if is_made_from(out, origin):
            if progress:
                print(f"{out} is this very map, so it is not made again.", file=sys.stderr)
            return open_store(out)
        workshop = Workshop.of(out)
        with _saying_what_is_kept(workshop), workshop.entered(origin) as workshop:
            Stages(layout, prior, environment, device, workshop).run(pool, origin, progress)
            workshop.finish(out)
    return open_store(out)


def _require_kriging(settings: MapSettings) -> None:
    """Refuse the settings of a filter."""
    if settings.method != "kriging":
        raise InputError("A .zarr store is always kriged. For `method='filter'`, write a .nc file.")
    for name in FILTER_SETTINGS:
        if getattr(settings, name) is not None:
            raise InputError(f"`{name}` is for an ensemble filter, and a .zarr store is kriged.")


def _absolute(source: Any) -> Any:
    """Return a coast or a grid with any paths made absolute, for workers in other folders."""
    if isinstance(source, list | tuple):
        return [_absolute(each) for each in source]
    is_file = isinstance(source, str | PathLike) and str(source).lower() != "none"
    return Path(source).absolute() if is_file else source


@contextmanager
def _saying_what_is_kept(workshop: Workshop) -> Iterator[None]:
    """Add to the reason for a stop that the finished pieces are not lost."""

    def with_kept(reason: str) -> str:
        kept = f" What is finished is kept in {workshop.folder}, and the same command resumes."
        return f"{reason.rstrip('.')}.{kept * workshop.folder.exists()}"

    try:
        yield
    except KeyboardInterrupt:
        raise KeyboardInterrupt(with_kept("Interrupted")) from None
    except JobError as error:
        error.args = (with_kept(str(error)),)
        raise
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise InputError(with_kept(f"There is no room on the disk ({error.strerror})")) from None
