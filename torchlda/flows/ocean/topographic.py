"""Barotropic flow over layered topography."""

import math

import torch
from torch import Tensor

from torchlda.bases.families import IncompressibleBasis, SweepBasis
from torchlda.core.draws import batch_shape, complex_noise
from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_reals, join, register, require
from torchlda.flows.equation import runge_kutta
from torchlda.flows.process import Moments
from torchlda.flows.spectral import SpectralFlow

# The noise on v₁ and v₂, that on the other vₖ times k², and that on u, each times √2.
REGIMES = {1: (1.0, 0.5, 1.0, 0.5), 2: (0.25, 0.25, 0.5, 1.0)}


class TopographicFlow(SpectralFlow):
    """The layered topographic model, equation (27) of Chen and Fu (2023), with their parameters as defaults.

    A zonal flow `u(t)` trades energy with waves `v(x, t)` through ridges that vary with x only. The state is
    `k ψₖ = -i vₖ` for `k = 1, ..., kmax`, and then `u`. The reduced model is `kmax=2`. Values of shape
    `[batch, 1]` make a batch of flows.

    Args:
        regime: 1 is nearly Gaussian, with the waves driven hard. 2 is intermittent, with the zonal flow driven hard.
        damping: The same for every mode.
        noise: Multiplies the regime's noises.
        heights: `H₁` and `H₂`, the two largest ridges.
        roughness: `p`. The smaller ridges have the height `1 / 4kᵖ`.
        phases: `θₖ` for `k = 3, ..., kmax`. The paper's are random; by default they are a golden angle apart.
        spread: The standard deviation of each mode at the start. By default, what its own noise would sustain.

    >>> flow = TopographicFlow(regime=2)
    >>> flow.basis.wavenumbers[:, 0].tolist()
    [1, 2, 3, 4, 5, 6, 0]
    """

    beta: Tensor
    damping: Tensor
    noise: Tensor
    regime_noise: Tensor
    spread: Tensor
    topography: Tensor

    def __init__(
        self,
        regime: Values = 1,
        kmax: int = 6,
        *,
        beta: Values = 2.0,
        damping: Values = 0.0125,
        noise: Values = 1.0,
        heights: tuple[float, float] = (1.0, 0.5),
        roughness: float = 2.0,
        phases: Tensor | None = None,
        spread: Values | None = None,
        dt: float = 0.01,
    ) -> None:
        super().__init__(IncompressibleBasis((kmax, 0)) + SweepBasis(axis=0), dt=dt)
        k = torch.arange(1.0, kmax + 1)
        theta = math.pi * (3 - math.sqrt(5)) * k[2:] if phases is None else as_reals("phases", phases)
        if theta.shape != k[2:].shape:
            raise InputError(f"phases needs one angle for each k from 3 to {kmax}, not shape {list(theta.shape)}.")
        small = torch.complex(theta.sin(), -theta.cos()) / (4 * k[2:] ** roughness)
        register(self, "topography", torch.cat([torch.tensor(heights)[:kmax] * (1 - 1j) / 2, small, torch.zeros(1)]))

        given = {"regime": regime, "beta": beta, "damping": damping, "noise": noise, "spread": spread}
        values = {name: as_reals(name, value) for name, value in given.items() if value is not None}
        for name, value in values.items():
            if value.shape[-1:] not in ((), (1,), (kmax + 1,)):
                raise InputError(f"{name} must be a number, [batch, 1], or one for each of the {kmax + 1} modes.")
        require((values["regime"] == 1) | (values["regime"] == 2), "regime must be 1 or 2.")
        require((values["damping"] >= 0).all() & (values["noise"] >= 0).all(), "damping and noise cannot be negative.")
        self.batch_shape = batch_shape(*(value.shape[:-1] for value in values.values()))

        first, second = (
            join([torch.tensor([one, two])[:kmax], rest / k[2:] ** 2, torch.tensor([zonal])]) / math.sqrt(2)
            for one, two, rest, zonal in REGIMES.values()
        )
        register(self, "regime_noise", torch.where(values["regime"] == 1, first, second))
        for name in "beta", "damping", "noise":
            register(self, name, values[name])
        if spread is None:
            require(self.damping > 0, "Without damping there is no equilibrium to start from: give spread.")
            values["spread"] = (self._sigma / (2 * self.damping).sqrt()).detach()
        register(self, "spread", values["spread"])

    @property
    def parts(self) -> dict[str, slice]:
        names = [*(f"v{k}" for k in range(1, self.basis.modes)), "u"]
        return {name: slice(i, i + 1) for i, name in enumerate(names)}

    @property
    def _sigma(self) -> Tensor:
        return self.noise * self.regime_noise

    def prior(self, time: Tensor) -> Moments:
        variance = self.spread.square() * (1 + self.basis.real)  # half of a mode's variance is in its real part
        variance = variance.expand(*torch.broadcast_shapes(time.shape, self.batch_shape), self.basis.modes)
        return Moments(torch.zeros_like(variance, dtype=variance.dtype.to_complex()), variance)

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        return self.spread * self._shocks(noise)

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        k, h = self.basis.wavevectors[:, 0], torch.view_as_complex(self.topography)
        rate = 1j * self.beta * k.reciprocal().where(k > 0, 0) - self.damping
        doppler, forcing, drag = -1j * k, 1j * h, 2j * h.conj()

        def tendency(modes: Tensor, _: int) -> Tensor:
            change = (rate * modes).addcmul_(modes[..., -1:], forcing.addcmul(doppler, modes))
            change.real[..., -1] += (modes @ drag).real
            return change

        return runge_kutta(tendency, state, dt).addcmul(self._sigma * dt.sqrt(), self._shocks(noise))

    def _shocks(self, noise: Tensor) -> Tensor:
        """Unit noise: complex for the waves, and real for `u`."""
        return torch.cat([complex_noise(noise[..., :-2]), noise[..., -2:-1]], -1)
