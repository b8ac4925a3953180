"""Finite-time Lyapunov exponents, which measure how fast the current pulls nearby water apart.

A small displacement `δ` from a particle obeys `dδ/dt = A δ`, where `A` is the velocity's gradient
at the particle. After a time `T` it is `F δ`, and the exponent is

    λ = ln(largest singular value of F) / |T|.

`F` is integrated along each path, so it needs no neighbouring particles. A particle that strands
or leaves the map has no exponent in that sample. An exponent over its shorter life would be larger
on average, and would draw a false ridge along every shore.
"""

import math

import torch
import xarray as xr
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.units import HOUR
from torchlda.data.selection import Region
from torchlda.products.diagnostics import places, results
from torchlda.products.diagnostics.movie import Movie, Particles
from torchlda.products.diagnostics.paths import filming
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.products.diagnostics.times import Times, times_of

EDDY_LENGTHS = 4  # By default, water travels so many, which stretches it several times over.
PARTICLES = 6000  # in the water, which is about the number of points of the result
FEWEST_STEPS = 16  # of the integration along a path
LEAST_AFLOAT = 0.5  # of the samples. Where fewer keep the particle, there is no exponent.
DIRECTIONS = {"forward": 1, "backward": -1}


def lyapunov(
    samples: CurrentSamples,
    time: Times | None,
    hours: float | None,
    region: Region | None,
    spacing: float | None,
) -> xr.Dataset:
    """Return the exponents, forward and backward, of the water that is on a grid at each time."""
    box = places.box_of(samples, region)
    duration = filming.duration_for(samples, hours, EDDY_LENGTHS * samples.eddy_length, 1 / 2)
    is_default = time is None
    times = (
        filming.start_with_room(samples, duration, duration)
        if is_default
        else times_of(samples, time)
    )
    grid = places.grid_over(samples, box, places.spacing_for(samples, box, PARTICLES))
    is_water = samples.is_water(grid)
    if not is_water.any():
        raise InputError("That region is all land.")
    starts = grid.points[is_water.flatten()]

    each_time = []
    spacings = []
    for start in times.tolist():
        both = []
        for name, sign in DIRECTIONS.items():
            movie = filming.film(samples, starts, start, sign * duration, spacing)
            spacings.append(filming.spacing_of(samples, movie))
            values = exponents(samples, movie, starts, start, sign * duration)
            both.append(_on_grid(name, *values, is_water, results.grid_dims(samples)))
        each_time.append(xr.merge(both, combine_attrs="drop_conflicts"))

    result = xr.concat(each_time, "time").assign_coords(results.time_coordinate(samples, times))
    first, last = float(times[0]) - duration, float(times[-1]) + duration
    notes = filming.caveats(samples, first, last, max(spacings))
    attributes = {"hours": duration / HOUR, "spacing_km": max(spacings)}
    result = results.on_map(result, samples, grid)
    return results.labelled(result, samples, "lyapunov", notes, attributes)


def exponents(
    samples: CurrentSamples, movie: Movie, starts: Tensor, time: float, duration: float
) -> tuple[Tensor, Tensor]:
    """Return the exponents `[S, N]` of particles that leave `starts` `[N, 2]` at a `time`.

    They are NaN for a particle that stops. The second result, `[S, N]`, is the share of the
    gradients' variance that the data remove, averaged along each path.
    """
    steps = max(FEWEST_STEPS, math.ceil(abs(duration) / movie.longest_step()))
    times = torch.linspace(time, time + duration, steps + 1, dtype=torch.float64)
    weights = torch.full((steps + 1,), 1 / steps)  # the trapezoidal rule
    weights[[0, -1]] /= 2

    # The two columns of F are kept at a joint size of one, so that they cannot overflow.
    columns = torch.eye(2, dtype=torch.float32)[:, :, None, None]
    log_size = explained = torch.zeros(())
    for particles, weight in zip(movie.follow(starts, times), weights.tolist(), strict=True):
        columns = _advanced(columns, weight * duration * _gradient(movie, particles))
        size = columns.square().sum((0, 1)).sqrt()
        columns = columns / size
        log_size = log_size + size.log()
        share = movie.gradient_explained_at(particles.position, particles.time)
        explained = explained + weight * share

    (a, b), (c, d) = columns
    largest = (torch.hypot(a + d, c - b) + torch.hypot(a - d, c + b)) / 2
    # The plane is conformal, so a length on it is the true length times the stretch.
    to_earth = samples.frame.stretch(starts) / samples.frame.stretch(particles.position)
    exponent = (log_size + largest.log() + to_earth.log().float()) / abs(duration)
    return exponent.where(particles.afloat, math.nan), explained


def _gradient(movie: Movie, particles: Particles) -> Tensor:
    """Return `A` on the plane at each particle, `[2, 2, S, N]`. Its rows are `u` and `v`."""
    frame = movie.frame_at(particles.time)
    width, height = (movie.box[1] - movie.box[0]).tolist()
    spacings = [width / (frame.shape[-1] - 1), height / (frame.shape[-2] - 1)]
    slopes = torch.gradient(frame, spacing=spacings, dim=[-1, -2])
    columns = [movie.look_up(slope, particles.position).permute(2, 0, 1) for slope in slopes]
    return torch.stack(columns, 1)


def _advanced(columns: Tensor, change: Tensor) -> Tensor:
    """Return `exp(change)` times `columns`. Both are matrices `[2, 2, ...]`.

    Without its trace, a 2 by 2 matrix `B` has `B² = q I`. So

        exp(B) = cosh(√q) I + sinh(√q) B / √q.

    That is exact for any rotation, which a truncated series would turn into stretching.
    """
    (a, b), (c, d) = change
    normal = (a - d) / 2
    q = normal**2 + b * c
    root = q.abs().sqrt().clamp(min=torch.finfo(q.dtype).eps)
    growth = torch.exp((a + d) / 2)
    even = growth * torch.where(q > 0, root.cosh(), root.cos())
    odd = growth * torch.where(q > 0, root.sinh(), root.sin()) / root
    x, y = columns
    return torch.stack(
        [even * x + odd * (normal * x + b * y), even * y + odd * (c * x - normal * y)]
    )


def _on_grid(
    name: str, exponent: Tensor, explained: Tensor, is_water: Tensor, dims: tuple[str, str]
) -> xr.Dataset:
    """Return the exponents of one direction with their errors, and the share that is afloat."""

    def gridded(values: Tensor) -> Tensor:
        field = values.new_full((*values.shape[:-1], *is_water.shape), math.nan)
        field[..., is_water] = values
        return field

    is_afloat = exponent.isfinite()
    afloat = is_afloat.float().mean(0)
    exponent = exponent.where(afloat >= LEAST_AFLOAT, math.nan)
    explained = explained.where(is_afloat, math.nan).nanmean(0)
    about = f"{name} finite-time Lyapunov exponent"
    result = results.with_errors(name, gridded(exponent), gridded(explained), dims, about, "s-1")
    about = f"share of the samples in which the {name} path neither strands nor leaves"
    attributes = {"long_name": about, "units": "1"}
    return result.assign({f"{name}_afloat": (dims, gridded(afloat).numpy(), attributes)})
