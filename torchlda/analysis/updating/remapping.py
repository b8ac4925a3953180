"""Bringing the map in a state up to date with its analysis."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import xarray as xr

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.gridding.maps import masked_slices, skeleton_of, whole_map
from torchlda.analysis.updating.deliveries import sources_of
from torchlda.analysis.updating.latest import LatestAnalysis, grid_of
from torchlda.analysis.updating.update import first_change, surveyed_again
from torchlda.geo.plane import Polar
from torchlda.kriging.posterior import Kriging
from torchlda.stored.conventions import AXES, LAND_MASK
from torchlda.stored.lookup import land_mask
from torchlda.stored.maps import continue_fields, write_fields
from torchlda.stored.states import PROVISIONAL

SHORT_RECORD = 5000  # observations, whose whole map takes only a few times as long as an update
# The whole map is made again once the record has grown by this share. Over a long run, that rule
# costs the same for each new fix.
MOST_GROWTH = 0.25
MOST_RECENT_SHARE = 0.5  # If an update needs more of the observations than this, it saves little.
NEIGHBOURS = "variance_neighbours"  # the attribute that says how many gave each variance
SAME_TIME = np.timedelta64(1, "ms")


def map_whole(analysis: Analysis, fields: Path, progress: bool) -> xr.Dataset:
    """Write the fields of the map that `to_dataset` makes, and return the rest of it."""
    with whole_map(analysis, progress) as (skeleton, slices):
        write_fields(fields, skeleton, slices)
    posterior = analysis.posterior
    neighbours = analysis.settings.least_neighbours
    if isinstance(posterior, Kriging):
        neighbours = posterior.neighbours
    return skeleton.assign_attrs({PROVISIONAL: np.int32(0), NEIGHBOURS: np.int32(neighbours)})


def map_latest(
    analysis: Analysis, earlier: Analysis, old_skeleton: xr.Dataset, old_fields: Path, fields: Path
) -> xr.Dataset | None:
    """Write the fields of the `earlier` map with its latest times made again, and return the rest.

    If the whole map should be made instead, nothing is written, and the result is None.
    """
    count = len(analysis.observations)
    added = max(1, abs(count - len(earlier.observations)))  # A correction counts too.
    provisional = int(old_skeleton.attrs[PROVISIONAL]) + added
    is_due = count <= SHORT_RECORD or provisional > MOST_GROWTH * (count - provisional)
    if is_due or not _is_same_model(analysis, earlier):
        return None
    plane = earlier.frame.plane
    if isinstance(plane, Polar):  # Another polar plane is turned against the old grid.
        survey = analysis.survey
        assert survey.environment is not None
        on_old_plane = surveyed_again(analysis, sources_of(survey), survey.environment, plane)
        analysis = replace(analysis, survey=on_old_plane)

    survey = analysis.survey
    old_end = earlier.frame.date_of(earlier.observations.probes.time.max())
    ends = float(analysis.frame.time_of(old_end)), float(analysis.observations.probes.time.max())
    neighbours = old_skeleton.attrs[NEIGHBOURS]
    changed_from = min(first_change(earlier.survey, survey), *ends)
    latest = LatestAnalysis.of(analysis, changed_from, int(neighbours))
    kept = len(survey.times) - len(latest.times)
    grid = grid_of(old_skeleton, analysis.frame.plane)
    places = torch.cat(
        [x for x in (survey.observations.probes.position, survey.fixes) if x is not None]
    )
    low, high = grid.points[[0, -1]]
    is_on_grid = bool(((places >= low) & (places <= high)).all() and (grid.x.diff() > 0).all())
    saves_work = latest.is_recent.double().mean() <= MOST_RECENT_SHARE
    if not (is_on_grid and saves_work and _continues(analysis, old_skeleton, kept)):
        return None

    skeleton = skeleton_of(analysis, grid, like=old_skeleton)
    # The mask is for all times, so it stays. But a drifter that has since gone there gets a value.
    is_land = land_mask(skeleton) & land_mask(old_skeleton)
    with torch.no_grad():
        slices = masked_slices(latest, grid, latest.times, is_land, lambda _: None)
        continue_fields(fields, old_fields, kept, slices)
    unchanged = [LAND_MASK, *(AXES.keys() & skeleton.variables.keys() - {"time"})]
    for name in unchanged:  # to the last digit
        skeleton[name] = skeleton[name].variable.copy(data=old_skeleton[name].values)
    return skeleton.assign_attrs({PROVISIONAL: np.int32(provisional), NEIGHBOURS: neighbours})


def _is_same_model(analysis: Analysis, earlier: Analysis) -> bool:
    """Return whether both are kriged, with one prior, and map the same thing."""
    old, new = earlier.survey, analysis.survey
    return (
        analysis.settings.method == "kriging"
        and analysis.prior is earlier.prior
        and type(new.domain.frame.plane) is type(old.domain.frame.plane)
        and (new.observations.wind is None) == (old.observations.wind is None)
        and new.step == old.step
    )


def _continues(analysis: Analysis, old_skeleton: xr.Dataset, kept: int) -> bool:
    """Return whether the analysis has the first `kept` times of an earlier map, and no fewer."""
    dates = analysis.frame.date_of(analysis.survey.times)
    old_dates = old_skeleton.time.values
    if not kept <= len(old_dates) <= len(dates):
        return False
    return bool((abs(dates[:kept] - old_dates[:kept]) < SAME_TIME).all())
