"""The two Lorenz models, which are the standard tests of ensemble filters."""

from __future__ import annotations

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import Values, require_fixed
from torchlda.core.limits import require_memory
from torchlda.core.transforms import is_transformed
from torchlda.flows.equation import DifferentialEquation

POINT_ON_ATTRACTOR = (1.509, -1.531, 25.46)  # of `Lorenz63` with its default parameters
MIN_VARIABLES = 4  # an equation of `Lorenz96` couples this many neighbours


class Lorenz63(DifferentialEquation):
    """The convection model of Lorenz (1963), started near a point on its attractor.

    The state is `(x, y, z)`, with `dx/dt = σ (y - x)`, `dy/dt = x (ρ - z) - y` and
    `dz/dt = x y - β z`. All is dimensionless. Values of shape `[batch, 1]` make a batch of models.

    Args:
        sigma: `σ`, the Prandtl number.
        rho: `ρ`, the Rayleigh number over its critical value.
        beta: `β`, which depends on the shape of the convection rolls. The default is 8/3.
        spread: The standard deviation of each value of the first state. The default is `√2`.
        noise: The noise of each value, per square root of time. By default there is none.
        dt: The longest step.

    Raises:
        InputError: If a value is not real and finite, or if `spread` or `noise` is negative.

    Examples:
        >>> Lorenz63().tendency(torch.tensor([1.0, 2.0, 3.0]), torch.tensor(0.0))
        tensor([10., 23., -6.])
    """

    sigma: Tensor
    rho: Tensor
    beta: Tensor

    def __init__(
        self,
        sigma: Values = 10.0,
        rho: Values = 28.0,
        beta: Values = 8 / 3,
        *,
        spread: Values = 2**0.5,
        noise: Values | None = None,
        dt: float = 0.01,
    ) -> None:
        start = torch.tensor(POINT_ON_ATTRACTOR)
        super().__init__(start, spread, dt=dt, noise=noise, names=["x", "y", "z"])
        self.add_values(sigma=sigma, rho=rho, beta=beta)

    def tendency(self, state: Tensor, time: Tensor) -> Tensor:
        """Return the rate of change of states `[..., 3]`."""
        x, y, z = state.split(1, -1)
        dx = self.sigma * (y - x)
        dy = x * (self.rho - z) - y
        dz = x * y - self.beta * z
        return torch.cat([dx, dy, dz], -1)


class Lorenz96(DifferentialEquation):
    """The model of Lorenz (1996): `dxᵢ/dt = (xᵢ₊₁ - xᵢ₋₂) xᵢ₋₁ - xᵢ + forcing` on a ring.

    It starts near `(1, 0, 0, ...)`. All is dimensionless. For a local analysis, the variables are
    one unit of length apart.

    Args:
        variables: How many variables the ring has, `n`.
        forcing: The constant forcing. It broadcasts to `[..., n]`.
        spread: The standard deviation of each value of the first state. The default is `√0.001`.
        noise: The noise of each value, per square root of time. By default there is none.
        dt: The longest step.

    Raises:
        InputError: If there are fewer than four variables, a value is not real and finite, or
            `spread` or `noise` is negative.

    Examples:
        >>> Lorenz96(4).tendency(torch.tensor([1.0, 2.0, 3.0, 4.0]), torch.tensor(0.0))
        tensor([ 3.,  5., 11.,  1.])
    """

    forcing: Tensor

    def __init__(
        self,
        variables: int = 40,
        forcing: Values = 8.0,
        *,
        spread: Values = 0.001**0.5,
        noise: Values | None = None,
        dt: float = 0.05,
    ) -> None:
        require_fixed(variables=variables)
        if variables < MIN_VARIABLES:
            raise InputError(f"Lorenz96 needs at least {MIN_VARIABLES} variables, not {variables}.")
        size = variables * (torch.int64.itemsize + torch.float32.itemsize)  # a place and a start
        require_memory(size, "Lorenz96", "Choose fewer `variables`.")
        places = torch.arange(variables)
        start = torch.zeros(len(places))
        start[0] = 1.0
        super().__init__(start, spread, dt=dt, noise=noise, places=places, domain=variables)
        self.add_values(forcing=forcing)

    def tendency(self, state: Tensor, time: Tensor) -> Tensor:
        """Return the rate of change of states `[..., n]`."""
        two_behind, one_behind, one_ahead = _ring_neighbours(state)
        add_product = Tensor.addcmul if is_transformed() else Tensor.addcmul_
        return add_product(self.forcing - state, one_ahead - two_behind, one_behind)


def _ring_neighbours(state: Tensor) -> list[Tensor]:
    """Return `xᵢ₋₂`, `xᵢ₋₁` and `xᵢ₊₁`, as windows that have a third of the cost of three rolls."""
    n = state.shape[-1]
    if torch.compiler.is_compiling():  # the compiler vectorises this form, and not the shorter one
        padded = torch.cat([state[..., -2:], state, state[..., :1]], -1)
        return [padded.narrow(-1, start, n) for start in (0, 1, 3)]
    two_laps = torch.cat([state, state], -1)
    return [two_laps.narrow(-1, start, n) for start in (n - 2, n - 1, 1)]
