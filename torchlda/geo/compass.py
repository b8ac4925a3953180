"""From a current on the plane to the same current on the Earth."""

import torch
from torch import Tensor

from torchlda.geo.frame import Frame

# The gradient of a projection's stretch is a central difference over this step, in metres.
DIFFERENCE_STEP = 1e3


def compass_matrix(frame: Frame, position: Tensor) -> Tensor:
    """Return the matrix that puts a current on the Earth, at each position `[N, 2]`: `[N, 4, 4]`.

    It multiplies `u`, `v`, the divergence and the vorticity on the plane. It gives the velocity
    east and north in m/s, and the true divergence and vorticity per second. On a conformal map
    that stretches lengths by `s`, those two are `s²` times the divergence and curl of `(u, v) / s`.
    """
    east = frame.east(position)
    stretch = frame.stretch(position)
    step_x, step_y = torch.eye(2).to(position) * DIFFERENCE_STEP / frame.length_unit
    slope_x = _stretch_slope(frame, position, step_x)
    slope_y = _stretch_slope(frame, position, step_y)
    zero = torch.zeros_like(stretch)
    rows = [
        torch.stack([east.real, east.imag, zero, zero], -1) * frame.speed_unit,
        torch.stack([-east.imag, east.real, zero, zero], -1) * frame.speed_unit,
        torch.stack([-slope_x, -slope_y, stretch, zero], -1) / frame.time_unit,
        torch.stack([slope_y, -slope_x, zero, stretch], -1) / frame.time_unit,
    ]
    return torch.stack(rows, -2)


def _stretch_slope(frame: Frame, position: Tensor, step: Tensor) -> Tensor:
    """Return the derivative of the projection's stretch in the direction of `step`."""
    difference = frame.stretch(position + step) - frame.stretch(position - step)
    return difference / (2 * step.norm())
