"""The sampling error of a statistic of tracks that are not independent.

Drifters that are in the water together feel the same eddies, tide and wind. One drifter may stay
in the same eddy for weeks. So the stretches are left out in whole groups: once by their time, and
once by their drifter. The wider of the two intervals is kept.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats
from scipy.cluster.hierarchy import fcluster, ward

from torchlda.products.diagnostics.paths.tracks.estimators import Estimator
from torchlda.products.diagnostics.results import INTERVAL

FEWEST_GROUPS = 2.5  # An effective number of times that is under this gives a very wide interval.
PLACES_PER_TIME = 4  # The pairs of each time are then divided among so many places.
MOST_CLUSTERED = 1000  # of the stretches of one time, which are used to find those places


def effective_count(sizes: np.ndarray) -> np.ndarray:
    """Return Kish's number of equal groups that groups of these `sizes` `[G, ...]` are worth."""
    return sizes.sum(0) ** 2 / np.maximum((sizes**2).sum(0), 1)


def split_by_place(group: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Return finer groups, in which stretches also start near each other."""
    finer = PLACES_PER_TIME * group
    for number in np.unique(group):
        own = position[group == number]
        some = own[:: -(-len(own) // MOST_CLUSTERED)]
        if len(some) > 1:
            tree = ward(np.stack([some.real, some.imag], -1))
            cluster = fcluster(tree, PLACES_PER_TIME, "maxclust") - 1
            finer[group == number] += cluster[abs(own[:, None] - some).argmin(-1)]
    return finer


def errors_of(
    estimator: Estimator, sums: np.ndarray, groupings: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard error of an estimate, and the half width of its 90 % interval.

    Args:
        sums: What each stretch adds to the sums, `[N, K, M]`.
        groupings: Ways to give each stretch the number of a group, `[N]`. Where the first has only
            one group, the errors are NaN.
    """
    stds, half_widths = np.stack([_jackknife(estimator, sums, each) for each in groupings], 1)
    is_known = np.isfinite(stds[0])
    return (
        np.where(is_known, np.fmax.reduce(stds), np.nan),
        np.where(is_known, np.fmax.reduce(half_widths), np.nan),
    )


def _jackknife(estimator: Estimator, sums: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return those two errors, stacked, from leaving out each group in turn."""
    numbers, index = np.unique(group, return_inverse=True)
    of_groups = np.zeros((len(numbers), *sums.shape[1:]), sums.dtype)
    np.add.at(of_groups, index, sums)
    total = of_groups.sum(0)
    change = estimator.estimate(total - of_groups) - estimator.estimate(total)

    sizes = of_groups[:, 0].real
    count = np.maximum((sizes > 0).sum(0), 1)
    std = np.sqrt((count - 1) / count * (change**2).sum(0))  # With one group, the change is NaN.
    degrees_of_freedom = np.maximum(effective_count(sizes) - 1, 1)
    return np.stack([std, std * stats.t.ppf(INTERVAL[1], degrees_of_freedom)])
