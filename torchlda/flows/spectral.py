"""Flows whose state is the coefficients of Fourier modes."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import cast

from torch import Tensor

from torchlda.bases.base import FieldBasis
from torchlda.bases.basis import Basis
from torchlda.bases.physical import PhysicalSpace
from torchlda.core.draws import complex_noise
from torchlda.core.layout import to_real
from torchlda.data.points import Probes
from torchlda.flows.base import Flow, Sites
from torchlda.flows.process import Moments
from torchlda.geo.grid import Grid


class SpectralFlow(Flow):
    """A flow whose state is the complex coefficients `[..., M]` of `basis`. A subclass gives `prior` and `forward`.

    A local analysis sees it as velocities on a grid, and its changes are projected back on the modes.

    >>> import torchlda as lda
    >>> isinstance(lda.TopographicFlow(), SpectralFlow)
    True
    """

    state_is_at_places = False

    def __init__(self, basis: FieldBasis, *, dt: float = math.inf) -> None:
        super().__init__(2 * basis.modes, dt=dt, noises=2 * basis.modes, frame=basis.frame)
        # Methods that rely on the modes being waves look at this first.
        self.is_fourier = isinstance(basis, Basis)
        self.basis = cast(Basis, basis)
        if self.is_fourier:
            self.physical = PhysicalSpace(self.basis)

    @abstractmethod
    def prior(self, time: Tensor) -> Moments:
        """The mean and variance of the independent Gaussian modes that a run starts from at `time`."""

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        return self.prior(time).sample(complex_noise(noise))

    @property
    def parts(self) -> dict[str, slice]:
        """Named ranges of modes, which experiments also score on their own."""
        return {}

    @property
    def domain(self) -> Tensor:
        return self.basis.size

    @property
    def places(self) -> Tensor | None:
        return self.basis.grid(self.physical.counts).points if self.is_fourier else None

    def velocity(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        """The velocity at points or on a grid; `basis` has the other fields."""
        return self.basis.velocity(state, where)

    def velocity_on(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        return self.velocity(state, where)  # on a grid, far faster than at its points

    def probe(self, state: Tensor, probes: Probes) -> Tensor:
        rows = self.basis.probe_matrix(probes)
        return (to_real(state) @ rows.flatten(0, 1).mT).unflatten(-1, (len(probes), -1))

    def velocity_series(self, states: Tensor) -> list[Callable[[Tensor], Tensor]]:
        return self.basis.velocity_series(states)

    def to_sites(self, state: Tensor) -> list[Sites]:
        if not self.is_fourier:
            return super().to_sites(state)
        return [Sites(self.physical.fields(self.basis, state))]

    def from_sites(self, values: Sequence[Tensor]) -> Tensor:
        if not self.is_fourier:
            return super().from_sites(values)
        return to_real(self.physical.coefficients(self.basis, values[0]))
