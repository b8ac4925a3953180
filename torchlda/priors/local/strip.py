"""The thin strip in which the current turns along the shoreline itself.

The matrices of `shore.py` know the shore only as well as their grid does. So the current is last
multiplied by

    B = I - e ⟨n nᵀ⟩,

which is computed from the land's polygons at each place where the current is wanted. The mean is
over the normals `n` of the nearest pieces of the shoreline, and a piece that is touched has all the
weight. The factor `e` is 1 on the shoreline, and 0 from the strip's edge on.

The strip narrows so as to leave out every observation. So it never contradicts one, and the fit of
the prior need not know of it.
"""

from dataclasses import dataclass, replace

import numpy as np
import shapely
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from torch import Tensor

from torchlda.data.points import Probes
from torchlda.geo.water import pieces_of_shore
from torchlda.priors.local.mixing import Mixing

NEAREST_PIECES = 8  # the most pieces of the shoreline whose normals are averaged
TOUCHING = 1e-9  # of the strip's width. No distance is less, which keeps the weights finite.
# Pieces are at most a width long. So a place in the strip is within this many widths of the middle
# of one.
REACH = 1.5


class ShoreStrip:
    """The places within a `width` of the shoreline, on either side of it.

    Args:
        box: The corners, `[2, 2]`, of the rectangle whose shoreline counts.
        land: Its polygons.
        observed: The places, `[N, 2]`, that the strip leaves out.
    """

    def __init__(
        self, box: np.ndarray, width: float, land: shapely.Geometry, observed: np.ndarray
    ) -> None:
        self.width = width
        middles, vectors = pieces_of_shore(land, width, box)
        self.middles = KDTree(middles)
        self.lengths = np.hypot(*vectors.T)
        self.tangents = vectors / self.lengths[:, None]

        # Most places are far from the shore, and a raster tells so faster than the tree does.
        self.corner = box[0]
        self.cell_counts = np.ceil(np.ptp(box, axis=0) / (REACH * width)).astype(int)
        has_middle = np.zeros(self.cell_counts, bool)
        has_middle.flat[self._cells(middles)] = True
        self.is_near = ndimage.maximum_filter(has_middle, 3)
        # An observation matters up to a width beyond the strip.
        is_fairly_near = ndimage.maximum_filter(self.is_near, 3)
        self.observed = KDTree(observed[is_fairly_near.ravel()[self._cells(observed)]])

    def _cells(self, places: np.ndarray) -> np.ndarray:
        """Return the index in the flattened raster of the cell that is nearest to each place."""
        indices = np.nan_to_num((places - self.corner) / (REACH * self.width)).astype(int)
        return np.ravel_multi_index(tuple(indices.T), tuple(self.cell_counts), mode="clip")

    def may_hold(self, places: np.ndarray) -> np.ndarray:
        """Return the rows of the `places` `[N, 2]` that may be in the strip. No others are."""
        rows = np.flatnonzero(self.is_near.ravel()[self._cells(places)])
        return rows[np.isfinite(places[rows]).all(-1)]

    def projections(self, places: np.ndarray) -> np.ndarray:
        """Return the matrix `B` at each of the `places` `[N, 2]`, as `[N, 2, 2]`."""
        reach = REACH * self.width
        _, pieces = self.middles.query(places, NEAREST_PIECES, distance_upper_bound=reach)
        is_found = pieces < self.middles.n
        pieces = np.where(is_found, pieces, 0)
        distances = np.where(is_found, self._distances(places, pieces), self.width)
        distances = distances.clip(TOUCHING * self.width, self.width)

        # These are the weights of Franke and Little, which fall to zero at the strip's edge.
        weights = (self.width / distances - 1) ** 2
        weights /= weights.sum(-1, keepdims=True).clip(TOUCHING)
        normals = self.tangents[pieces][..., ::-1] * [1, -1]
        mean_product = (weights[..., None] * normals).swapaxes(1, 2) @ normals

        to_shore = distances.min(-1)
        to_observation, _ = self.observed.query(places, distance_upper_bound=self.width)
        way_out = to_shore / np.minimum(self.width, to_shore + to_observation)  # 1 at the edge
        factor = np.cos(np.pi / 2 * way_out) ** 2
        return np.eye(2) - factor[:, None, None] * mean_product

    def _distances(self, places: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """Return how far each of the `places` `[N, 2]` is from each of its `pieces` `[N, K]`."""
        offsets = places[:, None] - self.middles.data[pieces]
        tangents = self.tangents[pieces]
        half_lengths = self.lengths[pieces] / 2
        along = (offsets * tangents).sum(-1).clip(-half_lengths, half_lengths)
        return np.linalg.norm(offsets - along[..., None] * tangents, axis=-1)


@dataclass(frozen=True)
class AlongShoreline(Mixing):
    """Multiplies the velocity that a `first` mixing gives by the matrix `B` of a `strip`.

    The divergence and the vorticity stay those of the first mixing. The slopes of `B` are infinite
    at each corner of the shoreline, and a map's grid could show them only as noise.
    """

    first: Mixing
    strip: ShoreStrip

    @property
    def copies(self) -> int:
        return self.first.copies

    def inner(self, probes: Probes) -> Probes:
        return self.first.inner(probes)

    def matrices(self, probes: Probes) -> Tensor:
        matrices = self.first.matrices(probes)
        if "u" not in probes.components:
            return matrices
        places = probes.position.numpy(force=True).reshape(-1, 2)
        near = self.strip.may_hold(places)
        if not len(near):
            return matrices
        projections = torch.from_numpy(self.strip.projections(places[near])).to(matrices)
        rows = torch.from_numpy(near).to(matrices.device)
        u = probes.components.index("u")
        turned = matrices.flatten(1, -3).clone()
        turned[:, rows, u : u + 2] = projections @ turned[:, rows, u : u + 2]
        return turned.view(matrices.shape)

    def to(self, device: torch.device) -> "AlongShoreline":
        return replace(self, first=self.first.to(device))
