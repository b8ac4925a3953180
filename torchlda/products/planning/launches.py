"""The public function that plans launches."""

from os import PathLike
from pathlib import Path
from typing import Literal

import pandas as pd
import torch
import xarray as xr
from matplotlib.axes import Axes

from torchlda.analysis.analysis import Analysis, load_analysis
from torchlda.core.errors import InputError, as_count
from torchlda.core.progress import progress_bar
from torchlda.data.selection import Period, Time
from torchlda.data.tracks import Tracks
from torchlda.plots.plan import PlanScene, plot_plan
from torchlda.plots.saving import save_figure
from torchlda.products.diagnostics.places import Shape
from torchlda.products.planning.planner import LaunchPlan, make_plan
from torchlda.products.planning.setting import PlanSetting
from torchlda.stored.plans import check_plan_name, picture_beside, save_plan

MOST_DRIFTERS = 100
MOST_SAMPLES = 1000
SEEDS = 2**62  # PyTorch takes no seed of 64 bits or more


def plan_launches(
    currents: Analysis | xr.Dataset | str | PathLike[str],
    drifters: int,
    at: Time,
    *,
    region: Shape | None = None,
    section: Shape | None = None,
    period: Period | None = None,
    within: Shape | None = None,
    along: Shape | Tracks | None = None,
    samples: int = 16,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    picture: Literal["png", "pdf", "svg"] = "png",
    ax: Axes | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Choose where to launch the next drifters, so that the map's error falls the most.

    Each candidate site is followed through samples of the flow. So one whose drifter would strand,
    leave or join the others counts for little. The drifters, radars and moorings that report at the
    end of the record are taken to go on reporting.

    An area is a box (west, east, south, north) or a list of (lon, lat) vertices, and a line is such
    a list. Either may also be a Shapely geometry, or a file in GeoJSON, KML or GPX. For tracks on
    a plain x and y, the coordinates are metres.

    Args:
        currents: An analysis, a map, or the file of either.
        drifters: How many to launch, from 1 to 100.
        at: When, in UTC. It may be within the record or after it.
        region: The area in which the current matters. By default, all the map's water.
        section: A line across which the transport matters, in the place of a `region`.
        period: The (start, end) of the time that matters. Either may be None. By default it starts
            at the launch, and lasts for 48 of the map's time steps, or at most 60 days.
        within: The area to which launches are limited. By default, the water in and around the
            region or the section.
        along: A ship's track to which they are limited. It is a line, a table of waypoints, or
            tracks or their file.
        samples: The even number of sampled flows in which the sites are chosen.
        seed: The seed of those samples.
        out: Write the table to this CSV file, and its picture beside it.
        picture: The format of that picture.
        ax: Draw the picture in these Matplotlib axes.
        progress: Whether to show progress on standard error.

    Returns:
        A row for each site, the best first, with `lon` and `lat` (or `x` and `y`), `expected_gain`,
        `cumulative_gain`, `stranding_chance` and `time`. The gain is the share of the mean squared
        error that a site removes, once those above it are launched. That error is of the velocity
        over the region, or of the section's transport, through the period.

    Raises:
        InputError: If an argument cannot be used, or names a place on land or far from the map.
            Also if the launch is before the record, or the period ends before the launch.

    Examples:
        >>> import numpy as np, pandas as pd, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> analysis = lda.assimilate(lda.read_tracks(eastward))
        >>> ship = [(0.0, 0.4), (0.0, 0.6)]
        >>> sites = lda.plan_launches(analysis, 2, time[-1], along=ship, samples=2)
        >>> sites.lon.round(3).abs().tolist()
        [0.0, 0.0]
    """
    drifters = as_count("`drifters`", drifters)
    if drifters > MOST_DRIFTERS:
        raise InputError(f"A plan has at most {MOST_DRIFTERS} `drifters`, not {drifters}.")
    samples = as_count("`samples`", samples, least=2)
    if samples % 2 or samples > MOST_SAMPLES:
        raise InputError(f"`samples` must be even, and at most {MOST_SAMPLES}, not {samples}.")
    seed = as_count("`seed`", seed, least=0) % SEEDS
    if not isinstance(ax, Axes | None):
        raise InputError(f"`ax` must be Matplotlib axes, not {type(ax).__name__}.")
    if out is not None:
        given = currents, region, section, within, along
        inputs = [Path(each) for each in given if isinstance(each, str | PathLike)]
        check_plan_name(Path(out), picture, inputs)

    analysis = currents if isinstance(currents, Analysis) else load_analysis(currents)
    setting = PlanSetting.of(analysis, at, period, region, section, within, along)
    with torch.no_grad(), progress_bar("Planning", progress) as advance:
        plan = make_plan(analysis, setting, drifters, samples, seed, advance)
    if ax is not None:
        plot_plan(scene_of(plan), ax)
    if out is not None:
        save_figure(plot_plan(scene_of(plan)), picture_beside(Path(out), picture))
        save_plan(plan.table, Path(out))
    return plan.table


def scene_of(plan: LaunchPlan) -> PlanScene:
    """Return what the picture of a plan shows."""
    setting = plan.setting
    return PlanScene(
        plane=setting.survey.domain.frame.plane,
        table=plan.table,
        sites=plan.sites.numpy(),
        paths=plan.journeys.position.numpy(),
        candidates=plan.candidates.numpy(),
        lone_gains=plan.lone_gains.numpy(),
        fleet=plan.fleet.numpy(),
        target=setting.target,
        allowed=setting.allowed,
        land=setting.land,
    )
