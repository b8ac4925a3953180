"""The transport across a section: the integral of the velocity's component across it."""

import math
from functools import partial
from itertools import pairwise

import numpy as np
import shapely
import torch
import xarray as xr
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.products.diagnostics import places, results
from torchlda.products.diagnostics.samples import CurrentSamples, Sampled
from torchlda.products.diagnostics.times import notes_on_period, period_attributes

POINTS_PER_LENGTH = 2  # A section has this many points in the length of an eddy, if it can.
FEWEST_POINTS = 16
MOST_POINTS = 400
TIMES_AT_ONCE = 64
MEANING = "The transport is per metre of depth, and is positive to the right of the section."


class Section:
    """A line across the water, cut into short pieces. Any stretch over land is left out.

    Attributes:
        line: The whole line, on the plane.
        position: The middle of each piece, `[P, 2]`.
        across: Each piece's true length times the unit vector to its right, `[P, 2]`. The transport
            is the sum of its products with the velocities.
        distance: The true distance from the line's start to each middle, `[P]`.
    """

    def __init__(self, samples: CurrentSamples, shape: places.Shape) -> None:
        self.line = places.line_on_plane(samples.frame, shape, "section")
        if not self.line.intersects(shapely.box(*samples.domain.box.flatten().tolist())):
            raise InputError(f"The section lies outside {places.extent_in_words(samples)}.")
        wet = _wet_stretches(samples, self.line)
        if not wet:
            raise InputError("The section lies wholly on land.")
        length = sum(end - start for start, end in wet)
        wanted = POINTS_PER_LENGTH * length / samples.eddy_length
        pieces_per_metre = np.clip(wanted, FEWEST_POINTS, MOST_POINTS) / length

        # These are the distances along the line, on the plane, at which each piece starts and ends.
        edges = [np.linspace(a, b, 1 + math.ceil(pieces_per_metre * (b - a))) for a, b in wet]
        starts = np.concatenate([each[:-1] for each in edges])
        ends = np.concatenate([each[1:] for each in edges])
        middles = (starts + ends) / 2

        self.position = self._places_at(middles)
        stretch = samples.frame.stretch(self.position)
        dx, dy = ((self._places_at(ends) - self._places_at(starts)) / stretch[:, None]).unbind(-1)
        self.across = torch.stack([dy, -dx], -1)
        self.distance = (torch.tensor(np.diff(middles, prepend=0)) / stretch).cumsum(0)

    def _places_at(self, distances: np.ndarray) -> Tensor:
        return torch.tensor(shapely.get_coordinates(self.line.interpolate(distances)))


def _wet_stretches(samples: CurrentSamples, line: shapely.LineString) -> list[tuple[float, float]]:
    """Return how far along a line each straight stretch in the water starts and ends."""
    stretches = []
    travelled = 0.0
    for corners in pairwise(line.coords):
        side = shapely.LineString(corners)
        wet = side if samples.land is None else side.difference(samples.land.shape)
        for part in shapely.get_parts(wet):
            if part.length:
                along = travelled + side.project(shapely.points(part.coords))
                stretches.append((float(along.min()), float(along.max())))
        travelled += side.length
    return sorted(stretches)


def transport(samples: CurrentSamples, shape: places.Shape, times: Tensor) -> xr.Dataset:
    """Return the transport at each time, its mean, and the mean velocity across each piece."""
    section = Section(samples, shape)
    width = section.across.norm(dim=-1)
    weights = torch.ones_like(times)  # of the trapezoidal rule, for the mean over time
    weights[[0, -1]] = 0.5
    weights /= weights.sum()

    # The flux through every piece at every time may not fit in memory, so only its sums are kept.
    over_pieces = []
    over_times = []
    for some in torch.arange(len(times)).split(TIMES_AT_ONCE):
        velocity = samples.series(section.position, times[some])
        flux = velocity.map(lambda uv: (uv * section.across).sum(-1))  # `[..., T, P]`
        over_pieces.append(flux.map(partial(torch.sum, dim=-1)))
        over_times.append(flux.map(partial(torch.matmul, weights[some])))
    series = Sampled.cat(over_pieces)
    mean = series.map(lambda values: values @ weights)
    profile = Sampled.stack(over_times).map(lambda values: values.sum(1) / width)
    result = xr.merge(
        [
            results.of_linear("transport", series, ["time"], "transport", "m2 s-1"),
            results.of_linear("mean_transport", mean, [], "mean transport", "m2 s-1"),
            results.of_linear(
                "mean_velocity", profile, ["distance"], "mean velocity across the section", "m s-1"
            ),
        ]
    )
    about_distance = {"long_name": "distance along the section", "units": "m"}
    result = result.assign_coords(
        results.time_coordinate(samples, times)
        | results.place_coordinates(samples, section.position, "distance")
        | {"distance": ("distance", section.distance.numpy(), about_distance)}
    )
    result["width"] = (), float(width.sum()), {"long_name": "width of the water", "units": "m"}
    notes = [MEANING, *notes_on_period(samples, times)]
    if not samples.domain.contains(section.position).all():
        notes.append("Part of the section lies outside the map, where its coast is not known.")
    return results.labelled(result, samples, "transport", notes, period_attributes(samples, times))
