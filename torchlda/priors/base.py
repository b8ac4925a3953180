"""What a prior on a current must provide.

A probe is a place, a time and the quantities that are wanted there. In the shapes, N counts probes
and Q their components, which are among `u`, `v`, the divergence and the vorticity.
"""

import math
from abc import ABC, abstractmethod
from typing import Protocol

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.data.points import Probes
from torchlda.flows.fields import Field, RandomFields
from torchlda.flows.linear import LinearFlow

# A prior is asked for at most about this many pairs of probes at a time, which bounds the memory.
MOST_PAIRS = 250_000
LARGEST_SYMMETRIC = 2000  # the most rows of a symmetric matrix that is made whole, from its half
# The built-in one works through them in pieces of this many, to stay in the processor's cache.
PAIRS_AT_ONCE = 14_000
PAIRS_ON_GPU = 1_000_000  # There, a whole patch is one piece, as each piece may take a wait.


def pairs_at_once(probes: Probes) -> int:
    """Return for how many pairs to compute covariances at a time, on the device of the probes."""
    return PAIRS_AT_ONCE if probes.time.is_cpu else PAIRS_ON_GPU


def most_pairs(probes: Probes) -> int:
    """Return the most pairs to ask a prior for at a time, on the device of the probes."""
    return max(MOST_PAIRS, pairs_at_once(probes))


def is_small_symmetric(probes: Probes) -> bool:
    """Return whether the covariance of the probes with each other may be made from its half."""
    return len(probes) * len(probes.components) <= LARGEST_SYMMETRIC


class CovarianceProduct(Protocol):
    """Multiplies the covariance of N fixed probes by weights, without forming that matrix."""

    def __call__(self, weights: Tensor) -> Tensor:
        """Return the product with `weights`. Both are `[N, Q]`."""

    def field(self, weights: Tensor) -> Field:
        """Return the field that is the covariance of any probe with these, times `weights`."""


class FieldPrior(ABC):
    """A Gaussian belief about a current in space and time, with a mean of zero.

    To replace the built-in `MultiscaleKernel`, write `covariance` and `sample`. The other methods
    follow from those, and a subclass overrides them only to be faster. Lengths are in metres and
    times in seconds.

    Examples:
        This is a current that is the same at all places and times, of 0.2 m/s in each component.

        >>> class Uniform(FieldPrior):
        ...     def covariance(self, a, b):
        ...         blocks = 0.2**2 * torch.eye(4).index_fill(0, torch.tensor([2, 3]), 0)
        ...         wanted = blocks[a.columns][:, b.columns]  # Only u and v vary.
        ...         return wanted[:, None, :, None].expand(-1, len(a), -1, len(b))
        ...
        ...     def sample(self, count, generator):
        ...         draws = torch.zeros(count, 4)
        ...         draws[:, :2] = 0.2 * torch.randn(count, 2, generator=generator)
        ...
        ...         def values(probes, member=None):
        ...             chosen = draws[:, probes.columns]
        ...             if member is None:
        ...                 return chosen[:, None].expand(-1, len(probes), -1)
        ...             return chosen[member]
        ...
        ...         return values
        >>> Uniform().variance(Probes.at([[0.0, 0.0]], 0.0, "velocity"))
        tensor([[[0.0400, 0.0000],
                 [0.0000, 0.0400]]])
    """

    @abstractmethod
    def covariance(self, a: Probes, b: Probes) -> Tensor:
        """Return the covariance of the probes `a` with the probes `b`, as `[Qa, Na, Qb, Nb]`."""

    @abstractmethod
    def sample(self, count: int, generator: torch.Generator) -> RandomFields:
        """Draw `count` whole currents."""

    def variance(self, probes: Probes) -> Tensor:
        """Return the covariance of each probe's components with each other, `[N, Q, Q]`."""
        pieces = probes.pieces(math.isqrt(pairs_at_once(probes)))
        # The diagonal of `[Q, N, Q, N]` pairs each probe with itself, and is `[Q, Q, N]`.
        blocks = [self.covariance(piece, piece).diagonal(0, 1, 3) for piece in pieces]
        return torch.cat(blocks, -1).movedim(-1, 0)

    def matrix(self, a: Probes, b: Probes) -> Tensor:
        """Return `covariance` as one matrix `[Qa Na, Qb Nb]`, computed a few rows at a time."""
        rows = most_pairs(a) // len(b)
        # A symmetric matrix takes half the work if it is asked for whole.
        if len(a) <= rows or (b is a and is_small_symmetric(a)):
            whole = self.covariance(a, b)
        else:
            whole = torch.cat([self.covariance(some, b) for some in a.pieces(rows)], 1)
        return whole.flatten(2).flatten(0, 1)

    def product(self, probes: Probes) -> CovarianceProduct:
        """Prepare products with the covariance of `probes`. By default each costs `N²`."""
        return DirectProduct(self, probes)

    def to(self, device: torch.device) -> "FieldPrior":
        """Return the prior with any tensors of its own on `device`."""
        return self

    def at_coriolis(self, coriolis: float | Tensor) -> "FieldPrior":
        """Return the prior for a place with this Coriolis parameter, if that matters to it."""
        return self

    def without_turning(self) -> "FieldPrior":
        """Return the prior with its oscillations stopped. That shows how fast it forgets."""
        return self

    def reduce(
        self, box: Tensor, modes: int, shortest: float = 0.0
    ) -> tuple[LinearFlow, "FieldPrior"]:
        """Return a linear flow for the papers' filter, and the prior of what that leaves out.

        Args:
            box: The two corners of the area to model, `[2, 2]`.
            modes: The most Fourier modes that the flow may have.
            shortest: The shortest wavelength that it may have.
        """
        raise InputError(f"{type(self).__name__} has no method `reduce`, so no filter can use it.")


class DirectProduct:
    """A `CovarianceProduct` that computes every covariance again for each product."""

    def __init__(self, prior: FieldPrior, probes: Probes) -> None:
        self.prior = prior
        self.probes = probes

    def __call__(self, weights: Tensor) -> Tensor:
        return self.field(weights)(self.probes)

    def field(self, weights: Tensor) -> Field:
        return DirectField(self.prior, self.probes, weights)


class DirectField(Field):
    """The sum over `sources` of their covariance with a probe, times their `weights`."""

    def __init__(self, prior: FieldPrior, sources: Probes, weights: Tensor) -> None:
        self.prior = prior
        self.sources = sources
        self.weights = weights.mT.flatten()

    def __call__(self, probes: Probes) -> Tensor:
        sums = []
        for piece in probes.pieces(most_pairs(probes) // len(self.sources)):
            covariance = self.prior.covariance(piece, self.sources).flatten(2)
            sums.append(covariance.to(self.weights) @ self.weights)
        return torch.cat(sums, -1).mT
