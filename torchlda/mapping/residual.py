"""What the filter leaves over, kriged from the velocities nearest in time.

The filter has only the larger modes, and takes the rest for slip. Kriging its residuals restores the small scales.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchlda.core import linalg
from torchlda.core.layout import cis
from torchlda.geo.grid import Grid
from torchlda.inference.blocks import TrackVelocities
from torchlda.inference.scales import Scales, Slip
from torchlda.inference.statistics import block_covariance

MOST_NEIGHBOURS, LONGEST_LAG = 600, 48
MARGIN = 4.0  # in lengths of a part: beyond it, the part's correlation is neglected
SMALL = 1 / 12  # parts under this share of the box have one lattice; larger ones have one for each two octaves
FAINT = 3e-3  # a part with less than this share of the variance is left out


def neighbours(data: TrackVelocities, step: int, most: int) -> tuple[TrackVelocities, int]:
    """The velocities at `step` and at as many steps on either side as keeps them to `most`, and that many."""
    lags = torch.arange(LONGEST_LAG + 1)
    first, last = torch.searchsorted(data.step, torch.stack([step - lags, step + lags + 1]))
    lag = int((last - first <= most).sum().sub(1).clamp(min=0))
    return data[first[lag] : last[lag]], lag


class Lattice:
    """Sums the covariances of `parts` from many places onto a `grid`, as waves on a cell that is wide enough."""

    def __init__(self, parts: Scales, grid: Grid, extent: Tensor) -> None:
        self.parts, self.origin = parts, torch.stack([grid.x[0], grid.y[0]])
        a, _, c = parts.metric
        if parts.length.isinf().all():
            self.waves, self.even = [extent.new_zeros(1)] * 2, parts.variance[:, None, None].to(torch.complex64)
            self.odd = torch.zeros_like(self.even)
        else:
            reach = torch.stack([c, a]).sqrt()  # of an elongated eddy along each axis, and the reverse of its spectrum
            cell = extent + MARGIN * (reach * parts.length).amax(-1)
            finest = torch.stack([math.pi / axis.diff().mean() for axis in (grid.x, grid.y)])
            counts = (torch.fmin((5 * reach.flip(0) / parts.length).amax(-1), finest) * cell / math.tau).ceil()
            self.waves = [math.tau / side * torch.arange(-n, n + 1) for side, n in zip(cell, counts, strict=True)]
            k = Grid(*self.waves).points
            even = (parts.density(k) * math.tau**2 / cell.prod()).mT
            # Eddies move across their wavevector, and divergence along it, which couples u + iv to its conjugate.
            odd = even * ((2 * parts.divergent - 1) * parts.eddies)[:, None] * cis(-2 * k[:, 1].atan2(k[:, 0]))
            tables = torch.stack([even, odd]).to(torch.complex64)
            self.even, self.odd = tables.unflatten(-1, (len(self.waves[1]), -1))
        self.across, self.up = (self._phases(i, axis) for i, axis in enumerate((grid.x, grid.y)))

    def gathered(self, near: TrackVelocities, weights: Tensor) -> Tensor:
        """The spectrum of the complex `weights` of the velocities `near`, for each of their steps: `[S, ny, nx]`."""
        across, up = (self._phases(i, near.position[:, i]).conj() for i in range(2))
        counts = near.step.unique_consecutive(return_counts=True)[1].tolist()
        return torch.stack(
            [y.mT @ x for y, x in zip((up * weights[:, None]).split(counts), across.split(counts), strict=True)]
        )

    def field(self, gathered: Tensor, lags: Tensor) -> Tensor:
        """`u + iv` on the grid, at these times `[S]` after the steps that were `gathered`."""
        parts = self.parts
        carried = torch.exp(-(lags.abs() / parts.memory[:, None]).clamp(max=20) + 1j * parts.frequency[:, None] * lags)
        each = (carried.to(torch.complex64) @ gathered.flatten(1)).view(-1, *gathered.shape[1:])
        direct, mirrored = torch.zeros_like(each[0]), torch.zeros_like(each[0])
        for even, odd, weights in zip(self.even, self.odd, each, strict=True):  # one part at a time stays in the cache
            direct.addcmul_(even, weights)
            mirrored.addcmul_(odd, weights)
        return self.up @ (direct + mirrored.flip(0, 1).conj()) @ self.across.mT

    def _phases(self, axis: int, places: Tensor) -> Tensor:
        return cis(((places - self.origin[axis])[:, None] * self.waves[axis]).float())


class Kriging:
    """Gives the correction on `grid` at any step. Steps that come in order share their neighbours, and the work."""

    def __init__(self, residuals: TrackVelocities, scales: Scales, slip: Slip, dt: float, grid: Grid) -> None:
        self.residuals, self.dt, self.served, self.lag = residuals, dt, range(0), 0
        scales = scales.take(scales.variance > FAINT * scales.variance.sum())
        self.statistics = scales.single(), slip.single()
        places = torch.cat([residuals.position, torch.stack([grid.x[[0, -1]], grid.y[[0, -1]]], -1)])
        extent = places.amax(0) - places.amin(0)
        self.lattices = [Lattice(parts, grid, extent) for parts in _grouped(scales, float(extent.max()))]
        self.nothing = torch.zeros(len(grid.y), len(grid.x), dtype=torch.complex64)

    def __call__(self, step: int) -> Tensor:
        """`u + iv`, `[ny, nx]`."""
        for centre in step + self.lag // 2, step:
            if step not in self.served:
                self._solve(centre)
        lags = self.dt * (step - self.steps).double()
        return sum(
            (lattice.field(x, lags) for lattice, x in zip(self.lattices, self.gathered, strict=False)), self.nothing
        )

    def _solve(self, centre: int) -> None:
        near, self.lag = neighbours(self.residuals, centre, MOST_NEIGHBOURS)
        self.served, self.steps = (
            range(centre - self.lag // 2, centre + self.lag // 2 + 1),
            near.step.unique_consecutive(),
        )
        self.gathered: list[Tensor] = []
        if len(near):
            root = linalg.root(block_covariance(*self.statistics, near.map(lambda x: x[None]), self.dt)[0])
            weights = torch.complex(*linalg.solve(root, near.velocity.mT.reshape(-1, 1).float()).view(2, -1))
            self.gathered = [lattice.gathered(near, weights) for lattice in self.lattices]


def _grouped(scales: Scales, extent: float) -> Iterator[Scales]:
    group = ((scales.length / (SMALL * extent)).log2() / 2).ceil().clamp(min=0)
    return (scales.take(group == each) for each in group.unique())
