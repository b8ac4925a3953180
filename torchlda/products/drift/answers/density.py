"""The probability density of an object's position at one time, and its highest-density regions.

The density is a sum of Gaussian kernels, one for each member. A kernel is as wide as the distance
to the member's k-th neighbour, so lobes and filaments keep their shape.

A region is where that density exceeds a level. A density is too high at the members that it was
made from, and its tails are too wide. So the level is taken neither from those members nor from
the density's integral, but from members that were held out.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from torchlda.products.drift.answers.mesh import FINEST_CELL, NODES, CloudMesh
from torchlda.products.drift.answers.sea import Sea

# A new path is less probable than all of n members once in n + 1 times. So fewer members than this
# cannot show where 90 % of the paths lie.
FEWEST_MEMBERS = 9
MOST_MEMBERS = 20_000  # More are thinned. These already fix a region's share to 0.004.
FOLDS = 5  # The members are held out in this many groups.
# A kernel's width is this share of the distance to neighbour number NEIGHBOURS * n^(2/3). So it
# shrinks as n^(-1/6), which is the best rate in two dimensions. The two factors give small regions
# for all the clouds of scripts/drift_regions.py. They do not affect the share that a region holds.
WIDTH_PER_DISTANCE = 0.5
NEIGHBOURS = 0.5
WIDEST_KERNEL = 1.0  # standard deviations of the cloud. A stray would otherwise stretch the mesh.
MOST_CANDIDATES = 256  # Neighbours are sought among at most this many members.
MESH_MARGIN = 3.5  # kernel widths, beyond which a kernel has 0.02 % of its mass on each side
THINNEST_CLOUD = 0.01  # a cloud's width over its length
NARROWEST_KERNEL = 1.0  # cells. A narrower one would depend on where the nodes fall.
# Members whose kernels would be narrower than this share of a cell are at one point. A contour
# through that point would hold all or none of them, so it is drawn at a share of their density.
ONE_POINT = 0.1
AROUND_ONE_POINT = 0.5
LOWEST_LEVEL = 1e-200  # Where the density rounds to zero, no region reaches.


@dataclass(frozen=True, eq=False)
class CloudDensity:
    """The density of a cloud of members.

    Attributes:
        mesh: The nodes at which it is known.
        mass: The probability around each node. It adds up to one.
        held_out: For each member, the mass at its place when its own fold is left out.
    """

    mesh: CloudMesh
    mass: np.ndarray
    held_out: np.ndarray

    def region(self, share: float) -> shapely.Geometry:
        """Return the area of highest density in which a new member lies with the chance `share`."""
        # Weibull's rule puts the k-th lowest of n values at k / (n + 1), which is the chance that a
        # new value is lower still.
        log_mass = np.log(self.held_out.clip(min=LOWEST_LEVEL))
        log_level = np.quantile(log_mass, 1 - share, method="weibull")
        return self.mesh.area_above(self.mass, float(np.exp(log_level)))


def estimate_density(places: np.ndarray, is_stranded: np.ndarray, sea: Sea) -> CloudDensity:
    """Return the density of members at `places` `[N, 2]`, in metres.

    The kernel of a member that is afloat is confined to the water, and that of a stranded one to
    the shore.
    """
    stride = 1 + (len(places) - 1) // MOST_MEMBERS
    places = places[::stride]
    is_stranded = is_stranded[::stride]

    middle, axes, whitened = _whiten(places)
    reach = MESH_MARGIN * _kernel_widths(whitened, len(places))[:, None]
    mesh = CloudMesh.covering(middle, axes, (whitened - reach).min(0), (whitened + reach).max(0))
    indices = mesh.indices_of(places)
    is_shore = mesh.nodes_beside(sea.shoreline)
    is_water = ~sea.is_land(mesh.nodes) | is_shore
    # A stranded member that lies away from the shoreline keeps its mass in the water around it.
    is_ashore = is_stranded & is_shore[*indices.round().astype(int).T]

    def widths_in_cells(members: np.ndarray) -> np.ndarray:
        _, own_axes, own_whitened = _whiten(places[members])
        cells_per_unit = np.linalg.norm(np.linalg.solve(mesh.steps, own_axes), axis=1)
        return _kernel_widths(own_whitened, len(places))[:, None] * cells_per_unit

    def mass_from(members: np.ndarray) -> np.ndarray:
        centres = indices[members]
        widths = widths_in_cells(members).clip(min=NARROWEST_KERNEL)
        ashore = is_ashore[members]
        in_water = _sum_of_kernels(centres[~ashore], widths[~ashore], is_water)
        on_shore = _sum_of_kernels(centres[ashore], widths[ashore], is_shore)
        return (in_water + on_shore) / len(centres)

    everyone = np.ones(len(places), bool)
    fold = np.arange(len(places)) % FOLDS
    held_out = np.empty(len(places))
    for number in np.unique(fold):
        is_held = fold == number
        held_out[is_held] = map_coordinates(mass_from(~is_held), indices[is_held].T, order=1)
    held_out[widths_in_cells(everyone).max(1) < ONE_POINT] *= AROUND_ONE_POINT
    return CloudDensity(mesh, mass_from(everyone), held_out)


def _whiten(places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a cloud's mean, the Cholesky factor of its covariance, and its standardised places."""
    middle = places.mean(0)
    covariance = np.cov(places.T)
    least_variance = max(FINEST_CELL**2, THINNEST_CLOUD**2 * covariance.trace())
    axes = np.linalg.cholesky(covariance + least_variance * np.eye(2))
    return middle, axes, (places - middle) @ np.linalg.inv(axes).T


def _kernel_widths(whitened: np.ndarray, count: int) -> np.ndarray:
    """Return the standard deviation of each member's kernel, in the units of `whitened`.

    The widths suit a cloud of `count` members, even if some of those are held out.
    """
    candidates = whitened[:: 1 + (count - 1) // MOST_CANDIDATES]
    rank = max(2, round(NEIGHBOURS * count ** (2 / 3) * len(candidates) / count))
    distance, _ = KDTree(candidates).query(whitened, [rank + 1])  # the nearest may be itself
    return np.minimum(WIDTH_PER_DISTANCE * distance[:, 0], WIDEST_KERNEL)


def _sum_of_kernels(centres: np.ndarray, widths: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Return the sum of Gaussians that each put a mass of one on the `allowed` nodes.

    The `centres` and the `widths` are `[N, 2]`, in cells. Each kernel is the product of a factor
    for the columns and one for the rows, so the sum is a product of two matrices.
    """
    offsets = (np.arange(NODES) - centres.T[..., None]) / widths.T[..., None]
    by_column, by_row = np.exp(-0.5 * np.minimum(offsets**2, 400))
    totals = ((by_column @ allowed) * by_row).sum(1, keepdims=True)
    return allowed * (by_column.T @ (by_row / totals))
