"""Finding eddies in each sample, and following those on which the samples agree.

A *core* is a compact patch of water that turns one way, and in which the vorticity exceeds the
strain. So its Okubo-Weiss parameter `W` is negative (Isern-Fontanet et al. 2003). Its radius is
that of a disc of the same area. For a round eddy, that is the radius of its fastest current.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.units import METRES_PER_KM
from torchlda.data.selection import Region
from torchlda.geo.domain import Domain
from torchlda.products.diagnostics import results
from torchlda.products.diagnostics.gradients import GradientFit, Gradients
from torchlda.products.diagnostics.places import cell_areas
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.products.diagnostics.times import notes_on_times

# Somewhere in a core, -W exceeds this many standard deviations of W over the region.
STRONG = 0.2
# The vorticity must exceed the strain by this factor. In a jet the two are equal, and rounding or a
# slight bend would otherwise make cores of its flanks.
LEAST_EXCESS = 1.1
MOST_ELONGATION = 4.0  # a core's length over its width
SMALLEST_RADIUS = 0.4  # scales. Smoothing widens even a point vortex to 0.67 of the scale.
NONE = -1  # the number of the core at a point that is in none
# An eddy is the same as one at an earlier time if its centre has moved less than this many radii.
FURTHEST_MOVE = 1.5
MOST_MISSED = 1  # A track goes on after so many times at which its eddy was not found.


@dataclass(frozen=True)
class Cores:
    """The cores of one sense in all the samples, at one time.

    Attributes:
        number: The core at each point of each sample, `[S, ny, nx]`.
        table: Each core's `x` and `y` on the plane, its true `radius` and its mean `vorticity`.
    """

    number: np.ndarray
    table: pd.DataFrame


@dataclass(frozen=True)
class Eddy:
    """One eddy at one time.

    Attributes:
        sense: 1 if it turns anticlockwise, and -1 if clockwise.
        cores: Its row of `Cores.table` in each sample, with NaN where that sample lacks it.
        explained: How far the data decide the gradients at it.
    """

    sense: int
    cores: pd.DataFrame
    explained: float

    @property
    def centre(self) -> np.ndarray:
        """The mean of the cores' centres."""
        return self.cores[["x", "y"]].mean().to_numpy()


def find_cores(fit: GradientFit, gradients: Gradients, sense: int) -> Cores:
    """Return the cores that turn in one `sense`. Those that the region's edge cuts are left out."""
    vorticity = gradients.vorticity.members.numpy()
    depth = -gradients.okubo_weiss.numpy()
    turns = sense * vorticity > LEAST_EXCESS * gradients.strain.members.abs().numpy()
    within_each_sample = np.pad(
        ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)]
    )
    labels, count = ndimage.label(turns, within_each_sample)
    patch = labels[turns] - 1
    sample, row, column = np.nonzero(turns)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(patch, values, count)

    area = cell_areas(fit.samples, fit.grid).numpy()[row, column]
    place = fit.grid.x.numpy()[column] + 1j * fit.grid.y.numpy()[row]

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (total(weights * values.real) + 1j * total(weights * values.imag)) / total(weights)

    centre = mean(place, area * depth[turns])
    radius = np.sqrt(total(area) / math.pi)
    offset = place - mean(place, area)[patch]
    # These are the sum and the difference of the patch's variances along its two main axes.
    both = mean(np.abs(offset) ** 2, area).real
    difference = np.abs(mean(offset**2, area))
    is_compact = both + difference <= MOST_ELONGATION**2 * (both - difference)
    is_strong = total(depth[turns] > STRONG * np.nanstd(depth, (1, 2))[sample]) > 0
    _, rows, columns = turns.shape
    is_cut = total(np.isin(row, [0, rows - 1]) | np.isin(column, [0, columns - 1])) > 0
    is_wide = radius >= SMALLEST_RADIUS * METRES_PER_KM * fit.scale
    is_core = is_compact & is_strong & is_wide & ~is_cut

    number = np.full(turns.shape, NONE)
    number[turns] = np.where(is_core[patch], patch, NONE)
    table = {"x": centre.real, "y": centre.imag, "radius": radius}
    return Cores(number, pd.DataFrame(table).assign(vorticity=mean(vorticity[turns], area).real))


def agreed_eddies(cores: Cores, sense: int, explained: Tensor, least: float) -> Iterator[Eddy]:
    """Yield the eddies that at least this share of the samples have, from the likeliest down.

    Each is made of the cores that hold the point which is most often in a core. Those cores then
    count no further.
    """
    number = cores.number.copy()
    while True:
        chance = (number != NONE).mean(0)
        if chance.max() < least:
            return
        # Where the samples all agree, many points tie. The one that is deepest among them is taken.
        inwardness = ndimage.distance_transform_edt(chance == chance.max())
        row, column = np.unravel_index(inwardness.argmax(), chance.shape)
        own = number[:, row, column].copy()
        number[number == own[:, None, None]] = NONE
        yield Eddy(sense, cores.table.reindex(own), float(explained[row, column]))


def link(each_time: list[list[Eddy]], stretch: float) -> list[dict[int, Eddy]]:
    """Return tracks, each of which has its eddy at some of the times, by the time's index."""
    tracks: list[dict[int, Eddy]] = []
    for now, eddies in enumerate(each_time):
        alive = [track for track in tracks if now - max(track) <= 1 + MOST_MISSED]
        heirs = _heirs([track[max(track)] for track in alive], eddies, stretch)
        for index, eddy in enumerate(eddies):
            if index in heirs:
                alive[heirs[index]][now] = eddy
            else:
                tracks.append({now: eddy})
    return tracks


def _heirs(earlier: list[Eddy], later: list[Eddy], stretch: float) -> dict[int, int]:
    """Return the index of the earlier eddy that each later one continues, if it continues any."""
    if not (earlier and later):
        return {}
    distance = cdist([each.centre for each in later], [each.centre for each in earlier]) / stretch
    radius = np.maximum.outer(*([x.cores.radius.mean() for x in each] for each in (later, earlier)))
    same_sense = np.equal.outer(*([x.sense for x in each] for each in (later, earlier)))
    closeness = (1 - distance / (FURTHEST_MOVE * radius)).clip(min=0) * same_sense
    pairs = zip(*linear_sum_assignment(closeness, maximize=True), strict=True)
    return {int(new): int(old) for new, old in pairs if closeness[new, old] > 0}


def eddies(
    samples: CurrentSamples,
    times: Tensor,
    region: Region | None,
    scale: float | None,
    least_probability: float,
) -> xr.Dataset:
    """Return the eddies' tracks, along the axes `eddy` and `time`."""
    if not (isinstance(least_probability, Real) and 0 < float(least_probability) <= 1):
        raise InputError(
            f"The least probability must be above 0 and at most 1, not {least_probability!r}."
        )
    fit = GradientFit(samples, region, scale)
    each_time = []
    for gradients in fit.at(times):
        found: list[Eddy] = []
        for sense in 1, -1:
            cores = find_cores(fit, gradients, sense)
            found += agreed_eddies(cores, sense, gradients.explained, least_probability)
        each_time.append(found)
    tracks = link(each_time, fit.stretch)
    result = _as_dataset(samples, tracks, len(times))
    result = result.assign_coords(results.time_coordinate(samples, times))
    notes = [] if tracks else [f"No eddy is in {100 * least_probability:g} % of the samples."]
    notes += [*fit.notes, *notes_on_times(samples, times)]
    attributes = {"scale_km": fit.scale, "least_probability": float(least_probability)}
    searched = replace(samples, domain=Domain(samples.frame, fit.box))
    return results.labelled(result, searched, "eddies", notes, attributes)


def _as_dataset(samples: CurrentSamples, tracks: list[dict[int, Eddy]], count: int) -> xr.Dataset:
    """Return the `tracks` over `count` times, with NaN at those when an eddy was not found."""
    values = np.full((4, samples.count, len(tracks), count), np.nan)
    explained = np.full(values.shape[2:], np.nan)
    for number, track in enumerate(tracks):
        for time, eddy in track.items():
            values[:, :, number, time] = eddy.cores[["x", "y", "radius", "vorticity"]].to_numpy().T
            explained[number, time] = eddy.explained
    x, y, radius, vorticity = values
    is_found = np.isfinite(radius)
    position = torch.tensor(np.stack([x, y], -1))
    centre = position.nanmean(0)
    spread = (position - centre).square().sum(-1).nanmean(0).sqrt() / samples.frame.stretch(centre)

    dims = "eddy", "time"
    result = results.with_errors("radius", radius, explained, dims, "radius of the core", "m")
    result.update(
        results.with_errors("vorticity", vorticity, explained, dims, "core's vorticity", "s-1")
    )
    for name, (_, coordinate, units) in results.place_coordinates(samples, centre, "eddy").items():
        result[name] = dims, np.where(is_found.any(0), coordinate, np.nan), units
    about = "root-mean-square error of the centre"
    result["centre_std"] = dims, spread.numpy(), {"long_name": about, "units": "m"}
    probability = np.where(is_found.any(0), is_found.mean(0), np.nan)
    about = "share of the samples that have the eddy"
    result["probability"] = dims, probability, {"long_name": about, "units": "1"}
    sense = np.array([next(iter(track.values())).sense for track in tracks], np.int8)
    result["sense"] = "eddy", sense, {"long_name": "1 if anticlockwise, and -1 if clockwise"}
    coriolis = np.sign(samples.frame.coriolis(centre.nanmean(1)).numpy()).astype(np.int8)
    about = "1 for a cyclone, -1 for an anticyclone, and 0 if there is no latitude"
    result["polarity"] = "eddy", sense * coriolis, {"long_name": about}
    return result
