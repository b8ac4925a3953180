"""How much of the unresolved current's variance is left near the drifters."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchlda.core import linalg
from torchlda.geo.grid import Grid
from torchlda.inference.blocks import TrackVelocities
from torchlda.inference.scales import Scales, Slip
from torchlda.mapping.residual import neighbours

MOST_NEIGHBOURS = 300
REACH = 3.0  # in lengths of the largest part
POINTS_AT_ONCE = 1000
NEAR = 0.4  # where less than this is left, it changes quickly, so every point is computed


def variance_left(data: TrackVelocities, scales: Scales, slip: Slip, dt: float, step: int, grid: Grid) -> Tensor:
    """The share of the variance of `scales` that kriging the `data` leaves at `step`, `[ny, nx]`."""
    near, shape = neighbours(data, step, MOST_NEIGHBOURS)[0], (len(grid.y), len(grid.x))
    if not (len(near) and len(scales.length)):
        return torch.ones(shape, dtype=torch.float32)
    origin, typical = near.position[0], float((scales.variance @ scales.length.log() / scales.variance.sum()).exp())
    scales, here, lag = scales.single(), (near.position - origin).float(), near.step - step
    own = slip.single().covariance(lag.float() * dt, near.drifter, dt) + near.error.float().diag()
    total = scales.component_covariance(here, here, lag[:, None] - lag, dt) + own
    precision = torch.cholesky_inverse(linalg.root(total).double(), upper=True).float()

    def left(points: Tensor) -> Tensor:
        gaps = (here.clamp(*points.aminmax(dim=0)) - here).norm(dim=-1)
        if not len(used := (gaps < REACH * scales.length.max()).nonzero()[:, 0]):
            return torch.ones_like(points[:, 0])
        cross = scales.component_covariance(here[used], points, lag[used, None], dt)
        return 1 - ((precision[used[:, None], used] @ cross) * cross).sum(0) / scales.variance.sum()

    fine = Grid(grid.x - origin[0], grid.y - origin[1]).single()
    coarse = fine.map(lambda axis: _coarser(axis, typical / 1.5))
    share = torch.cat([left(chunk) for chunk in coarse.points.split(POINTS_AT_ONCE)]).view(1, 1, len(coarse.y), -1)
    if share.shape[2:] != shape:
        share = interpolate(share, shape, mode="bilinear", align_corners=True)
        for index in (share.view(-1) < NEAR).nonzero()[:, 0].split(POINTS_AT_ONCE):
            if len(index):
                share.view(-1)[index] = left(torch.stack([fine.x[index % shape[1]], fine.y[index // shape[1]]], -1))
    return share[0, 0].clamp(0, 1)


def _coarser(axis: Tensor, spacing: float) -> Tensor:
    """`axis` with its ends, and with fewer points if they are under half of `spacing` apart."""
    count = int((axis[-1] - axis[0]) / spacing) + 2
    return (
        axis if 2 * count > len(axis) else interpolate(axis[None, None], count, mode="linear", align_corners=True)[0, 0]
    )
