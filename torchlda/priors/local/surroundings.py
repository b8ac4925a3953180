"""Fitting a kernel that is the same everywhere to the water of one map.

The kernel's parts are sorted into two *layers*, of small and of large parts. Each layer is steered
along the shore over a width that suits its size, and is multiplied by its own local amplitude. A
thin strip turns it along the shoreline itself. The sum of the layers is then parted into basins.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
import torch
from torch import Tensor

from torchlda.geo.land import LEAST_SHORE_ERROR
from torchlda.geo.water import WaterGrid, longer_than, sure_land
from torchlda.priors.base import FieldPrior
from torchlda.priors.local.basins import basin_weights
from torchlda.priors.local.mixed import MixedPrior, PriorSum
from torchlda.priors.local.mixing import MatrixFields, Mixing
from torchlda.priors.local.shore import LAYER_SPACINGS, shore_projection, steering, without_gain
from torchlda.priors.local.strip import AlongShoreline, ShoreStrip
from torchlda.priors.multiscale import MultiscaleKernel

MARGIN = 0.25  # of a map's longer side. The water is followed this far beyond the map.
LEAST_MARGIN = 1e3  # metres, which is more than a shoreline's error
# The water's grid has this many spacings along its longer side, unless they are then finer than
# `FINEST` or coarser than `COARSEST`. It never has more than `MOST_SPACINGS`.
SPACINGS = 320
MOST_SPACINGS = 640
FINEST = 100.0  # metres
COARSEST = 30e3  # metres
OPEN_WATER_SPACINGS = 96  # Without a shore, the grid holds only the amplitudes, which are smooth.
SMALLEST_ISLAND = 2.0  # spacings
STRIP_WIDTH = 0.1  # spacings. A wider strip makes more points of a map follow bends that it hides.
# The layer of small parts is as thin as the grid allows, and the other is this many times wider.
# More layers cost more, and did not predict withheld drifters better.
WIDTH_RATIO = 16.0
WIDTH_PER_LENGTH = 0.5  # A wall steers an eddy over about this share of the eddy's length.


def with_margin(box: np.ndarray) -> np.ndarray:
    """Return the corners `[2, 2]` of the water that shapes the prior of a map with this `box`."""
    margin = max(MARGIN * np.ptp(box, axis=0).max(), LEAST_MARGIN)
    return box + np.array([[-margin], [margin]])


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The water of a map. Each piece of work is done when it is first needed, and kept.

    Attributes:
        box: The map's corners, `[2, 2]`.
        land: The polygons of the land, which may be empty.
        observed: The places of the observations, `[N, 2]`.
        shore_error: How far the true shore may lie behind that of the `land`.
    """

    box: np.ndarray
    land: shapely.Geometry
    observed: np.ndarray
    shore_error: float = 0.0

    @cached_property
    def _spacing_at_shore(self) -> float:
        side = np.ptp(with_margin(self.box), axis=0).max()
        return float(max(np.clip(side / SPACINGS, FINEST, COARSEST), side / MOST_SPACINGS))

    @cached_property
    def water(self) -> WaterGrid:
        """The grid of the water. It leaves out the islands that are too small for it."""
        box = with_margin(self.box)
        spacing = self._spacing_at_shore
        polygons = longer_than(self.land, SMALLEST_ISLAND * spacing)
        if self.shore_error > LEAST_SHORE_ERROR * spacing:
            polygons = sure_land(shapely.multipolygons(polygons), self.shore_error)
            box = box + self.shore_error * np.array([[1], [-1]])  # where the land now ends
        water = WaterGrid(box, spacing, shapely.multipolygons(polygons)) if len(polygons) else None
        # Drifters in a river that the grid misses must not be given the current of the nearest sea.
        if water is not None and len(water.shore[0]) and self._holds_observations(water):
            return water
        return WaterGrid(box, np.ptp(box, axis=0).max() / OPEN_WATER_SPACINGS, shapely.Polygon())

    def _holds_observations(self, water: WaterGrid) -> bool:
        """Return whether most observations are at points of the grid that are in the water."""
        return bool(np.median(water.is_water.ravel()[water.nearest(self.observed)]))

    @property
    def has_shore(self) -> bool:
        """Whether any shore shapes the prior."""
        return not self.land.is_empty and not self.water.land.is_empty

    @property
    def grid_box(self) -> Tensor:
        """The first and the last point of the water's grid, `[2, 2]`."""
        return torch.from_numpy(self.water.box)

    @property
    def widths(self) -> tuple[float, float]:
        """The widths over which the small and the large parts are steered."""
        thinnest = LAYER_SPACINGS * self._spacing_at_shore
        return thinnest, WIDTH_RATIO * thinnest

    @property
    def largest_small(self) -> float:
        """The length of the largest part that counts as small. It is midway, by ratio."""
        return math.sqrt(math.prod(self.widths)) / WIDTH_PER_LENGTH

    @cached_property
    def steering(self) -> Tensor:
        """Each layer's matrix at each point of the grid, `[2 layers, 2, 2, ny, nx]`."""
        projection = shore_projection(self.water)
        wide = without_gain(steering(self.water, self.widths[1]))
        matrices = [projection, np.einsum("ijyx,jkyx->ikyx", projection, wide)]
        return torch.tensor(np.stack(matrices), dtype=torch.float32)

    @cached_property
    def basins(self) -> Tensor:
        """Each basin's weight at each point of the grid, `[B, ny, nx]`."""
        weights = basin_weights(self.water, self.box, self.observed)
        return torch.tensor(weights[:, self.water.number], dtype=torch.float32)

    @cached_property
    def strip(self) -> ShoreStrip:
        """The strip along the whole shoreline, that of the smallest islands included."""
        width = STRIP_WIDTH * self._spacing_at_shore
        return ShoreStrip(self.water.box, width, self.land, self.observed)

    @cached_property
    def along_shore(self) -> Mixing:
        """The mixing that only removes the flow through the shore, as for the thinnest layer."""
        return self._steered_by(self.steering[:1])

    def _steered_by(self, matrices: Tensor) -> Mixing:
        """Return the mixing by `matrices` on the grid, and then by those of the strip."""
        return AlongShoreline(MatrixFields.of_matrices(self.grid_box, matrices), self.strip)

    def place(
        self, kernel: MultiscaleKernel, steering: float, amplitudes: Tensor | None
    ) -> FieldPrior:
        """Return the prior that a `kernel` gives here.

        Args:
            kernel: The prior of open water.
            steering: From 0, where the large parts have the matrices of the small ones, to 1.
            amplitudes: Those of the layers, `[2, ny, nx]`, if they vary.
        """
        if not self.has_shore and amplitudes is None:
            return kernel
        terms = []
        for layer, parts in layers_of(kernel, self.largest_small):
            amplitude = torch.ones(()) if amplitudes is None else amplitudes[layer]
            if self.has_shore:
                matrices = amplitude * self.steering[:1].lerp(self.steering[layer], steering)
                terms.append(MixedPrior(parts, self._steered_by(matrices)))
            else:
                terms.append(
                    MixedPrior(parts, MatrixFields.of_scalars(self.grid_box, amplitude[None]))
                )
        prior = PriorSum(terms, typical=kernel)
        if not self.has_shore or len(self.basins) == 1:
            return prior
        return MixedPrior(prior, MatrixFields.of_scalars(self.grid_box, self.basins))


def layers_of(
    kernel: MultiscaleKernel, largest_small: float
) -> Iterator[tuple[int, MultiscaleKernel]]:
    """Yield the number of each layer that has any part of a `kernel`, and its parts."""
    for layer in range(2):
        families = [x.take((x.length > largest_small) == layer) for x in kernel.families]
        if any(map(len, families)):
            yield layer, MultiscaleKernel(families)
