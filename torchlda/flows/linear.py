"""Flows whose Fourier modes are independent Ornstein-Uhlenbeck processes."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization

from torchlda.bases.base import FieldBasis
from torchlda.bases.basis import Basis
from torchlda.bases.families import UniformBasis
from torchlda.core.draws import complex_noise
from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_reals, as_values, require
from torchlda.core.periodic import Size
from torchlda.flows.process import ForcingTerm, JointProcess, LinearProcess, Moments, OrnsteinUhlenbeck, PartialProcess
from torchlda.flows.spectral import SpectralFlow

PROBED_TIMES = [0.0, *(math.pi**power for power in range(-4, 12))]


class _Positive(nn.Module):
    def forward(self, log: Tensor) -> Tensor:
        return log.exp()

    def right_inverse(self, values: Tensor) -> Tensor:
        return values.log()


class LinearFlow(SpectralFlow):
    """A linear stochastic flow: a `basis` of modes, and the `process` that their coefficients follow.

    `a + b` is the sum of two independent flows on one domain.

    >>> from torchlda import IncompressibleBasis
    >>> basis = IncompressibleBasis(kmax=2)
    >>> flow = LinearFlow(basis, OrnsteinUhlenbeck(basis.modes, damping=0.5, noise=0.3))
    >>> flow.with_background(damping=1.0, noise=0.1, forcing=0.5).basis.modes
    13
    """

    def __init__(self, basis: FieldBasis, process: LinearProcess) -> None:
        super().__init__(basis)
        if basis.modes != process.modes:
            raise InputError(f"The basis has {basis.modes} modes, but the process has {process.modes}.")
        self.process, self.batch_shape = process, process.batch_shape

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
        forced: Sequence[tuple[int, int]] | None = None,
        per_shell: bool = False,
    ) -> "LinearFlow":
        """The test flow of Chen and Fu (2023), equations (16) and (17), with their values as defaults.

        Each mode has the energy `E = energy |k|` up to `|k| = peak`, falling as `|k|^-slope` beyond, and
        the variance `2E`. It is damped at `damping + viscosity |k|²` and oscillates at the basis's frequency.
        Values of shape `[batch, 1]` make a batch of flows.

        Args:
            forcing: As for `OrnsteinUhlenbeck`.
            forced: The wavenumbers that a constant `forcing` acts on. By default, all.
            per_shell: Take `E` as the energy of all the modes at `|k|`, about `2π |k|` of them, and not of each.

        >>> import torch
        >>> from torchlda import IncompressibleBasis
        >>> slopes = torch.tensor([[5 / 3], [3.0]])
        >>> LinearFlow.turbulent(IncompressibleBasis(5), slope=slopes).process.batch_shape
        torch.Size([2])
        """
        k = basis.wavevectors.norm(dim=-1)
        level, top = as_reals("energy", energy, k), as_reals("peak", peak, k)
        require((level >= 0) & (top > 0), "energy must not be negative, and peak must be positive.")
        spectrum = level * k.minimum(top) * (k / top).clamp(min=1) ** -as_reals("slope", slope, k)
        if per_shell:
            spectrum = spectrum * basis.size.prod().reciprocal() * math.tau / k.where(k > 0, 1)
        if forced is not None:
            forcing = _forcing_on(basis, forced, forcing)
        rate = as_reals("damping", damping, k) + as_reals("viscosity", viscosity, k) * k**2
        require(rate > 0, "damping + viscosity |k|² must be positive.")
        frequency = basis.frequency if basis.oscillates else None
        noise = (4 * rate * spectrum).sqrt()
        return LinearFlow(basis, OrnsteinUhlenbeck(basis.modes, rate, noise, frequency, forcing))

    @staticmethod
    def uniform(
        damping: Values,
        noise: Values,
        rotation: Values | None = None,
        forcing: ForcingTerm | list[ForcingTerm] | None = None,
        size: Size = math.tau,
    ) -> "LinearFlow":
        """A background flow `w = u + iv`, the same everywhere on a domain of `size`.

        `dw = ((-damping + i rotation) w + forcing) dt + noise (dW₁ + i dW₂)`: equation (4) of Mohamad and
        Majda (2018). `noise` is per component, and positive `rotation` is anticlockwise.
        """
        process = OrnsteinUhlenbeck(1, damping, math.sqrt(2) * as_reals("noise", noise), rotation, forcing)
        return LinearFlow(UniformBasis(size).to(process.damping), process)

    def with_background(
        self,
        damping: Values,
        noise: Values,
        rotation: Values | None = None,
        forcing: ForcingTerm | list[ForcingTerm] | None = None,
    ) -> "LinearFlow":
        """This flow plus a `uniform` one, which becomes the last mode."""
        size = self.basis.size
        damping, noise = as_reals("damping", damping, size), as_reals("noise", noise, size)
        return self + LinearFlow.uniform(damping, noise, rotation, forcing, size.tolist())

    def truncated(self, kmax: int) -> "LinearFlow":
        """The modes with `|kx|, |ky| ≤ kmax`: a coarser model of this flow."""
        index = (self.basis.wavenumbers.abs() <= kmax).all(-1).nonzero()[:, 0]
        if not len(index):
            raise InputError(f"No mode is left at kmax {kmax}.")
        return LinearFlow(self.basis.take(index), PartialProcess(self.process, index))

    def learnable(self) -> "LinearFlow":
        """A copy whose damping, frequency, forcing and noise are parameters. Damping and noise stay positive.

        >>> len([*LinearFlow.uniform(damping=1.0, noise=0.5).learnable().parameters()])
        4
        """
        self.require_steady("A learnable flow")
        law = self.process.tendency(self.domain.new_zeros(())).map(Tensor.detach)
        require(law.diffusion > 0, "Every mode of a learnable flow needs noise.")
        values = -law.rate.real, law.diffusion.sqrt(), law.rate.to(law.forcing.dtype).imag, law.forcing
        process = OrnsteinUhlenbeck(self.basis.modes, *(nn.Parameter(x.contiguous().clone()) for x in values))
        for name in "damping", "noise":
            register_parametrization(process, name, _Positive())
        return LinearFlow(self.basis, process)

    def require_steady(self, what: str) -> None:
        """Refuse, as `what`, a flow whose law differs across a batch or changes with time."""
        if self.batch_shape:
            raise InputError(f"{what} cannot have a batch of parameters.")
        for series in self.process.tendency(self.domain.new_tensor(PROBED_TIMES, dtype=torch.float64)).tensors():
            require(series == series[0], f"{what} cannot have a forcing that changes with time.")

    def __add__(self, other: "LinearFlow") -> "LinearFlow":
        return LinearFlow(self.basis + other.basis, JointProcess(self.process, other.process))

    def prior(self, time: Tensor) -> Moments:
        """The equilibrium."""
        return self.process.equilibrium(time)

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        return self.forecast(state, time[None], dt[None], noise[None])

    def path(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        return self.process.path(state, time, dt, complex_noise(noise))

    def forecast(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        return self.path(state, time, dt, noise)[-1]


def _forcing_on(basis: Basis, forced: Sequence[tuple[int, int]], forcing: object) -> Tensor:
    if not isinstance(forcing, int | float | complex | Tensor):
        raise InputError("forced needs a constant forcing.")
    chosen = (basis.wavenumbers[:, None] == basis.wavenumbers.new_tensor(forced).view(-1, 2)).all(-1)
    require(chosen.any(0), f"Not all of {forced} are in the basis, which stores kx > 0, or kx = 0 and ky > 0.")
    return as_values("forcing", forcing, basis.size) * chosen.any(-1)
