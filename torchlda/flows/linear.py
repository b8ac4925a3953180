"""Flows whose Fourier modes are independent Ornstein-Uhlenbeck processes."""

import math

from torch import Tensor, nn

from torchlda.errors import InputError
from torchlda.flows.process import ForcingTerm, JointProcess, LinearProcess, OrnsteinUhlenbeck
from torchlda.spectral.basis import Basis
from torchlda.spectral.families import UniformBasis
from torchlda.spectral.lattice import Grid
from torchlda.tensors.layout import Values, as_values, require


class LinearFlow(nn.Module):
    """A linear stochastic flow: a `basis` of modes, and the `process` that their coefficients follow.

    `a + b` is the sum of two independent flows on one domain.

    >>> from torchlda import IncompressibleBasis
    >>> basis = IncompressibleBasis(kmax=2)
    >>> flow = LinearFlow(basis, OrnsteinUhlenbeck(basis.modes, damping=0.5, noise=0.3))
    >>> flow.with_background(damping=1.0, noise=0.1, forcing=0.5).basis.modes
    13
    """

    def __init__(self, basis: Basis, process: LinearProcess) -> None:
        super().__init__()
        if basis.modes != process.modes:
            raise InputError(f"The basis has {basis.modes} modes, but the process has {process.modes}.")
        self.basis, self.process = basis, process

    @staticmethod
    def turbulent(
        basis: Basis,
        *,
        energy: Values = 1.0,
        peak: Values = 2.0,
        slope: Values = 3.0,
        damping: Values = 0.3,
        viscosity: Values = 0.05,
        forcing: ForcingTerm | list[ForcingTerm] | None = None,
    ) -> "LinearFlow":
        """The test flow of Chen and Fu (2023), equations (16) and (17), with their values as defaults.

        Each mode has the energy `E = energy |k|` up to `|k| = peak`, falling as `|k|^-slope` beyond, and
        `E|û|² = 2E`. It is damped at `damping + viscosity |k|²` and oscillates at the basis's frequency.
        Values of shape `[batch, 1]` make a batch of flows.

        >>> import torch
        >>> from torchlda import IncompressibleBasis
        >>> slopes = torch.tensor([[5 / 3], [3.0]])
        >>> LinearFlow.turbulent(IncompressibleBasis(5), slope=slopes).process.batch_shape
        torch.Size([2])
        """
        k = basis.wavevectors.norm(dim=-1)
        level, top = as_values("energy", energy, k), as_values("peak", peak, k)
        require((level >= 0) & (top > 0), "energy must not be negative, and peak must be positive.")
        spectrum = level * k.minimum(top) * (k / top).clamp(min=1) ** -as_values("slope", slope, k)
        rate = as_values("damping", damping, k) + as_values("viscosity", viscosity, k) * k**2
        require(rate > 0, "damping + viscosity |k|² must be positive.")
        frequency = basis.frequency if basis.oscillates else None
        noise = (4 * rate * spectrum).sqrt()
        return LinearFlow(basis, OrnsteinUhlenbeck(basis.modes, rate, noise, frequency, forcing))

    def with_background(
        self,
        damping: Values,
        noise: Values,
        rotation: Values | None = None,
        forcing: ForcingTerm | list[ForcingTerm] | None = None,
    ) -> "LinearFlow":
        """This flow plus a uniform one, `w = u + iv`, which becomes the last mode.

        `dw = ((-damping + i rotation) w + forcing) dt + noise (dW₁ + i dW₂)`: equation (4) of Mohamad and
        Majda (2018). `noise` is per component, and positive `rotation` is anticlockwise.
        """
        size = self.basis.size
        noise = math.sqrt(2) * as_values("noise", noise, size)
        process = OrnsteinUhlenbeck(1, as_values("damping", damping, size), noise, rotation, forcing)
        return self + LinearFlow(UniformBasis(size.tolist()).to(size), process)

    def __add__(self, other: "LinearFlow") -> "LinearFlow":
        return LinearFlow(self.basis + other.basis, JointProcess(self.process, other.process))

    def velocity(self, coefficients: Tensor, where: Tensor | Grid) -> Tensor:
        """The velocity at points or on a grid; `basis` has the other fields."""
        return self.basis.velocity(coefficients, where)
