"""A window's evidence, with each tracer's legs condensed to a few weighted sums.

Along a short stretch of track a wave is nearly a polynomial in time. So the sums of the legs against the first few
polynomials hold nearly all that they say. Conditioning on those alone is still exact, so the error bars stay right.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.core.layout import to_complex, to_real, twice
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.evidence import Rows
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.state import Gaussian


def polynomials(weight: Tensor, terms: int) -> Tensor:
    """Orthonormal columns that span `weight` `[..., n, 1]` times the first polynomials in the step: `[..., n, terms]`.

    Where fewer steps than `terms` have any weight, the spare columns lie on the others.
    """
    step = torch.linspace(-1, 1, weight.shape[-2], dtype=torch.float64, device=weight.device)[:, None]
    columns = torch.special.legendre_polynomial_p(step, torch.arange(terms, device=weight.device))
    return torch.linalg.qr(weight.detach() * columns).Q.to(weight.dtype)


def _waves(basis: Basis, points: Tensor) -> Tensor:
    """`exp(-i k·x)` in real form, `[..., N, 2M]`. The cosines are shifted sines, so that one pass makes all."""
    angles = basis.angles(points)
    shift = (1 - torch.arange(2 * basis.modes, device=angles.device) % 2).to(angles) * (math.pi / 2)
    return (angles @ twice(-basis.wavenumbers.mT.to(angles))).add_(shift).sin_()


@dataclass(frozen=True)
class Condensed(Rows):
    """Rows for the sums, and the n legs of each of L tracers, so that the diagnostics can count them all.

    Attributes:
        sums: Their `polynomials`, `[..., L, n, terms]`.
        scale: One over each leg's noise, `[..., L, n, 1]`.
        velocity: `[..., L, n, 2]`.
        waves: Each mode's conjugate wave at each leg, in real form, `[..., L, n, 2M]`.
        polarisation: Twice the basis's, `[..., 2, M]`.
    """

    sums: Tensor
    scale: Tensor
    velocity: Tensor
    waves: Tensor
    polarisation: Tensor

    @staticmethod
    def of(legs: Legs, basis: Basis, terms: int) -> "Condensed":
        """Each window's evidence, in `terms` sums for each tracer and axis."""

        def by_tracer(values: Tensor) -> Tensor:
            return values.unflatten(-2, (legs.steps, -1)).transpose(-3, -2)

        scale, velocity = by_tracer(legs.scale[..., None]), by_tracer(legs.velocity)
        waves, sums = _waves(basis, by_tracer(legs.position)), polynomials(scale, terms)
        weights, polarisation = (sums * scale).mT, 2 * basis.polarisation.mT.contiguous()
        matrix = to_real(to_complex(weights @ waves)[..., None, :] * polarisation.conj()).flatten(-4, -2)
        rest = sums, scale, velocity, waves, polarisation.expand(len(scale), -1, -1)
        return Condensed(matrix, (weights @ velocity).flatten(-3), *legs.size, *rest)

    def condition(self, state: Gaussian) -> tuple[Gaussian, Diagnostics]:
        """The update by the sums. What they leave of the innovation counts as noise."""
        analysis, report = super().condition(state)
        expected = self.waves.flatten(-3, -2) @ to_real(state.mean[..., None, :] * self.polarisation).mT
        innovation = self.scale * (self.velocity - expected.unflatten(-2, self.scale.shape[-3:-1]))
        rest = (innovation - self.sums @ (self.sums.mT @ innovation)).square().sum((-3, -2, -1))
        return (
            analysis,
            replace(report, misfit=report.misfit + rest, log_likelihood=report.log_likelihood - rest / 2),
        )
