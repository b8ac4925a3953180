"""The transport across a section: the integral of the velocity's component across it."""

import math

import numpy as np
import shapely
import torch
import xarray as xr
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.products.diagnostics import places, results
from torchlda.products.diagnostics.samples import CurrentSamples, Sampled
from torchlda.products.diagnostics.times import period_attributes

POINTS_PER_LENGTH = 2  # A section has this many points in the length of an eddy, if it can.
FEWEST_POINTS = 16
MOST_POINTS = 400
TIMES_AT_ONCE = 64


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
        vertices = torch.tensor(shapely.get_coordinates(self.line))
        wet = _wet_stretches(samples, vertices)
        if not wet:
            raise InputError("The section lies wholly on land.")
        length = sum(float((end - start).norm()) for start, end in wet)
        count = np.clip(
            POINTS_PER_LENGTH * length / samples.eddy_length, FEWEST_POINTS, MOST_POINTS
        )

        middles = []
        steps = []
        for start, end in wet:
            pieces = math.ceil(count * float((end - start).norm()) / length)
            step = (end - start) / pieces
            middles.append(start + step * (torch.arange(pieces)[:, None] + 0.5))
            steps.append(step.expand(pieces, 2))
        self.position = torch.cat(middles)
        stretch = samples.frame.stretch(self.position)
        dx, dy = (torch.cat(steps) / stretch[:, None]).unbind(-1)
        self.across = torch.stack([dy, -dx], -1)
        on_plane = torch.tensor(self.line.project(shapely.points(self.position.numpy())))
        self.distance = (on_plane.diff(prepend=on_plane.new_zeros(1)) / stretch).cumsum(0)


def _wet_stretches(samples: CurrentSamples, vertices: Tensor) -> list[Tensor]:
    """Return the two ends `[2, 2]` of each straight stretch of a line that lies in the water."""
    stretches = []
    for ends in torch.stack([vertices[:-1], vertices[1:]], 1):
        side = shapely.LineString(ends.numpy())
        wet = side if samples.land is None else side.difference(samples.land.shape)
        shares = [
            sorted(side.project(shapely.points(part.coords), normalized=True)[[0, -1]])
            for part in shapely.get_parts(wet)
            if part.length
        ]
        stretches += [ends[0].lerp(ends[1], torch.tensor(pair)[:, None]) for pair in sorted(shares)]
    return stretches


def transport(samples: CurrentSamples, shape: places.Shape, times: Tensor) -> xr.Dataset:
    """Return the transport at each time, its mean, and the mean velocity across each piece."""
    section = Section(samples, shape)
    width = section.across.norm(dim=-1)
    fluxes = Sampled.cat(  # `[..., T, P]`
        [
            samples.series(section.position, some).map(lambda uv: (uv * section.across).sum(-1))
            for some in times.split(TIMES_AT_ONCE)
        ]
    )
    series = fluxes.map(lambda values: values.sum(-1))
    profile = fluxes.map(lambda values: time_mean(values.mT) / width)
    result = xr.merge(
        [
            results.of_linear("transport", series, ["time"], "transport", "m2 s-1"),
            results.of_linear(
                "mean_transport", series.map(time_mean), [], "mean transport", "m2 s-1"
            ),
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
    notes = ["The transport is per metre of depth, and is positive to the right of the section."]
    if not samples.domain.contains(section.position).all():
        notes.append("Part of the section lies outside the map, where its coast is not known.")
    return results.labelled(result, samples, "transport", notes, period_attributes(samples, times))


def time_mean(values: Tensor) -> Tensor:
    """Return the mean along the last axis, whose times are even, by the trapezoidal rule."""
    return torch.trapezoid(values) / (values.shape[-1] - 1)
