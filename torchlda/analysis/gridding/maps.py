"""The map of an analysis: its fields at each time, and all that describes them."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
import xarray as xr

from torchlda.analysis.gridding.announcement import announcement
from torchlda.analysis.gridding.grid import METRES_PER_KM, POINTS_PER_WAVE, choose_grid
from torchlda.analysis.gridding.summary import summarise
from torchlda.analysis.gridding.variance import variances_on_grid
from torchlda.analysis.gridding.work import MapWork
from torchlda.analysis.storage import contents, origin_attributes
from torchlda.analysis.survey import Survey
from torchlda.core.files import check_output
from torchlda.core.progress import progress_bar
from torchlda.core.suffixes import NETCDF, check_suffix
from torchlda.core.workers import Workers
from torchlda.data.points import Probes
from torchlda.geo.compass import compass_matrix
from torchlda.geo.grid import Grid
from torchlda.geo.plane import Flat
from torchlda.kriging.neighbours import Yardstick
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.stored.conventions import with_long_names
from torchlda.stored.lookup import GAP, land_mask
from torchlda.stored.maps import Slices, collect_map, describe, open_map, with_land_mask, write_map

if TYPE_CHECKING:
    from torchlda.analysis.analysis import Analysis

# By whether the tracks are of ice, and whether the wind drift is taken out.
TITLES = {
    (False, False): "Current that carried the drifters, wind drift included",
    (False, True): "Ocean current, with the drifters' wind drift taken out",
    (True, False): "Drift of sea ice",
    (True, True): "Ocean current under sea ice, with the ice's wind drift taken out",
}


def make_map(
    analysis: "Analysis", out: Path | None, progress: bool, workers: Workers | None = None
) -> xr.Dataset:
    """Return the map in memory, or write it to `out` a time at a time and return it opened."""
    if out is not None:
        check_output(out, analysis.survey.files)
        check_suffix(out, "NetCDF", NETCDF)
    with whole_map(analysis, progress, workers) as (skeleton, slices):
        if out is None:
            return collect_map(skeleton, slices)
        write_map(out, skeleton, slices)
    return open_map(out)


@contextmanager
def whole_map(
    analysis: "Analysis", progress: bool, workers: Workers | None = None
) -> Iterator[tuple[xr.Dataset, Slices]]:
    """Yield the map's skeleton, and its slices, which are computed as the block reads them."""
    grid = choose_grid(analysis.survey, analysis.prior.current, analysis.settings)
    if progress:
        print(announcement(analysis, grid), file=sys.stderr)
    skeleton = skeleton_of(analysis, grid)
    times = analysis.survey.times
    with torch.no_grad(), progress_bar("solving and mapping", progress) as advance:
        yield skeleton, masked_slices(analysis, grid, times, land_mask(skeleton), advance, workers)


def skeleton_of(analysis: "Analysis", grid: Grid, like: xr.Dataset | None = None) -> xr.Dataset:
    """Return all of the map but its fields. An earlier map that it is `like` lends its spectrum."""
    survey = analysis.survey
    plane = analysis.frame.plane
    title = TITLES[survey.ice, survey.observations.wind is not None]
    attributes = {
        "title": title if survey.drifters else "Ocean current",
        "maps": survey.maps,
        "time_step_seconds": survey.step,
        **origin_attributes(survey, analysis.settings),
    }
    if isinstance(plane, Flat):
        attributes["origin"] = np.array(plane.centre)
    axes = {
        "time": analysis.frame.date_of(survey.times),
        **plane.coordinates(grid.x.numpy(), grid.y.numpy()),
    }
    resolution = POINTS_PER_WAVE * float(grid.x[1] - grid.x[0])
    if analysis.settings.resolution is not None:
        resolution = max(resolution, METRES_PER_KM * analysis.settings.resolution)
    statistics = with_long_names(summarise(analysis, like).assign(resolution=resolution))
    skeleton = describe(xr.Dataset(coords=axes, attrs=attributes), plane.crs).assign(statistics)
    skeleton = with_land_mask(skeleton, *_land_on(grid, survey))
    # A prior of a user's own class cannot be stored.
    if not isinstance(analysis.prior.current, MultiscaleKernel):
        return skeleton
    stored = contents(survey, analysis.prior, analysis.settings, analysis.method)
    return skeleton.assign(stored).assign_attrs(stored.attrs)


def _land_on(grid: Grid, survey: Survey) -> tuple[np.ndarray, str]:
    """Return which points of the grid are land, `[ny, nx]`, and the source of that coast."""
    if survey.land is None:
        return np.zeros((len(grid.y), len(grid.x)), bool), "none"
    observed = survey.observations.probes.position.numpy()
    return survey.land.mask(grid.x.numpy(), grid.y.numpy(), observed), survey.land.source


def masked_slices(
    analysis: "Analysis",
    grid: Grid,
    times: torch.Tensor,
    is_land: np.ndarray,
    advance: Callable[[float], object],
    workers: Workers | None = None,
) -> Slices:
    """Yield the fields at some of the map's `times`, with NaN on land."""
    for fields in fields_at_each_time(analysis, grid, times, advance, workers):
        yield {name: np.where(is_land, np.nan, values) for name, values in fields.items()}


def variances_at_each_time(
    work: MapWork, grid: Grid, times: torch.Tensor
) -> Iterator[torch.Tensor]:
    """Yield the result of `variances_on_grid` for each stretch of the map between two silences.

    A silence is a gap in the map's times. Each stretch gets its share of the budget of points.
    """
    analysis = work.analysis
    survey = analysis.survey
    settings = analysis.settings
    observed = survey.observations.probes
    yardstick = Yardstick(analysis.prior.current, observed)
    budget = settings.variance_budget(len(observed))
    silences = (times.diff() > GAP * survey.step).nonzero()[:, 0]
    for stretch in times.tensor_split(silences + 1):
        own_budget = int(budget * len(stretch) / len(survey.times))

        def covariance_at(probes: Probes, share: float, count: int = len(stretch)) -> torch.Tensor:
            return work.covariance_at(probes, share * count / len(times))

        yield from variances_on_grid(covariance_at, observed, yardstick, grid, stretch, own_budget)


def fields_at_each_time(
    analysis: "Analysis",
    grid: Grid,
    times: torch.Tensor,
    advance: Callable[[float], object],
    workers: Workers | None = None,
) -> Iterator[dict[str, np.ndarray]]:
    """Yield the map's fields at each time, turned from the plane's axes to east and north."""
    # At each grid point, this matrix takes `u`, `v`, the divergence and the vorticity from the
    # plane to the Earth. Its shape is `[4, 4, ny, nx]`.
    matrix = compass_matrix(analysis.frame, grid.points).float().permute(1, 2, 0)
    matrix = matrix.unflatten(-1, (len(grid.y), -1)).contiguous()
    cos = matrix[0, 0]  # of the angle from the plane's `x` to east
    sin = matrix[0, 1]
    stretch = matrix[2, 2]  # the factor by which the projection stretches lengths
    work = MapWork(analysis, advance, workers)
    all_variances = variances_at_each_time(work, grid, times)
    for variances, mean in zip(all_variances, analysis.mean_on_grid(grid, times), strict=True):
        u, v, divergence, vorticity = (matrix * mean.cpu().float()).sum(1)
        xx, yy, of_divergence, of_vorticity, xy = variances
        # This is the variance of `cos × u + sin × v` on the plane. Turning keeps the sum
        # `xx + yy`, so the northward variance is the rest of it.
        eastward = xx * cos**2 + yy * sin**2 + xy * (2 * cos * sin)
        fields = {
            "u": u,
            "v": v,
            "divergence": divergence,
            "vorticity": vorticity,
            "u_std": eastward.clamp(min=0).sqrt(),
            "v_std": (xx + yy - eastward).clamp(min=0).sqrt(),
            "divergence_std": of_divergence.sqrt() * stretch,
            "vorticity_std": of_vorticity.sqrt() * stretch,
        }
        yield {name: values.numpy() for name, values in fields.items()}
        work.finish_times(1 / len(times))
