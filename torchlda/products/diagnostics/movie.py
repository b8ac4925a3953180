"""The samples of a current on a grid through time, and particles that they carry.

A sample is costly to evaluate, and every particle needs it at every step. So the samples are put on
a grid once, and interpolated from there: by cubics in space, and by cubics in time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor
from torch.nn.functional import grid_sample

from torchlda.core.limits import require_memory
from torchlda.geo.grid import Grid
from torchlda.products.diagnostics.samples import CurrentSamples

# PyTorch's own cubics do not reproduce a linear field. So each frame is first refined this many
# times by cubics that do, and is then interpolated linearly.
REFINEMENT = 3
LAND_REFINEMENT = 4  # The land is looked up on a grid that is this many times finer.
CELLS_PER_STEP = 1.5  # A fast particle crosses at most this many cells of the grid in a step.
FAST_QUANTILE = 0.99  # of the speeds in one sample


@dataclass(frozen=True)
class Particles:
    """N particles in each of S samples, at one time.

    Attributes:
        time: That time.
        position: Where they are, `[S, N, 2]`. One that has stopped stays where it last was.
        stranded: Whether each has met the land, `[S, N]`.
        gone: Whether each has left the movie's box, `[S, N]`.
    """

    time: float
    position: Tensor
    stranded: Tensor
    gone: Tensor

    @property
    def afloat(self) -> Tensor:
        """Whether each is still followed, `[S, N]`."""
        return ~(self.stranded | self.gone)


class Movie:
    """The `samples` over a `box`, with about this `spacing`, at two or more evenly spaced `times`.

    Attributes:
        grid: The grid, which is even on the plane.
        is_water: Which of its points are in the water, `[ny, nx]`.
        rates: How fast a particle moves on the plane, `[T, S, 2, ny, nx]`. The land has the values
            of the nearest water.
        explained: The share of the velocity's variance that the data remove, `[T, ny, nx]`.
        gradient_explained: That share for the velocity's gradients on the grid. It is far lower
            where the data fix a uniform drift, but not the eddies within it.
    """

    def __init__(self, samples: CurrentSamples, box: Tensor, spacing: float, times: Tensor) -> None:
        self.samples = samples
        self.box = box
        self.times = times
        counts = ((box[1] - box[0]) / spacing).ceil().long().clamp(min=3) + 1
        size = torch.float32.itemsize * len(times) * samples.count * 2 * int(counts.prod())
        advice = "Choose fewer `samples`, a shorter time or a smaller `region`."
        require_memory(size, "The samples on their grid", advice)
        self.grid = _even_grid(box, counts)
        self.is_water = samples.is_water(self.grid)
        if not self.is_water.any():
            self.is_water = ~self.is_water  # the water is too narrow for this grid
        self._is_land = ~samples.is_water(_even_grid(box, LAND_REFINEMENT * (counts - 1) + 1))

        nearest = distance_transform_edt(~self.is_water.numpy(), return_indices=True)[1]
        row, column = torch.from_numpy(nearest).long()
        stretch = samples.frame.stretch(self.grid.points).view_as(self.is_water).float()
        self.rates = torch.empty(len(times), samples.count, 2, *stretch.shape, dtype=torch.float32)
        self.explained = torch.empty_like(self.rates[:, 0, 0])
        self.gradient_explained = torch.empty_like(self.explained)
        for number, in_water in enumerate(samples.on_grid(self.grid, times, self.is_water)):
            velocity = in_water.map(lambda fields: fields[..., row, column])
            self.rates[number] = velocity.members * stretch
            self.explained[number] = in_water.explained(-3)[row, column]
            self.gradient_explained[number] = velocity.map(_differences).explained(-3)[row, column]
        self._finer_x, self._finer_y = (_refining_matrix(count) for count in counts.tolist())

    def frame_at(self, time: float) -> Tensor:
        """Return the rates at a time, on the refined grid: `[S, 2, ny', nx']`."""
        weights = self._weights_at(time)
        used = weights.nonzero()[:, 0]
        frames = slice(int(used[0]), int(used[-1]) + 1)
        rates = torch.tensordot(weights[frames], self.rates[frames], 1)
        return self._finer_y @ (rates @ self._finer_x.mT)

    def look_up(self, frame: Tensor, position: Tensor) -> Tensor:
        """Return fields `[S, C, ny, nx]` over the box at positions `[S, N, 2]`, as `[S, N, C]`."""
        low, high = self.box
        places = (2 * (position - low) / (high - low) - 1).to(frame)[:, None]
        return grid_sample(frame, places, padding_mode="border", align_corners=True)[:, :, 0].mT

    def explained_at(self, position: Tensor, time: float) -> Tensor:
        """Return the explained share of the velocity at positions `[S, N, 2]`, as `[S, N]`."""
        return self._share_at(self.explained, position, time)

    def gradient_explained_at(self, position: Tensor, time: float) -> Tensor:
        """Return the same for the velocity's gradients."""
        return self._share_at(self.gradient_explained, position, time)

    def _share_at(self, shares: Tensor, position: Tensor, time: float) -> Tensor:
        nearest = shares[(self.times - time).abs().argmin()]
        return self.look_up(nearest.expand(len(position), 1, -1, -1), position)[..., 0]

    def is_land(self, position: Tensor) -> Tensor:
        """Return whether each position `[..., 2]` is on land."""
        low, high = self.box
        last = torch.tensor(self._is_land.shape[::-1]) - 1
        column, row = (
            (((position - low) / (high - low)).clamp(0, 1) * last).round().long().unbind(-1)
        )
        return self._is_land[row, column]

    def follow(self, start: Tensor, times: Tensor) -> Iterator[Particles]:
        """Yield the particles at each of the `times`, which may run backward.

        They begin at `start`, which is `[N, 2]` or `[S, N, 2]`, and move by Runge and Kutta's rule
        of the fourth order.
        """
        position = start.double().expand(self.rates.shape[1], -1, -1)
        stopped = torch.zeros(position.shape[:-1], dtype=torch.bool)
        particles = Particles(float(times[0]), position, stopped, stopped)
        yield particles
        longest_step = self.longest_step()
        frame = self.frame_at(particles.time)
        for end in times[1:].tolist():
            count = max(1, math.ceil(abs(end - particles.time) / longest_step))
            for time in torch.linspace(particles.time, end, count + 1, dtype=torch.float64)[1:]:
                particles, frame = self._step(particles, frame, float(time))
            yield particles

    def _step(self, particles: Particles, frame: Tensor, time: float) -> tuple[Particles, Tensor]:
        """Return the particles at a later or earlier `time`, and the frame there."""
        dt = time - particles.time
        middle = self.frame_at(time - dt / 2)
        last = self.frame_at(time)
        here = particles.position
        k1 = self.look_up(frame, here)
        k2 = self.look_up(middle, here + dt / 2 * k1)
        k3 = self.look_up(middle, here + dt / 2 * k2)
        k4 = self.look_up(last, here + dt * k3)
        there = here + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

        is_outside = ((there < self.box[0]) | (there > self.box[1])).any(-1)
        meets_land = torch.zeros_like(is_outside)
        for place in (here + there) / 2, there:
            # The true shore has the last word, or water beside it would strand without moving.
            is_suspect = self.is_land(place) & particles.afloat
            meets_land[is_suspect] |= self.samples.is_land(place[is_suspect])
        gone = particles.gone | (particles.afloat & is_outside)
        stranded = particles.stranded | (~gone & meets_land)
        return Particles(
            time, here.where((gone | stranded)[..., None], there), stranded, gone
        ), last

    def longest_step(self) -> float:
        """Return the longest step that follows the flow through both the grid and the times."""
        speeds = self.rates[:, 0].square().sum(1).sqrt()[:, self.is_water].flatten()
        fast = float(speeds.kthvalue(math.ceil(FAST_QUANTILE * len(speeds))).values)
        cell = float(min(self.grid.x[1] - self.grid.x[0], self.grid.y[1] - self.grid.y[0]))
        interval = float(self.times[1] - self.times[0])
        return min(interval, CELLS_PER_STEP * cell / fast) if fast else interval

    def _weights_at(self, time: float) -> Tensor:
        """Return the weight of each of the movie's times in the rates at a `time`, `[T]`."""
        place = (time - self.times[0]) / (self.times[1] - self.times[0])
        return _cubic_weights(place.clamp(0, len(self.times) - 1)[None], len(self.times))[0]


def _differences(velocity: Tensor) -> Tensor:
    """Return the differences of fields `[D, 2, ny, nx]` along both axes, as `[D, 4, ny, nx]`."""
    return torch.cat(torch.gradient(velocity, dim=[-1, -2]), 1)


def _even_grid(box: Tensor, counts: Tensor) -> Grid:
    """Return the grid over a `box` that has `counts` points along `x` and along `y`."""
    axes = zip(*box.tolist(), counts.tolist(), strict=True)
    return Grid(*(torch.linspace(*axis, dtype=torch.float64) for axis in axes))


def _refining_matrix(count: int) -> Tensor:
    """Return the matrix that interpolates `count` even points to `REFINEMENT` times as many."""
    places = torch.linspace(0, count - 1, REFINEMENT * (count - 1) + 1, dtype=torch.float64)
    return _cubic_weights(places, count)


def _cubic_weights(places: Tensor, count: int) -> Tensor:
    """Return Lagrange's weights `[P, count]` on the four whole numbers nearest to each place."""
    size = min(4, count)
    first = (places.floor().long() - 1).clamp(0, count - size)
    weights = places.new_zeros(len(places), count)
    for node in range(size):
        factors = [
            (places - first - other) / (node - other) for other in range(size) if other != node
        ]
        weights[torch.arange(len(places)), first + node] = math.prod(factors)
    return weights.float()
