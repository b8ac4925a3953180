"""The statistics of an unknown current, as a sum over scales.

At each length `ℓ`, the streamfunction and the velocity potential have the covariance
`exp(-r² / 2ℓ²) exp(-|t| / memory)`. In Fourier space that is a `LinearFlow`, so the same model can be fitted
on a few points at a time, where the likelihood is cheap and holds no periodicity, and then filtered whole.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.tensors.records import Record


def _decay(exponent: Tensor) -> Tensor:
    """`exp(-exponent)`, but never so small that its products leave float32's range, which slows a CPU down."""
    return exponent.clamp(max=20).neg().exp()


@dataclass(frozen=True)
class Scales(Record):
    """J scales, a uniform flow, and how drifters depart from the water. Variances are of one component.

    Attributes:
        length: `ℓ`, ascending, `[J]`.
        variance: Of the velocity at each scale, and last of the uniform flow, `[J + 1]`.
        memory: The decorrelation times of the same, `[J + 1]`.
        divergent: The share of each scale's variance that is divergent, `[J]`.
        slip_variance: Of each drifter's own velocity through the water.
        slip_memory: Its decorrelation time.
        noise_variance: Of the independent error of one measured velocity.
    """

    length: Tensor
    variance: Tensor
    memory: Tensor
    divergent: Tensor
    slip_variance: Tensor
    slip_memory: Tensor
    noise_variance: Tensor

    def covariance(self, position: Tensor, time: Tensor, drifter: Tensor) -> Tensor:
        """Between velocities measured at N points, `[..., 2N, 2N]`: all the `u`, then all the `v`."""
        dx, dy, lag = (x[..., :, None] - x[..., None, :] for x in (*position.unbind(-1), time))
        lag, inverse = lag.abs(), self.length**-2
        exponent = torch.stack([(dx**2 + dy**2) / 2, lag], -1) @ torch.stack([inverse, 1 / self.memory[:-1]])
        shares = torch.stack([torch.ones_like(inverse), (1 - self.divergent) * inverse, self.divergent * inverse], -1)
        sums = _decay(exponent) @ (self.variance[:-1, None] * shares)
        level, rotational, divergent = sums.unbind(-1)

        level = level + self.variance[-1] * _decay(lag / self.memory[-1]) + self.drifter_covariance(time, drifter)
        uu, vv = (level - rotational * dy**2 - divergent * dx**2, level - rotational * dx**2 - divergent * dy**2)
        uv = (rotational - divergent) * dx * dy
        return torch.cat([torch.cat([uu, uv], -1), torch.cat([uv, vv], -1)], -2)

    def drifter_covariance(self, time: Tensor, drifter: Tensor) -> Tensor:
        """Of one component of slip and noise, between N measurements: `[..., N, N]`."""
        lag, own = ((time[..., :, None] - time[..., None, :]).abs(), drifter[..., :, None] == drifter[..., None, :])
        return own * (self.slip_variance * _decay(lag / self.slip_memory) + self.noise_variance * (lag == 0))

    def component_covariance(self, here: Tensor, there: Tensor, lag: Tensor) -> Tensor:
        """Of one component of the scales' current, averaged over directions, between places: `[N, N']`."""
        half_square = torch.cdist(here, there, compute_mode="donot_use_mm_for_euclid_dist").square_().mul_(0.5)
        total = torch.zeros_like(half_square)
        for length, variance, memory in zip(self.length, self.variance, self.memory, strict=False):
            s = half_square / length**2
            total.addcmul_(_decay(s) * (1 - s), variance * _decay(lag.abs() / memory))
        return total

    def density(self, wavevectors: Tensor) -> Tensor:
        """Each scale's variance per unit area of the wavevector plane, `[M, J]`."""
        s = wavevectors.square().sum(-1, keepdim=True) * self.length**2 / 2
        return self.variance[:-1] * self.length**2 / math.tau * s * torch.exp(-s)

    def energy_above(self, wavenumber: Tensor) -> Tensor:
        """The scales' kinetic energy beyond each `wavenumber`: the integral of `density`."""
        s = (wavenumber[..., None] * self.length) ** 2 / 2
        return ((1 + s) * torch.exp(-s)) @ self.variance[:-1]
