"""The mean and the eddy kinetic energy over a period.

With `ū` a sample's mean velocity over the period, the mean kinetic energy is `|ū|² / 2`. The eddy
kinetic energy is the mean of `|u - ū|² / 2`, so it includes the tides.

The posterior mean is cheap, and is used at every time. The samples' errors are costly, so a long
period takes them at only some of its times. Fewer times average less of an error away. That widens
the intervals, and moves about 1 / `MOST_TIMES` of the errors' energy from the eddies to the mean.
"""

import math

import torch
import xarray as xr
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.data.selection import Region
from torchlda.geo.grid import Grid
from torchlda.products.diagnostics import places, results
from torchlda.products.diagnostics.samples import CurrentSamples, Sampled
from torchlda.products.diagnostics.times import GOLDEN_SECTION, notes_on_period, period_attributes

POINTS = 1200  # in the water
MOST_TIMES = 48  # at which the errors are taken
UNITS = "m2 s-2"


def energy(samples: CurrentSamples, times: Tensor, region: Region | None) -> xr.Dataset:
    """Return the two energies on a grid, and their means over its water."""
    box = places.box_of(samples, region)
    grid = places.grid_over(samples, box, places.affordable_spacing(samples, box, POINTS))
    is_water = samples.is_water(grid)
    if not is_water.any():
        raise InputError("The water is too narrow for a grid of this area. Choose a `region`.")
    some = _spread_through(times)
    velocity = Sampled.stack(  # `[..., T, 2, water points]`
        [each.map(lambda uv: uv[..., is_water]) for each in samples.on_grid(grid, some, is_water)]
    )
    whole_mean, whole_variance = _moments_of_mean(samples, grid, times)

    steady = velocity.map(lambda values: values.mean(1))
    varying = velocity.map(lambda values: values - values.mean(1, keepdim=True))
    steady = Sampled(whole_mean[None, :, is_water], steady.errors, steady.prior_errors)
    # The posterior mean's variance over some times is exchanged for that over all of them.
    correction = whole_variance[:, is_water] - varying.mean.square().mean(1)
    variance = (varying.members.square().mean(1) + correction).sum(1).clamp(min=0)
    energies = {
        "mean_kinetic_energy": (steady.members.square().sum(1) / 2, steady.explained(-2)),
        "eddy_kinetic_energy": (variance / 2, varying.explained(-3, -2)),
    }

    area = places.cell_areas(samples, grid)[is_water]
    weights = (area / area.sum()).float()
    found = []
    for name, (members, explained) in energies.items():
        about = name.replace("_", " ")
        on_grid = _with_land(members, is_water), _with_land(explained, is_water)
        found += [
            results.with_errors(name, *on_grid, results.grid_dims(samples), about, UNITS),
            results.with_errors(
                f"area_{name}", members @ weights, explained @ weights, [], f"area's {about}", UNITS
            ),
        ]
    result = results.on_map(xr.merge(found), samples, grid)
    notes = notes_on_period(samples, times)
    return results.labelled(result, samples, "energy", notes, period_attributes(samples, times))


def _spread_through(times: Tensor) -> Tensor:
    """Return one of the `times` from each of `MOST_TIMES` stretches.

    Its place in the stretch moves on by the golden section, so that no tide keeps in step with it.
    """
    if len(times) <= MOST_TIMES:
        return times
    stretches = times.tensor_split(MOST_TIMES)
    shares = torch.arange(MOST_TIMES) * GOLDEN_SECTION % 1
    return torch.stack([x[int(share * len(x))] for x, share in zip(stretches, shares, strict=True)])


def _moments_of_mean(samples: CurrentSamples, grid: Grid, times: Tensor) -> tuple[Tensor, Tensor]:
    """Return the posterior mean's average and variance over the `times`, each `[2, ny, nx]`."""
    sums = torch.zeros(2, 2, len(grid.y), len(grid.x), dtype=torch.float64)
    for velocity in samples.mean_on_grid(grid, times):
        sums += torch.stack([velocity.double(), velocity.double() ** 2])
    mean, mean_square = sums / len(times)
    return mean.float(), (mean_square - mean**2).float()


def _with_land(values: Tensor, is_water: Tensor) -> Tensor:
    """Return the `values` `[..., water points]` on their grid, with NaN on land."""
    whole = values.new_full((*values.shape[:-1], *is_water.shape), math.nan)
    whole[..., is_water] = values
    return whole
