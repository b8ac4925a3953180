"""Kriging a record that is too large for one solve, as overlapping tiles.

A tile is a box in space and time. It is solved from its own observations and as many again from
around it, so neighbouring tiles agree closely where they are blended. Each has the inertial
frequency of its own latitude.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchlda.data.points import PointObservations, Probes
from torchlda.flows.fields import RandomErrors
from torchlda.geo.grid import Grid
from torchlda.kriging.neighbours import Neighbourhoods
from torchlda.kriging.partition import Partition, fade, with_overlap
from torchlda.kriging.posterior import KrigedPosterior, Kriging, KrigingSettings
from torchlda.priors.base import FieldPrior
from torchlda.priors.slip import Slip

# A tile is halved if the inertial frequencies at its two ends change the prior's correlation by
# more than this, at any lag up to a week.
CORIOLIS_TOLERANCE = 0.1
LAGS = 3600 * torch.arange(7 * 24, dtype=torch.float64)  # every hour, in seconds
# Blending two currents across a line adds their difference over the width of the blend to the
# divergence. Blending in time adds none. So a tile is kept this many eddies wide.
NARROWEST = 10.0
# Even an empty tile takes in observations from around it: this share of the `tile_size`, but no
# more than would fill this many patches.
LEAST_SHARE = 0.25
LEAST_PATCHES = 8


def krige(
    prior: FieldPrior, slip: Slip, observations: PointObservations, settings: KrigingSettings
) -> KrigedPosterior:
    """Return the posterior. It is tiled if the observations are many, or span many latitudes."""
    whole = Kriging(prior.at_coriolis(observations.coriolis.mean()), slip, observations, settings)

    def axis_of_latitude(box: np.ndarray) -> int | None:
        """Return the axis along which latitude changes most, if a box spans too much of it."""
        if observations.frame is None:
            return None
        corners = torch.cartesian_prod(*torch.from_numpy(box[:, :2]).mT)
        coriolis = observations.frame.coriolis(corners).view(2, 2)
        if _correlation_gap(prior, *coriolis.aminmax(), observations.probes) < CORIOLIS_TOLERANCE:
            return None
        change_along_x = coriolis.diff(dim=0).abs().max()
        change_along_y = coriolis.diff(dim=1).abs().max()
        return 1 if change_along_y > change_along_x else 0

    # If there must be several tiles, half of each is left for the observations around it.
    fits = len(observations) <= settings.tile_size
    most = settings.tile_size if fits else settings.tile_size // 2
    narrowest = NARROWEST * whole.index.yardstick.eddy_size
    partition = Partition(whole.index, most, axis_of_latitude, narrowest)
    if len(partition) == 1:
        return whole
    return Tiles(prior, slip, observations, settings, whole.index, partition)


def _correlation_gap(prior: FieldPrior, lowest: Tensor, highest: Tensor, like: Probes) -> float:
    """Return the most by which the correlation in time differs between two Coriolis parameters."""
    series = Probes(like.position[:1].expand(len(LAGS), 2), LAGS.to(like.time))
    first, second = (prior.at_coriolis(f).covariance(series[:1], series) for f in (lowest, highest))
    return float((first - second).abs().max() / first.max())


class Tiles(KrigedPosterior):
    """A posterior that blends one `Kriging` for each box of a `partition`."""

    def __init__(
        self,
        prior: FieldPrior,
        slip: Slip,
        observations: PointObservations,
        settings: KrigingSettings,
        index: Neighbourhoods,
        partition: Partition,
    ) -> None:
        self.prior = prior
        self.slip = slip
        self.observations = observations
        self.settings = settings
        self.index = index
        self.partition = partition
        self.frame = observations.frame
        self.device = observations.values.device
        self._tiles: dict[int, Kriging] = {}

    def tile(self, number: int) -> Kriging:
        """Return the posterior of one tile."""
        if number not in self._tiles:
            size = self.settings.tile_size
            least = min(LEAST_SHARE * size, LEAST_PATCHES * self.settings.most_neighbours)
            count = int(np.clip(2 * self.partition.counts[number], least, size))
            box = self.partition.boxes[number]
            rows = np.sort(self.index.nearest(with_overlap(box), count))
            centre = torch.from_numpy(box[:, :2].mean(0))
            coriolis = 0.0 if self.frame is None else self.frame.coriolis(centre[None])[0]
            own = self.observations[torch.from_numpy(rows).to(self.device)]
            self._tiles[number] = Kriging(
                self.prior.at_coriolis(coriolis), self.slip, own, self.settings
            )
        return self._tiles[number]

    def tiles(self) -> list[Kriging]:
        return [self.tile(number) for number in range(len(self.partition))]

    def groups_of(self, probes: Probes) -> Iterator[tuple[Kriging, Tensor]]:
        for number, rows in self.partition.assign(probes.events.cpu()):
            for tile, own_rows in self.tile(number).groups_of(probes[rows]):
                yield tile, rows[own_rows]

    def mean_at(self, probes: Probes) -> Tensor:
        """Return the mean at each probe, blended between the tiles that reach it."""
        return self._blended(probes, lambda number, some, rows: self.tile(number).mean_at(some))

    def covariance_at(self, probes: Probes) -> Tensor:
        """Return the covariance at each probe, from the one tile that holds it."""
        probes = probes.to(self.device)
        groups = list(self.partition.assign(probes.events))
        by_tile = [self.tile(number).covariance_at(probes[rows]) for number, rows in groups]
        original_order = torch.cat([rows for _, rows in groups]).argsort()
        return torch.cat(by_tile)[original_order]

    def draw_errors(self, count: int, generator: torch.Generator) -> RandomErrors:
        """Draw `count` errors, blended between the tiles.

        Every tile has the same seed. So it conditions the same currents from the prior, and a draw
        has no seams.
        """
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))

        @cache
        def of_tile(number: int) -> RandomErrors:
            return self.tile(number).draw_errors(count, torch.Generator().manual_seed(seed))

        def values(probes: Probes, member: Tensor | None = None) -> Tensor:
            def in_tile(number: int, some: Probes, rows: Tensor) -> Tensor:
                return of_tile(number)(some, None if member is None else member.to(rows)[rows])

            return self._blended(probes, in_tile)

        return values

    def _blended(self, probes: Probes, value: Callable[[int, Probes, Tensor], Tensor]) -> Tensor:
        """Return the weighted sum of `value(tile, its probes, their rows)`, `[..., N, Q]`."""
        probes = probes.to(self.device)
        total = None
        for number, rows, share in self.partition.blend(probes.events):
            found = value(number, probes[rows], rows)
            if total is None:
                total = found.new_zeros(*found.shape[:-2], len(probes), found.shape[-1])
            total.index_add_(-2, rows, found * share[:, None].to(found))
        assert total is not None
        return total

    def mean_on_grid(self, grid: Grid, times: Tensor) -> Iterator[Tensor]:
        """Yield the mean at each time. A tile is solved when it is due, and then keeps little."""
        # A tile's weight is the product of its weights along the three axes.
        by_x = self._weights_along(0, grid.x)
        by_y = self._weights_along(1, grid.y)
        by_time = self._weights_along(2, times)
        reaches_grid = by_x.any(0) & by_y.any(0)
        by_time *= reaches_grid
        # Which tiles are due is decided on the host, and only the blending is left to the device.
        on_device = (weights.to(self.device) for weights in (by_x, by_y, by_time))
        x_weights, y_weights, time_weights = on_device

        running: dict[int, Iterator[Tensor]] = {}  # the means still to come, of each tile in use
        for step, shares in enumerate(time_weights):
            total = shares.new_zeros(4, len(grid.y), len(grid.x))  # u, v, divergence and vorticity
            for number in by_time[step].nonzero()[:, 0].tolist():
                columns = _span(by_x[:, number])
                rows = _span(by_y[:, number])
                steps = _span(by_time[:, number])
                if number not in running:
                    own_grid = Grid(grid.x[columns], grid.y[rows])
                    running[number] = self.tile(number).mean_on_grid(own_grid, times[steps])
                weight = shares[number] * y_weights[rows, number, None] * x_weights[columns, number]
                total[:, rows, columns] += weight * next(running[number])
                if step == steps.stop - 1:
                    del running[number]
                    self.tile(number).forget()
            sum_of_weights = (y_weights * shares) @ x_weights.mT
            yield total / sum_of_weights

    def _weights_along(self, axis: int, points: Tensor) -> Tensor:
        """Return each tile's weight at `points` on the axis `x`, `y` or time: `[points, tiles]`."""
        inside = points.numpy(force=True).clip(*self.partition.whole[:, axis])
        ends = self.partition.boxes[..., axis, None]
        weights = fade(inside[:, None, None], ends)[..., 0]
        return torch.tensor(weights, dtype=torch.float32)


def _span(weights: Tensor) -> slice:
    """Return the stretch in which `weights` are not zero."""
    reached = weights.nonzero()[:, 0]
    return slice(int(reached[0]), int(reached[-1]) + 1)
