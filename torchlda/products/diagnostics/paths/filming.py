"""Choosing the duration, the area and the grid of a movie in which particles are followed."""

import math
from numbers import Real

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.units import HOUR, METRES_PER_KM
from torchlda.data.points import Probes
from torchlda.products.diagnostics import places
from torchlda.products.diagnostics.movie import Movie
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.products.diagnostics.times import best_observed, date_in_words, longest_stretch

POINTS_PER_EDDY_LENGTH = 4  # With two, the exponents in the Agulhas are 8 % too low.
FEWEST_PER_EDDY_LENGTH = 3  # A grid with fewer points gets a note.
USUAL_EVALUATIONS = 60_000  # places times frames, of a movie whose spacing is not given
FEWEST_POINTS = 1000  # in the water, of such a movie
MOST_POINTS = 40_000  # in the water, of any movie
MOST_FRAMES = 1000
SPEED_PROBES = 256  # the places at which the usual speed is measured
PILOT_POINTS = 300  # of the rough movie that finds out where particles go
PILOT_GROWTH = 3  # Its margin is this many usual journeys, and grows so whenever that is too few.
PILOT_MARGIN = 0.15  # of the longer side of the area that they reach in it


def positive(name: str, value: float, unit: str) -> float:
    """Return the argument `name`, once it is known to be a positive number."""
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"`{name}` must be a positive number of {unit}, not {value!r}.")
    return float(value)


def usual_speed(samples: CurrentSamples, probes: Probes) -> float:
    """Return the root-mean-square speed of the samples at some of the `probes`."""
    some = probes[:: math.ceil(len(probes) / SPEED_PROBES)]
    velocity = samples.at(Probes(some.position, some.time)).members
    return float(velocity.square().sum(-1).mean().sqrt())


def duration_for(
    samples: CurrentSamples, hours: float | None, distance: float, share_of_record: float
) -> float:
    """Return the `hours` in seconds, or else the time in which water travels a `distance`.

    That default is a whole number of the map's steps, and at most a share of the record.
    """
    if hours is None:
        first, last = longest_stretch(samples)
        speed = usual_speed(samples, samples.observed)
        seconds = min(distance / speed if speed else math.inf, share_of_record * (last - first))
        return samples.step * min(max(1, math.floor(seconds / samples.step)), MOST_FRAMES)
    seconds = HOUR * positive("hours", hours, "hours")
    if seconds > MOST_FRAMES * samples.step:
        most = MOST_FRAMES * samples.step / HOUR
        raise InputError(
            f"`hours` may be at most {most:g}, which is {MOST_FRAMES} of the map's steps."
        )
    return seconds


def start_with_room(samples: CurrentSamples, before: float, after: float) -> Tensor:
    """Return the time `[1]` nearest to the best observed that has so much record around it."""
    first, last = longest_stretch(samples)
    if first + before > last - after:  # the record is too short, so it is shared out
        time = first + (last - first) * before / (before + after)
        return torch.tensor([time], dtype=torch.float64)
    return best_observed(samples).clamp(first + before, last - after)[None]


def film(
    samples: CurrentSamples, starts: Tensor, time: float, duration: float, spacing: float | None
) -> Movie:
    """Return a movie for particles that leave `starts` `[N, 2]` at a `time`.

    Args:
        duration: How long they are followed, which is negative if that is backward.
        spacing: That of the grid in km, or None for the finest that is usually worth its cost.
    """
    steps = max(1, round(abs(duration) / samples.step))
    first, last = sorted([time, time + duration])
    times = torch.linspace(first, last, steps + 1, dtype=torch.float64)
    kilometre = METRES_PER_KM * float(samples.frame.stretch(starts.mean(0, keepdim=True)))
    given = None if spacing is None else kilometre * positive("spacing", spacing, "km")
    box = _reach(samples, starts, times if duration > 0 else times.flip(0))
    finest = places.spacing_for(samples, box, MOST_POINTS)
    if given is None:
        points = max(FEWEST_POINTS, USUAL_EVALUATIONS / len(times))
        affordable = max(finest, places.spacing_for(samples, box, points))
        coarsest = places.spacing_for(samples, box, FEWEST_POINTS)
        enough = min(samples.eddy_length / POINTS_PER_EDDY_LENGTH, coarsest)
        return Movie(samples, box, max(affordable, enough), times)
    if given < finest:
        raise InputError(
            f"A `spacing` of {spacing:g} km is too fine for the area that the water reaches, where "
            f"the least is about {finest / kilometre:.2g} km. Choose fewer `hours`, or less area."
        )
    return Movie(samples, box, given, times)


def _reach(samples: CurrentSamples, starts: Tensor, times: Tensor) -> Tensor:
    """Return the part of the map that particles from `starts` reach in a rough movie."""
    corners = torch.stack(starts.aminmax(dim=0))
    if (corners.diff(dim=0)[0] > (1 - 2 * PILOT_MARGIN) * samples.domain.extent).all():
        return samples.domain.box
    some = starts[:: math.ceil(len(starts) / PILOT_POINTS)]
    speed = usual_speed(samples, Probes.at(some, times[0], "velocity"))
    margin = max(PILOT_GROWTH * speed * float((times[-1] - times[0]).abs()), samples.eddy_length)
    while True:
        box = _widened(samples, corners, margin)
        spacing = places.spacing_for(samples, box, PILOT_POINTS)
        for particles in Movie(samples, box, spacing, times.sort().values).follow(some, times):
            reached = torch.cat([corners, particles.position.flatten(0, 1)])
            corners = torch.stack(reached.aminmax(dim=0))
        # Each particle that left is taken to have crossed the side that it stopped nearest to.
        side = (particles.position[particles.gone][:, None] - box).abs().flatten(1).argmin(-1)
        if (box == samples.domain.box).flatten()[side].all():
            margin = PILOT_MARGIN * float(corners.diff(dim=0).max())
            return _widened(samples, corners, max(margin, 2 * spacing))
        margin *= PILOT_GROWTH


def _widened(samples: CurrentSamples, box: Tensor, margin: float) -> Tensor:
    """Return a `box` with a `margin` around it, as far as it is within the map."""
    return torch.stack([box[0] - margin, box[1] + margin]).clamp(*samples.domain.box)


def spacing_of(samples: CurrentSamples, movie: Movie) -> float:
    """Return the spacing of a movie's grid, in km."""
    on_plane = max(float(axis[1] - axis[0]) for axis in (movie.grid.x, movie.grid.y))
    stretch = float(samples.frame.stretch(movie.box.mean(0, keepdim=True)))
    return on_plane / stretch / METRES_PER_KM


def caveats(samples: CurrentSamples, first: float, last: float, spacing: float) -> list[str]:
    """Return the notes on paths from the time `first` to `last`, on a grid of a `spacing` in km."""
    notes = []
    start, end = (float(each) for each in samples.observed.time.aminmax())
    if first < start - 2 * samples.step or last > end + 2 * samples.step:
        notes.append(
            "The paths run outside the record, which is from "
            f"{date_in_words(samples, start)} to {date_in_words(samples, end)}."
        )
    eddy_length = samples.eddy_length / METRES_PER_KM
    if spacing > eddy_length / FEWEST_PER_EDDY_LENGTH:
        notes.append(
            f"The grid's spacing of {spacing:.2g} km is coarse for the eddies of "
            f"{eddy_length:.2g} km that do most of the stirring. The intervals leave out its "
            "error. A finer `spacing` lessens that, and takes longer."
        )
    return notes
