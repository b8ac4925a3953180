"""The two standard yardsticks of ensemble filters."""

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import Values
from torchlda.flows.equation import DifferentialEquation


class Lorenz63(DifferentialEquation):
    """The convection model of Lorenz (1963), started near a point on its attractor.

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
        super().__init__(torch.tensor([1.509, -1.531, 25.46]), spread, dt=dt, noise=noise, names=[*"xyz"])
        self.add_values(sigma=sigma, rho=rho, beta=beta)

    def tendency(self, state: Tensor, time: Tensor) -> Tensor:
        x, y, z = state.split(1, -1)
        return torch.cat([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z], -1)


class Lorenz96(DifferentialEquation):
    """`dxᵢ/dt = (xᵢ₊₁ - xᵢ₋₂) xᵢ₋₁ - xᵢ + forcing` on a ring (Lorenz 1996), started near `(1, 0, 0, ...)`.

    The `variables` are one unit of length apart.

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
        if variables < 4:
            raise InputError(f"Lorenz96 needs at least 4 variables, not {variables}.")
        ring = torch.arange(variables)
        super().__init__(1.0 * (ring == 0), spread, dt=dt, noise=noise, places=ring, domain=variables)
        self.add_values(forcing=forcing)

    def tendency(self, state: Tensor, time: Tensor) -> Tensor:
        ring, n = torch.cat([state, state], -1), self.width  # a third of the cost of three rolls
        return (self.forcing - state).addcmul_(
            ring.narrow(-1, 1, n) - ring.narrow(-1, n - 2, n), ring.narrow(-1, n - 1, n)
        )
