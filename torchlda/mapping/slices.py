"""The map at one time: tiles blended, turned to east and north, and differentiated."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.ndimage import find_objects, label
from torch import Tensor

from torchlda.geo.grid import Grid
from torchlda.geo.plane import Plane
from torchlda.inference.scales import Scales
from torchlda.inference.statistics import Statistics
from torchlda.mapping.fields import Fields, Solution
from torchlda.mapping.tiles import Tile

Window = tuple[slice, slice]


class Blender:
    """Puts solutions on `grid`. Where no tile reaches, the current is zero, with the variance of all the scales."""

    def __init__(self, grid: Grid, plane: Plane, statistics: Statistics) -> None:
        lon, lat = plane.locate(*np.meshgrid(grid.x.numpy(), grid.y.numpy()))
        self.east, self.stretch = (
            torch.tensor(plane.east(lon)).to(torch.complex64),
            torch.tensor(plane.stretch(lat)).float(),
        )
        self.grid, self.spacing, self.statistics = grid, float(grid.x[1] - grid.x[0]), statistics
        scales = statistics.scales
        variance = scales.variance.sum().expand(2)
        self.prior = torch.cat([variance, self.slope_variance(scales), 0 * variance[:1]]).float()[:, None, None]
        self.blank = self._finished(torch.zeros(8, *lon.shape, dtype=torch.float32), (slice(None), slice(None)))

    def slope_variance(self, scales: Scales) -> Tensor:
        """Of the vorticity and the divergence of `scales`, as centred differences on the grid give them."""
        stencil = self.spacing * scales.length.new_tensor([[1, 0], [-1, 0], [0, 1], [0, -1]])
        weights = stencil.new_tensor([[0, 0, -1, 1, 1, -1, 0, 0], [1, -1, 0, 0, 0, 0, 1, -1]]) / (2 * self.spacing)
        return ((weights @ scales.covariance(stencil, stencil.new_zeros(4))) * weights).sum(-1).clamp(min=0)

    def __call__(
        self, steps: Sequence[int], solved: Sequence[tuple[Tile, Solution]]
    ) -> Iterator[dict[str, np.ndarray]]:
        """The map's fields at each of `steps`."""
        parts = []
        for tile, solution in solved:
            (rows, columns), weight = tile.weights(self.grid)
            if min(weight.shape) > 1:
                fields = Fields(solution, Grid(self.grid.x[columns], self.grid.y[rows]))
                parts.append((rows, columns, weight, fields, self.slope_variance(solution.unresolved)[:, None, None]))
        windows, sums = (
            self._windows([part[:2] for part in parts]),
            torch.zeros(8, *self.east.shape, dtype=torch.float32),
        )
        for step in steps:
            for rows, columns, weight, fields, unresolved in parts:
                velocity, spread = fields(step)
                spread[2:4] += unresolved
                sums[:, rows, columns] += weight * torch.cat([velocity, spread, torch.ones_like(weight)[None]])
            found = {name: values.copy() for name, values in self.blank.items()}
            for window in windows:
                for name, values in self._finished(sums[:, *window], window).items():
                    found[name][window] = values
                sums[:, *window] = 0
            yield found

    def _windows(self, reached: list[Window]) -> list[Window]:
        """Rectangles that do not overlap, and hold all that is `reached` with a margin for its derivatives."""
        covered = np.zeros(self.east.shape, bool)
        for rows, columns in reached:
            covered[max(rows.start - 2, 0) : rows.stop + 2, max(columns.start - 2, 0) : columns.stop + 2] = True
        while True:
            windows = find_objects(label(covered)[0])
            if all(covered[window].all() for window in windows):
                return windows
            for window in windows:
                covered[window] = True

    def _finished(self, sums: Tensor, window: Window) -> dict[str, np.ndarray]:
        east, stretch, axes = self.east[window], self.stretch[window], (self.grid.y[window[0]], self.grid.x[window[1]])
        velocity, spread, known = (sums / sums[-1].clamp(min=1)).split([2, 5, 1])
        spread = spread + (1 - known) * self.prior
        xx, yy, vorticity, divergence, xy = spread * self.statistics.factor(velocity.square().sum(0), spread[:2].sum(0))

        # On a conformal map, derivatives are those of the velocity over the stretch, times its square.
        (u_y, v_y), (u_x, v_x) = torch.gradient(
            velocity / stretch,
            spacing=[(axis - axis[0]).float() for axis in axes],
            dim=[1, 2],
        )
        turned, (cos, sin) = torch.complex(*velocity) / east, (east.real, east.imag)
        along = xx * cos**2 + yy * sin**2 + 2 * xy * cos * sin
        fields = {
            "u": turned.real,
            "v": turned.imag,
            "u_std": along.clamp(min=0).sqrt(),
            "v_std": (xx + yy - along).clamp(min=0).sqrt(),
            "vorticity": (v_x - u_y) * stretch**2,
            "divergence": (u_x + v_y) * stretch**2,
            "vorticity_std": vorticity.sqrt() * stretch,
            "divergence_std": divergence.sqrt() * stretch,
        }
        return {name: values.numpy() for name, values in fields.items()}
