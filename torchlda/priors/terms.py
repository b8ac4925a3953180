"""Evaluating the multiscale kernel at many pairs of probes, in few and large operations.

`parts.py` writes the kernel as a sum of *terms*. For two points that are a vector `d` and a time
`τ` apart, a term has the envelope

    E = exp(-dᵀ R d / 2 - |τ| / memory).

Any covariance is a sum, over the terms, of `E` times a polynomial in `d` (see `derivatives.py`). So
one matrix product gives all the exponents, and a second one sums the terms for each monomial.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchlda.core.chains import CUTOFF_BITS
from torchlda.core.devices import fixed_index
from torchlda.core.records import Record
from torchlda.priors.derivatives import (
    Powers,
    Source,
    covariance_operators,
    hermite_polynomials,
    monomials,
)
from torchlda.priors.pairs import Pairs


@dataclass(frozen=True)
class Terms(Record):
    """T terms of the kernel that are all eddies, or all oscillations.

    Attributes:
        sources: The two ways in which an envelope makes covariances of the velocity.
        weights: The factor on each of those, `[T, 2]`.
        curvature: The matrix `R`, `[T, 2, 2]`.
        memory: `[T]`.
        length: That of each term's part, `[T]`.
        frequency: Of oscillations, `[T]`, or `[T, batch]` for a batch of blocks of probes. Their
            first source is multiplied by `cos(frequency τ)`, and the second by the sine.
    """

    sources: tuple[Source, Source]
    weights: Tensor
    curvature: Tensor
    memory: Tensor
    length: Tensor
    frequency: Tensor | None = None


class TermSum:
    """The sum of some `terms`. It keeps the polynomials that it has worked out.

    With `groups` `[G, T]`, which tell which terms are in each, there are G sums. Their axis then
    comes before those of the pairs.
    """

    def __init__(self, terms: Terms, groups: Tensor | None = None) -> None:
        self.terms = terms
        self.groups = groups
        self._polynomials: dict[
            tuple[Sequence[str], Sequence[str]], tuple[list[Powers], Tensor]
        ] = {}

    @cached_property
    def _rates(self) -> Tensor:
        """The factors `[T, 4]` that turn the `separations` of a pair into `log₂ E`."""
        xx, xy, _, yy = self.terms.curvature.flatten(1).unbind(-1)
        return -math.log2(math.e) * torch.stack([xx / 2, xy, yy / 2, 1 / self.terms.memory], -1)

    def turn(self, time: Tensor, balanced: Tensor | None) -> Tensor | None:
        """Return the `turn` of `KernelSites` at these times, if the terms are oscillations."""
        frequency = self.terms.frequency
        if frequency is None:
            return None
        # The frequencies get an axis for the sites, and for a batch that shares them.
        frequency = frequency[..., *[None] * (1 + time.ndim - frequency.ndim)]
        phase = frequency * time
        turn = torch.stack([phase.cos(), phase.sin()])
        return turn if balanced is None else turn * ~(balanced & (frequency != 0))

    def envelopes(self, pairs: Pairs) -> Tensor:
        """Return `E` as `[T, pairs]`. Oscillations give `E cos` and `E sin`, `[2 T, pairs]`."""
        exponent = torch.threshold_(self._rates @ pairs.separations, -CUTOFF_BITS, -math.inf)
        # Base 2 is the fastest. Autograd needs the exponent, and otherwise it can be overwritten.
        envelope = exponent.exp2() if exponent.requires_grad else exponent.exp2_()
        envelope = envelope.view(-1, *pairs.shape)
        length = self.terms.length.view(-1, *[1] * len(pairs.shape))
        for radius in pairs.a.radius, pairs.b.radius:
            if radius is not None:
                envelope = envelope * disc_gain(radius, length)
        if self.terms.frequency is not None:
            envelope = _cosines_and_sines(pairs).mul_(envelope)
        return envelope.flatten(-len(pairs.shape)).flatten(0, -2)

    def covariance(
        self, pairs: Pairs, envelopes: Tensor, rows: Sequence[str], columns: Sequence[str]
    ) -> Tensor:
        """Return the covariance of two tuples of components, as `[rows, columns, ..., A, B]`.

        The `rows` are all velocities or all derivatives of it, and so are the `columns`.
        """
        if (rows, columns) not in self._polynomials:
            self._polynomials[rows, columns] = self._polynomials_of(rows, columns)
        powers, coefficients = self._polynomials[rows, columns]
        groups = () if self.groups is None else (len(self.groups),)
        sums = coefficients @ envelopes
        sums = sums.view(len(powers), len(rows), len(columns), *groups, *pairs.shape)
        total, *higher = sums.unbind()
        if sums.requires_grad:  # autograd forbids changing one of the views in place
            total = total.clone()
        if any(powers[0]):
            total *= pairs.monomial(powers[0])
        for factor, each in zip(higher, powers[1:], strict=True):
            total.addcmul_(factor, pairs.monomial(each))  # total += factor × monomial
        return total

    def _polynomials_of(
        self, rows: Sequence[str], columns: Sequence[str]
    ) -> tuple[list[Powers], Tensor]:
        """Return the M monomials of a covariance, and their factors on each of the `envelopes`.

        The factors are `[M × rows × columns × groups, envelopes]`.
        """
        terms = self.terms
        device = terms.memory.device
        operators = covariance_operators(terms.sources, rows, columns, device)
        degree = operators.shape[-1] - 1
        # A derivative of even degree has only even monomials, and one of odd degree only odd ones.
        powers = [each for each in monomials(degree) if sum(each) % 2 == degree % 2]
        present = fixed_index([monomials(degree).index(each) for each in powers], device)
        hermite = hermite_polynomials(terms.curvature, degree).index_select(1, present)
        polynomials = (hermite @ operators.flatten(0, 2).mT).unflatten(-1, (2, -1))
        weighted = polynomials * terms.weights[:, None, :, None]  # `[T, M, sources, blocks]`
        if self.groups is not None:
            weighted = weighted[..., None] * self.groups.mT[:, None, None, None]
        if terms.frequency is None:  # both sources have the same envelope
            return powers, weighted.sum(2).flatten(1).mT
        return powers, weighted.movedim(2, 0).flatten(2).flatten(0, 1).mT


def _cosines_and_sines(pairs: Pairs) -> Tensor:
    """Return `cos(frequency τ)` and `sin(frequency τ)` of each term, `[2, T, ..., A, B]`.

    The phase of a pair is a difference, so only each site's own needs a sine and a cosine:

        cos(a - b) = cos a cos b + sin a sin b,    sin(a - b) = sin a cos b - cos a sin b.
    """
    assert pairs.a.turn is not None
    assert pairs.b.turn is not None
    cos_a, sin_a = pairs.a.turn
    cos_b, sin_b = pairs.b.turn
    return (pairs.a.turn * cos_b).addcmul_(torch.stack([sin_a, -cos_a]), sin_b)


def disc_gain(radius: Tensor, length: Tensor | float) -> Tensor:
    """Return the share of a part's amplitude that is left in its mean over a disc.

    It is exact for the variance of round eddies under a Gaussian weight with the disc's second
    moment, and is used for every part.
    """
    return 1 / (1 + radius**2 / (2 * length**2))
