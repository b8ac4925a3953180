"""Cutting a record into tiles in space and time, which are smoothed apart and blended.

Only tiles that a drifter visits exist, and each has an effort in proportion to its size. So the cost of a map grows
linearly with its duration and with the visited area, and its resolution does not fall.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.geo.grid import Grid
from torchlda.inference.blocks import TrackVelocities
from torchlda.inference.scales import Scales

LONGEST, OVERLAP = 600, 32  # steps: of a period, and those on either side that it also takes in
EDDIES_ACROSS = 32  # a tile's side, in lengths of the typical eddy
HALO, BORDER = 1 / 8, 0.04  # of the side: around a tile, and around all the fixes
LEAST_HALO = 2 / EDDIES_ACROSS  # of the usual side
CROWD, MOST_AT_ONCE = 400, 2000  # velocities in a step: a tile with more is quartered, and in the end refused
MOST_SPLITS, MOST_TILES = 3, 300


@dataclass(frozen=True)
class Tile:
    """A `core` that fades out over a `halo`. `box` holds both, within the map. Each is two corners, `[2, 2]`."""

    core: Tensor
    halo: float
    box: Tensor
    effort: float

    def inside(self, data: TrackVelocities) -> TrackVelocities:
        """The velocities that the tile takes in."""
        return data[_within(data.position, self.box)]

    def weights(self, grid: Grid) -> tuple[tuple[slice, slice], Tensor]:
        """The rows and columns of `grid` that the tile reaches, and its weight there."""
        spans, fades = [], []
        for axis, (low, high) in zip((grid.x, grid.y), self.core.mT.tolist(), strict=True):
            spans.append(
                slice(*torch.searchsorted(axis, axis.new_tensor([low - self.halo, high + self.halo])).tolist())
            )
            beyond = (axis[spans[-1]] - axis[spans[-1]].clamp(low, high)) / self.halo
            fades.append(torch.cos(math.pi / 2 * beyond).square().float())
        return (spans[1], spans[0]), fades[1][:, None] * fades[0]


@dataclass(frozen=True)
class Period:
    """The `tiles` that map the steps `own`, from the `data` at `steps`, which reach a little further."""

    own: Tensor
    steps: Tensor
    data: TrackVelocities
    tiles: list[Tile]


def box_around(places: Tensor) -> Tensor:
    """The two corners of a box around `places` `[N, 2]`, with a border."""
    low, high = places.aminmax(dim=0)
    border = (BORDER * (high - low).max()).clamp(min=1.0)
    return torch.stack([low - border, high + border])


def tile_side(scales: Scales) -> float:
    """In proportion to the length that half of the eddies' energy is below."""
    eddies = scales.take(scales.eddies)
    length, order = eddies.length.sort()
    return EDDIES_ACROSS * float(
        length[torch.searchsorted(eddies.variance[order].cumsum(0), eddies.variance.sum() / 2)]
    )


def cut(data: TrackVelocities, steps: Tensor, box: Tensor, side: float, usual: float = 0.0) -> list[Period]:
    """The periods of a map over `box` at `steps`, in tiles of about `side`.

    Tiles that are far narrower than the `usual` ones overlap by a larger share, or their seams would show.
    """
    halo = min(max(HALO, LEAST_HALO * usual / side), 1)
    periods, parts = [], torch.arange(len(steps)).tensor_split(math.ceil(len(steps) / LONGEST))
    for rows in parts:
        taken = steps[max(0, int(rows[0]) - OVERLAP) : int(rows[-1]) + 1 + OVERLAP]
        during = data.during(int(taken[0]), int(taken[-1]))
        region = box if len(parts) == 1 or not len(during) else box_around(during.position).clamp(*box)
        tiles = _tiles(during, region, box, side, halo) if len(during) else []
        periods.append(Period(steps[rows], taken, during, tiles))
    return periods


def _tiles(data: TrackVelocities, region: Tensor, box: Tensor, side: float, halo: float) -> list[Tile]:
    extent = region[1] - region[0]
    counts = (extent / side).ceil() if extent.prod() > side**2 or extent.max() > 3 * side else torch.ones_like(extent)
    size = extent / counts
    visited = ((data.position - region[0]) / size).floor().clamp(0 * counts, counts - 1).unique(dim=0)
    if len(visited) > MOST_TILES:
        raise InputError(
            f"The drifters visit {len(visited)} tiles of {side / 1e3:.3g} km within {LONGEST} steps, and the limit is "
            f"{MOST_TILES}. Choose a `region`, or a coarser `resolution`."
        )
    effort = min(1.0, max(float(size.prod()) / side**2, 1 / len(visited)))
    cores = region[0] + size * torch.stack([visited, visited + 1], 1)
    return [tile for core in cores for tile in _uncrowded(data, core, box, effort, halo, MOST_SPLITS)]


def _uncrowded(
    data: TrackVelocities, core: Tensor, box: Tensor, effort: float, share: float, splits: int
) -> Iterator[Tile]:
    halo = share * float((core[1] - core[0]).prod().sqrt())
    tile = Tile(core, halo, (core + core.new_tensor([[-halo], [halo]])).clamp(*box), effort)
    if not len(data := tile.inside(data)):
        return
    crowd = int(data.step.unique_consecutive(return_counts=True)[1].max())
    if crowd > CROWD and splits:
        for corner in torch.cartesian_prod(*[torch.arange(2)] * 2):
            quarter = core[0] + (core[1] - core[0]) / 2 * torch.stack([corner, corner + 1])
            if _within(data.position, quarter).any():
                yield from _uncrowded(data, quarter, box, effort, share, splits - 1)
    elif crowd > MOST_AT_ONCE:
        raise InputError(f"{crowd} drifters are together at once, and the limit is {MOST_AT_ONCE}: choose a `region`.")
    else:
        yield tile


def _within(places: Tensor, box: Tensor) -> Tensor:
    return ((places >= box[0]) & (places <= box[1])).all(-1)
