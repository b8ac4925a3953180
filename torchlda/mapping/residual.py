"""Scales too small for the filter, recovered close to the drifters by kriging what it leaves over."""

import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchlda.filters import linalg
from torchlda.inference.blocks import Velocities
from torchlda.inference.scales import Scales

MOST_NEIGHBOURS, LONGEST_LAG = 500, 8
REACH = 3.0  # in lengths of the largest scale
POINTS_AT_ONCE = 2000


def krige(residuals: Velocities, scales: Scales, dt: float, step: int, points: Tensor) -> tuple[Tensor, Tensor]:
    """The current at `scales`, `[N, 2]`, and the share of its variance that is left, `[N]`, at `points`.

    It uses the `residuals` at `step`, and at as many steps on either side as `MOST_NEIGHBOURS` allows.
    """
    correction, left = (torch.zeros(points.shape, dtype=torch.float32), torch.ones(len(points), dtype=torch.float32))
    lags = torch.arange(LONGEST_LAG + 1)
    first, last = torch.searchsorted(residuals.step, torch.stack([step - lags, step + lags + 1]))
    lag = int((last - first <= MOST_NEIGHBOURS).sum().sub(1).clamp(min=0))
    near = residuals.map(lambda values: values[first[lag] : last[lag]])
    if not len(near.step) or not len(scales.length):
        return correction, left

    reach, origin = REACH * float(scales.length.max()), near.position[0]
    distance, _ = KDTree(near.position).query(points, distance_upper_bound=reach)
    scales, position, time = (
        scales.map(Tensor.float),
        (near.position - origin).float(),
        (near.step - step).float() * dt,
    )
    own = scales.drifter_covariance(time, near.drifter)
    root = linalg.root(scales.component_covariance(position, position, time[:, None] - time) + own)
    values = linalg.whiten(root, near.velocity.float())
    for chunk in torch.tensor(distance < reach).nonzero()[:, 0].split(POINTS_AT_ONCE):
        cross = scales.component_covariance(position, (points[chunk] - origin).float(), time[:, None])
        weights = linalg.whiten(root, cross)
        correction[chunk], left[chunk] = (weights.mT @ values, 1 - weights.square().sum(0) / scales.variance.sum())
    return correction, left.clamp(min=0)
