"""From a current on the plane to the same current on the Earth."""

import torch
from torch import Tensor

from torchlda.geo.frame import Frame

NUDGE = 1e3  # metres, for the gradient of a projection's stretch


def compass_matrix(frame: Frame, position: Tensor) -> Tensor:
    """Return the matrix that puts a current on the Earth, at each position `[N, 2]`: `[N, 4, 4]`.

    It multiplies `u`, `v`, the divergence and the vorticity on the plane. It gives the velocity
    east and north in m/s, and the true divergence and vorticity per second. On a conformal map
    that stretches lengths by `s`, those two are `s²` times the divergence and curl of `(u, v) / s`.
    """
    east = frame.east(position)
    stretch = frame.stretch(position)
    nudges = torch.eye(2).to(position) * NUDGE / frame.length_unit
    slope_x, slope_y = (
        (frame.stretch(position + nudge) - frame.stretch(position - nudge)) / (2 * nudge.norm()) for nudge in nudges
    )
    zero = torch.zeros_like(stretch)
    rows = [
        torch.stack([east.real, east.imag, zero, zero], -1) * frame.speed_unit,
        torch.stack([-east.imag, east.real, zero, zero], -1) * frame.speed_unit,
        torch.stack([-slope_x, -slope_y, stretch, zero], -1) / frame.time_unit,
        torch.stack([slope_y, -slope_x, zero, stretch], -1) / frame.time_unit,
    ]
    return torch.stack(rows, -2)
