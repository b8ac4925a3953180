"""The chance that water from one region reaches another, and the time that it takes.

Particles are spread evenly over each *source*, and each sample carries them. In one sample, the
result is the share of them that has reached a *target*. The mean of that over the samples is the
chance for a parcel that is picked at random. Its interval says how well the share is known.
"""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import shapely
import torch
import xarray as xr
from scipy.stats import qmc
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.units import HOUR
from torchlda.products.diagnostics import places, results
from torchlda.products.diagnostics.movie import Movie, Particles
from torchlda.products.diagnostics.paths import filming
from torchlda.products.diagnostics.places import Shape
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.products.diagnostics.times import Times, times_of

PARTICLES = 256  # from each source, in each sample
MOST_CANDIDATES = 2**20  # the places in a source's bounding box that are tried for those
MOST_REGIONS = 30  # of sources, and again of targets
LAGS = 48  # the intervals at which the result is given
DETOUR = 2  # By default, water has the time to travel this many times the regions' whole extent.
LEAST_ON_MAP = 0.99  # of a source's water. If less is on the map, a note says so.

Areas = dict[str, shapely.Geometry]


@dataclass(frozen=True)
class Seeds:
    """The particles of R sources, with P for each.

    Attributes:
        position: Where they start, `[R P, 2]`.
        weight: The share of its source's true area that each stands for, `[R, P]`.
    """

    position: Tensor
    weight: np.ndarray

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over each source of `values` `[S, R P, ...]`, as `[S, R, ...]`."""
        by_source = values.reshape(len(values), *self.weight.shape, *values.shape[2:])
        return np.einsum("srp...,rp->sr...", by_source.astype(float), self.weight)


def connectivity(
    samples: CurrentSamples,
    regions: Mapping[str, Shape],
    time: Times | None,
    hours: float | None,
    targets: Mapping[str, Shape] | None,
    spacing: float | None,
) -> xr.Dataset:
    """Return what becomes of the water that is in each of the `regions` at each time."""
    sources = _areas(samples, regions, "regions")
    goals = sources if targets is None else _areas(samples, targets, "targets")
    waters, notes = _water_on_map(samples, sources)
    seeds = _seeds(samples, waters)
    on_map = shapely.intersection([*sources.values(), *goals.values()], _map_box(samples))
    west, south, east, north = shapely.total_bounds(on_map)
    distance = DETOUR * math.hypot(east - west, north - south)
    duration = filming.duration_for(samples, hours, distance, 1)
    is_default = time is None
    times = filming.start_with_room(samples, 0, duration) if is_default else times_of(samples, time)

    each_time = []
    spacings = []
    for start in times.tolist():
        movie = filming.film(samples, seeds.position, start, duration, spacing)
        spacings.append(filming.spacing_of(samples, movie))
        each_time.append(_fates(movie, seeds, list(goals.values()), start, duration))

    lag = np.linspace(0, duration / HOUR, LAGS + 1)
    result = xr.concat(each_time, "time").assign_coords(results.time_coordinate(samples, times))
    result = result.assign_coords(
        source=("source", list(sources), {"long_name": "region where the water starts"}),
        target=("target", list(goals), {"long_name": "region that the water may reach"}),
        lag=("lag", lag, {"long_name": "time since the start", "units": "h"}),
    )
    notes += filming.caveats(samples, float(times[0]), float(times[-1]) + duration, max(spacings))
    outlines = {"source": _as_text(sources), "target": _as_text(goals)}
    attributes = {
        "hours": duration / HOUR,
        "spacing_km": max(spacings),
        "regions": json.dumps(outlines),
    }
    return results.labelled(result, samples, "connectivity", notes, attributes)


def _map_box(samples: CurrentSamples) -> shapely.Polygon:
    return shapely.box(*samples.domain.box.flatten().tolist())


def _as_text(areas: Areas) -> dict[str, str]:
    """Return each area on the plane as well-known text, without vertices that add nothing."""
    return {name: area.simplify(0).wkt for name, area in areas.items()}


def _areas(samples: CurrentSamples, shapes: Mapping[str, Shape], argument: str) -> Areas:
    """Return named regions on the plane, once each is known to meet the map."""
    if not (isinstance(shapes, Mapping) and shapes and all(isinstance(x, str) for x in shapes)):
        example = "{'bay': (west, east, south, north)}"
        raise InputError(f"`{argument}` must give a name to each region, as in {example}.")
    if len(shapes) > MOST_REGIONS:
        raise InputError(f"There are {len(shapes)} `{argument}`, and the limit is {MOST_REGIONS}.")
    areas = {}
    for name, shape in shapes.items():
        areas[name] = places.area_on_plane(samples.domain, shape, f"region {name!r}")
        if not areas[name].intersection(_map_box(samples)).area:
            raise InputError(f"The region {name!r} lies outside {places.extent_in_words(samples)}.")
        shapely.prepare(areas[name])
    return areas


def _water_on_map(samples: CurrentSamples, sources: Areas) -> tuple[Areas, list[str]]:
    """Return the water of each source that is on the map, and a note on each that has more."""
    waters = {}
    notes = []
    for name, area in sources.items():
        water = area if samples.land is None else area.difference(samples.land.shape)
        waters[name] = water.intersection(_map_box(samples))
        if not waters[name].area:
            raise InputError(f"The region {name!r} is all land, so no water starts there.")
        if waters[name].area < LEAST_ON_MAP * water.area:
            notes.append(f"Water starts only in the part of {name!r} that is on the map.")
    return waters, notes


def _seeds(samples: CurrentSamples, waters: Areas) -> Seeds:
    """Return particles that cover each of the `waters` evenly."""
    position = torch.tensor(np.stack([_spread_over(*each) for each in waters.items()]))
    true_area = samples.frame.stretch(position).numpy() ** -2
    return Seeds(position.flatten(0, 1), true_area / true_area.sum(-1, keepdims=True))


def _spread_over(name: str, water: shapely.Geometry) -> np.ndarray:
    """Return the first `PARTICLES` points of Halton's sequence that are in the `water`."""
    corner, after, _, before = shapely.get_coordinates(shapely.oriented_envelope(water))[:4]
    sides = np.stack([after - corner, before - corner])
    sequence = qmc.Halton(2, seed=0)
    found = np.empty((0, 2))
    while len(found) < PARTICLES:
        if sequence.num_generated >= MOST_CANDIDATES:
            raise InputError(f"The water of {name!r} is too thinly scattered. Divide the region.")
        points = corner + sequence.random(max(PARTICLES, sequence.num_generated)) @ sides
        found = np.concatenate([found, points[shapely.contains_xy(water, *points.T)]])
    return found[:PARTICLES]


def _fates(
    movie: Movie, seeds: Seeds, targets: list[shapely.Geometry], time: float, duration: float
) -> xr.Dataset:
    """Return the results for the particles that start at one `time`."""
    steps_per_lag = math.ceil(duration / LAGS / movie.longest_step())
    times = torch.linspace(time, time + duration, LAGS * steps_per_lag + 1, dtype=torch.float64)
    shape = movie.rates.shape[1], len(seeds.position), len(targets)
    arrival = np.full(shape, np.inf)  # in seconds from the start
    # The explained share of the velocity is averaged along each path, while it is afloat.
    summed = np.zeros(shape[:2])
    steps_afloat = np.zeros(shape[:2])
    until_arrival = np.zeros(shape)

    lags: dict[str, list[np.ndarray]] = {}
    for step, (before, now, ends) in enumerate(_steps(movie, seeds.position, times)):
        was_afloat = before.afloat.numpy()
        summed += was_afloat * movie.explained_at(now.position, now.time).numpy()
        steps_afloat += was_afloat
        along_path = summed / steps_afloat
        is_on_its_way = np.isinf(arrival)
        until_arrival = np.where(is_on_its_way, along_path[..., None], until_arrival)
        for column, target in enumerate(targets):
            may_arrive = was_afloat & is_on_its_way[..., column]
            arrives = _meets(target, before.position.numpy(), ends, may_arrive)
            arrival[arrives, column] = (before.time + now.time) / 2 - time
        if step % steps_per_lag == 0:
            x, y = now.position.numpy().transpose(2, 0, 1)
            inside = np.stack([shapely.contains_xy(each, x, y) for each in targets], -1)
            of_particles = {
                "probability": np.isfinite(arrival),
                "occupancy": inside & now.afloat.numpy()[..., None],
                "stranded": now.stranded.numpy(),
                "gone": now.gone.numpy(),
                "along_path": along_path,
                "until_arrival": until_arrival,
            }
            for name, values in of_particles.items():
                lags.setdefault(name, []).append(seeds.mean(values).clip(0, 1))
    shares = {name: np.stack(values, -1) for name, values in lags.items()}
    return xr.merge([*_shares(shares), _travel_time(seeds, arrival, until_arrival)])


def _steps(
    movie: Movie, starts: Tensor, times: Tensor
) -> Iterator[tuple[Particles, Particles, np.ndarray]]:
    """Yield the particles before and after each step, and where each step ends, `[S, N, 2]`.

    The first step has no length. A particle that stops is left short of the shore or the edge.
    Its last step is completed here, so that it can reach a target that is a strip of coast.
    """
    before = None
    for now in movie.follow(starts, times):
        before = before or now
        ends = now.position
        stops = before.afloat & ~now.afloat
        if stops.any():
            rate = movie.look_up(movie.frame_at(before.time), before.position)
            ends = ends + stops[..., None] * rate * (now.time - before.time)
        yield before, now, ends.numpy()
        before = now


def _meets(
    target: shapely.Geometry, starts: np.ndarray, ends: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Return which of the `wanted` steps `[S, N]` touch a `target`, however thin that is."""
    low, high = np.reshape(target.bounds, (2, 2))
    is_near = (np.maximum(starts, ends) >= low) & (np.minimum(starts, ends) <= high)
    meets = wanted & is_near.all(-1)
    lines = shapely.linestrings(np.stack([starts[meets], ends[meets]], 1))
    meets[meets] = shapely.intersects(target, lines) | shapely.intersects_xy(target, ends[meets])
    return meets


def _shares(shares: Mapping[str, np.ndarray]) -> Iterator[xr.Dataset]:
    """Yield each share of the sources' water through time, with its errors."""
    along_path = shares["along_path"].mean(0)
    with_target = "source", "target", "lag"
    about = "share of the source's water that has reached the target"
    explained = shares["until_arrival"].mean(0)
    yield results.with_errors(
        "probability", shares["probability"], explained, with_target, about, "1"
    )
    about = "share of the source's water that is in the target"
    explained = along_path[:, None]
    yield results.with_errors("occupancy", shares["occupancy"], explained, with_target, about, "1")
    for name, fate in ("stranded", "has met the land"), ("gone", "has left the map"):
        about = f"share of the source's water that {fate}"
        yield results.with_errors(name, shares[name], along_path, ("source", "lag"), about, "1")


def _travel_time(seeds: Seeds, arrival: np.ndarray, explained: np.ndarray) -> xr.Dataset:
    """Return the mean time of first arrival, of the water that arrives in each sample."""
    arrives = np.isfinite(arrival)
    share = seeds.mean(arrives)
    with np.errstate(invalid="ignore"):  # where nothing arrives, there is no time
        hours = seeds.mean(np.where(arrives, arrival, 0)) / share / HOUR
        explained = seeds.mean(arrives * explained).sum(0) / share.sum(0)
    about = "mean travel time of the water that reaches the target"
    return results.with_errors("travel_time", hours, explained, ("source", "target"), about, "h")
