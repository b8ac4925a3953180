"""The vorticity, the divergence, the strain and the Okubo-Weiss parameter, with their errors."""

import math

import xarray as xr
from torch import Tensor

from torchlda.data.selection import Region
from torchlda.geo.plane import Flat
from torchlda.products.diagnostics import results
from torchlda.products.diagnostics.gradients import GradientFit, Gradients
from torchlda.products.diagnostics.samples import CurrentSamples, Sampled
from torchlda.products.diagnostics.times import notes_on_times

NEAREST_TO_EQUATOR = 5e-6  # per second. This is the Coriolis parameter at 2°.


def kinematics(
    samples: CurrentSamples, times: Tensor, region: Region | None, scale: float | None
) -> xr.Dataset:
    """Return the vorticity, the divergence, the strain and the Okubo-Weiss parameter."""
    fit = GradientFit(samples, region, scale)
    coriolis = samples.frame.coriolis(fit.grid.points).view_as(fit.is_fitted).float()
    is_rotating = coriolis.abs() > NEAREST_TO_EQUATOR
    notes = [*fit.notes, *notes_on_times(samples, times)]
    if not (isinstance(samples.frame.plane, Flat) or is_rotating.all()):
        notes.append("Within 2° of the equator, f is too small to serve as a unit.")
    unit = coriolis.where(is_rotating, math.nan) if is_rotating.any() else None
    each_time = [_at_one_time(each, unit, results.grid_dims(samples)) for each in fit.at(times)]
    result = xr.concat(each_time, "time").assign_coords(results.time_coordinate(samples, times))
    result = results.on_map(result, samples, fit.grid)
    return results.labelled(result, samples, "kinematics", notes, {"scale_km": fit.scale})


def _at_one_time(
    gradients: Gradients, coriolis: Tensor | None, dims: tuple[str, str]
) -> xr.Dataset:
    """Return the quantities with their errors, and also in units of f if that is given."""
    found = []

    def add(name: str, members: Tensor, explained: Tensor, about: str, units: str) -> None:
        found.append(results.with_errors(name, members, explained, dims, about, units))

    for name in "vorticity", "divergence", "strain":
        values: Sampled = getattr(gradients, name)
        members = values.members.abs() if name == "strain" else values.members
        explained = values.explained()
        add(name, members, explained, name, "s-1")
        # The vorticity over f is positive for a cyclone. The other two keep their own signs.
        if coriolis is not None and name == "vorticity":
            add("vorticity_over_f", members / coriolis, explained, "vorticity over f", "1")
        elif coriolis is not None:
            add(f"{name}_over_f", members / coriolis.abs(), explained, f"{name} over |f|", "1")
    add("okubo_weiss", gradients.okubo_weiss, gradients.explained, "Okubo-Weiss parameter", "s-2")
    return xr.merge(found)
