"""Flows whose state is the coefficients of Fourier modes."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

from torch import Tensor

from torchlda.bases.base import FieldBasis
from torchlda.bases.basis import Basis
from torchlda.bases.physical import PhysicalSpace
from torchlda.core.derived import tied_copy
from torchlda.core.draws import complex_noise
from torchlda.core.layout import to_real
from torchlda.core.overrides import is_built_in, must_defer
from torchlda.data.points import Probes
from torchlda.flows.base import Flow, Sites
from torchlda.flows.process import Moments
from torchlda.geo.grid import Grid


class SpectralFlow(Flow):
    """A flow whose state is the complex coefficients `[..., M]` of a basis.

    A subclass defines `prior` and `forward`. A step takes `2M` unit normal numbers. A local
    analysis sees the flow as velocities on a grid, and its changes are projected back on the modes.

    Args:
        basis: The `M` modes. They give the flow its domain, its velocity and its frame.
        dt: The longest step that `forward` may be given, in the flow's unit of time.

    Examples:
        A current that never changes, with a variance of one in each mode:

        >>> import torch
        >>> import torchlda as lda
        >>> class Frozen(SpectralFlow):
        ...     def prior(self, time):
        ...         return lda.Moments(torch.zeros(self.basis.modes), torch.ones(self.basis.modes))
        ...
        ...     def forward(self, state, time, dt, noise):
        ...         return state
        >>> flow = Frozen(lda.IncompressibleBasis(kmax=2))
        >>> state = flow.sample(torch.randn(flow.width), torch.tensor(0.0))
        >>> flow.velocity(state, torch.rand(5, 2)).shape
        torch.Size([5, 2])
    """

    state_is_at_places = False

    def __init__(self, basis: FieldBasis, *, dt: float = math.inf) -> None:
        super().__init__(2 * basis.modes, dt=dt, noises=2 * basis.modes, frame=basis.frame)
        if isinstance(basis, Basis) and basis.has_formulas:
            basis = tied_copy(basis)
        self.basis = cast(Basis, basis)
        self._has_waves = isinstance(basis, Basis)
        if self._has_waves:
            self.physical = PhysicalSpace(self.basis)

    @property
    def is_fourier(self) -> bool:
        """Whether the basis's fields are plain sums of waves, as some fast methods need."""
        return self._has_waves and self.basis.is_plain

    @abstractmethod
    def prior(self, time: Tensor) -> Moments:
        """Return the moments of the independent Gaussian modes that a run starts from at `time`."""

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        """Draw coefficients `[..., M]` from the `prior`, given unit normal `noise` `[..., 2M]`."""
        return self.prior(time).sample(complex_noise(noise))

    @property
    def parts(self) -> dict[str, slice]:
        """Named ranges of modes, which experiments also score on their own."""
        return {}

    @property
    def domain(self) -> Tensor:
        """The width and the height of the basis's domain."""
        return self.basis.size

    @property
    def places(self) -> Tensor | None:
        """The points of the grid on which a local analysis sees Fourier modes, `[G, 2]`."""
        if not self._has_waves:
            return None
        return self.basis.grid(self.physical.counts).points

    def velocity(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        """Return the velocity at points or on a grid. The `basis` gives the other fields."""
        return self.basis.velocity(state, where)

    def velocity_on(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        """Return `velocity`, which is far faster on a grid than at the grid's points."""
        if not (is_built_in(self, "velocity") and is_built_in(self.basis, "velocity")):
            return super().velocity_on(state, where)
        return self.velocity(state, where)

    def probe(self, state: Tensor, probes: Probes) -> Tensor:
        """Return the probes' components in states `[..., M]`, as `[..., N, Q]`."""
        if not is_built_in(self, "velocity") or must_defer(self.basis, "evaluate", "velocity"):
            return super().probe(state, probes)
        matrix = self.basis.probe_matrix(probes).flatten(0, 1)
        return (to_real(state) @ matrix.mT).unflatten(-1, (len(probes), -1))

    def velocity_series(self, states: Tensor) -> Sequence[Callable[[Tensor], Tensor]]:
        """Return the velocity of each of the states `[T, ..., M]`, as a function of points."""
        if not must_defer(self, "velocity_series", "velocity"):
            return self.basis.velocity_series(states)

        def velocity(state: Tensor, points: Tensor) -> Tensor:
            return self.velocity(state, points % self.domain)

        return [partial(velocity, state) for state in states]

    def to_sites(self, state: Tensor) -> list[Sites]:
        """Return the fields that Fourier modes make at the `places`."""
        if not self._has_waves:
            return super().to_sites(state)
        return [Sites(self.physical.fields(self.basis, state))]

    def from_sites(self, values: Sequence[Tensor]) -> Tensor:
        """Project the fields at the `places` back on the modes, in real form `[..., 2M]`."""
        if not self._has_waves:
            return super().from_sites(values)
        return to_real(self.physical.coefficients(self.basis, values[0]))
