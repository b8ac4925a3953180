"""Kriging a record that is too large for one solve, as overlapping tiles.

A tile is solved from its own observations and as many again from around it, so neighbouring tiles
agree closely where they are blended. Each has the inertial frequency of its own latitude.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchlda.data.points import PointObservations, Probes
from torchlda.filters.posterior import FieldPosterior
from torchlda.flows.fields import RandomFields
from torchlda.geo.grid import Grid
from torchlda.kriging.neighbours import Neighbourhoods
from torchlda.kriging.partition import Partition, fade, with_overlap
from torchlda.kriging.posterior import Kriging, KrigingSettings
from torchlda.priors.base import FieldPrior
from torchlda.priors.slip import Slip

# A tile is halved if the inertial frequencies at its two ends change the prior's correlation by
# more than this, at any lag up to a week.
CORIOLIS_TOLERANCE = 0.1
LAGS = 3600 * torch.arange(7 * 24, dtype=torch.float64)
# Blending two currents across a line adds their difference over the width of the blend to the
# divergence. Blending in time adds none. So a tile is kept this many eddies wide.
NARROWEST = 10.0
LEAST_SHARE = 0.25  # of the `tile_size`, that even an empty tile takes in from around it


def krige(
    prior: FieldPrior, slip: Slip, observations: PointObservations, settings: KrigingSettings
) -> FieldPosterior:
    """Return the posterior. It is tiled if the observations are many, or span many latitudes."""
    whole = Kriging(prior.at_coriolis(observations.coriolis.mean()), slip, observations, settings)

    def axis_of_latitude(box: np.ndarray) -> int | None:
        if observations.frame is None:
            return None
        corners = torch.cartesian_prod(*torch.from_numpy(box[:, :2]).mT)
        coriolis = observations.frame.coriolis(corners).view(2, 2)
        if _correlation_gap(prior, *coriolis.aminmax(), observations.probes) < CORIOLIS_TOLERANCE:
            return None
        return int(coriolis.diff(dim=1).abs().max() > coriolis.diff(dim=0).abs().max())

    fits = len(observations) <= settings.tile_size
    most = settings.tile_size if fits else settings.tile_size // 2
    tiles = Partition(
        whole.index, most, axis_of_latitude, NARROWEST * whole.index.yardstick.eddy_size
    )
    return (
        whole if len(tiles) == 1 else Tiles(prior, slip, observations, settings, whole.index, tiles)
    )


def _correlation_gap(prior: FieldPrior, lowest: Tensor, highest: Tensor, like: Probes) -> float:
    """Return the most by which the correlation in time differs between two Coriolis parameters."""
    series = Probes(like.position[:1].expand(len(LAGS), 2), LAGS.to(like.time))
    first, second = (prior.at_coriolis(f).covariance(series[:1], series) for f in (lowest, highest))
    return float((first - second).abs().max() / first.max())


class Tiles(FieldPosterior):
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
            count = int(np.clip(2 * self.partition.counts[number], LEAST_SHARE * size, size))
            box = self.partition.boxes[number]
            rows = np.sort(self.index.nearest(with_overlap(box), count))
            centre = torch.from_numpy(box[:, :2].mean(0))
            coriolis = 0.0 if self.frame is None else self.frame.coriolis(centre[None])[0]
            own = self.observations[torch.from_numpy(rows).to(self.device)]
            self._tiles[number] = Kriging(
                self.prior.at_coriolis(coriolis), self.slip, own, self.settings
            )
        return self._tiles[number]

    def mean_at(self, probes: Probes) -> Tensor:
        return self._blended(probes, lambda number, some, rows: self.tile(number).mean_at(some))

    def covariance_at(self, probes: Probes) -> Tensor:
        probes = probes.to(self.device)
        parts = list(self.partition.assign(probes.events))
        found = torch.cat([self.tile(number).covariance_at(probes[rows]) for number, rows in parts])
        return found[torch.cat([rows for _, rows in parts]).argsort()]

    def draw(self, count: int, generator: torch.Generator) -> RandomFields:
        # Every tile conditions the same currents from the prior, so that a draw has no seams.
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))

        @cache
        def of_tile(number: int) -> RandomFields:
            return self.tile(number).draw(count, torch.Generator().manual_seed(seed))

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
        """Yield the mean at each time. A tile is solved when it is due, and then forgotten."""
        axes = [axis.numpy(force=True) for axis in (grid.x, grid.y, times)]
        inside = [
            axis.clip(*ends)[:, None]
            for axis, ends in zip(axes, self.partition.whole.T, strict=True)
        ]
        # For each axis, the weight of each tile along it: `[points, tiles]`.
        by_x, by_y, by_time = (
            torch.tensor(
                fade(values[..., None], self.partition.boxes[..., axis, None])[..., 0],
                dtype=torch.float32,
                device=self.device,
            )
            for axis, values in enumerate(inside)
        )
        by_time *= by_x.any(0) & by_y.any(0)
        running: dict[int, Iterator[Tensor]] = {}
        for row, shares in enumerate(by_time):
            total = by_x.new_zeros(4, len(grid.y), len(grid.x))
            for number in shares.nonzero()[:, 0].tolist():
                columns, rows, steps = (
                    _span(weights[:, number]) for weights in (by_x, by_y, by_time)
                )
                if number not in running:
                    running[number] = self.tile(number).mean_on_grid(
                        Grid(grid.x[columns], grid.y[rows]), times[steps]
                    )
                weight = shares[number] * by_y[rows, number, None] * by_x[columns, number]
                total[:, rows, columns] += weight * next(running[number])
                if row == steps.stop - 1:
                    del running[number], self._tiles[number]
            yield total / ((by_y * shares) @ by_x.mT)


def _span(weights: Tensor) -> slice:
    """Return the stretch in which `weights` are not zero."""
    reached = weights.nonzero()[:, 0]
    return slice(int(reached[0]), int(reached[-1]) + 1)
