"""A window's evidence, with each tracer's legs condensed to a few weighted sums.

Along a short stretch of track, a wave is nearly a polynomial in time. So the sums of the legs
against the first few polynomials hold nearly all that the legs say. Conditioning on those sums
alone is still exact, so the error bars stay right.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.core.layout import repeat_for_parts, to_complex, to_real
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.evidence import ObservationRows
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.state import Gaussian


def orthonormal_polynomials(weight: Tensor, terms: int) -> Tensor:
    """Return orthonormal columns that span `weight` times the first polynomials in the step.

    For n steps, `weight` is `[..., n, 1]` and the result is `[..., n, terms]`. Where fewer steps
    than `terms` have any weight, the spare columns lie on the steps that have none.
    """
    device = weight.device
    step = torch.linspace(-1, 1, weight.shape[-2], dtype=torch.float64, device=device)
    degree = torch.arange(terms, device=device)
    legendre = torch.special.legendre_polynomial_p(step[:, None], degree)
    return torch.linalg.qr(weight.detach() * legendre).Q.to(weight.dtype)


def _conjugate_waves(basis: Basis, points: Tensor) -> Tensor:
    """Return `exp(-i k·x)` for each point and mode, in real form, `[..., N, 2M]`."""
    angles = basis.angles(points)
    phases = angles @ repeat_for_parts(-basis.wavenumbers.mT.to(angles))
    # The real parts, in the even columns, are cosines. As sines that are shifted by a quarter
    # turn, they are made in the same pass as the imaginary parts.
    is_even = torch.arange(2 * basis.modes, device=angles.device) % 2 == 0
    shift = is_even.to(angles) * (math.pi / 2)
    return phases.add_(shift).sin_()


@dataclass(frozen=True)
class Condensed(ObservationRows):
    """Evidence whose rows are weighted sums of the n legs of each of L tracers.

    The legs themselves are kept too, so that the diagnostics can count them all.

    Attributes:
        polynomials: The orthonormal coefficients of the sums, `[..., L, n, terms]`.
        weight: One over each leg's noise, `[..., L, n, 1]`.
        velocity: Each leg's velocity, `[..., L, n, 2]`.
        waves: Each mode's conjugate wave at each leg, in real form, `[..., L, n, 2M]`.
        polarisation: Twice the basis's polarisation, `[..., 2, M]`.
    """

    polynomials: Tensor
    weight: Tensor
    velocity: Tensor
    waves: Tensor
    polarisation: Tensor

    @staticmethod
    def of(legs: Legs, basis: Basis, terms: int) -> "Condensed":
        """Return each window's evidence, in `terms` sums for each tracer and axis."""

        def by_tracer(values: Tensor) -> Tensor:
            """Return `[..., n L, K]` as `[..., L, n, K]`."""
            return values.unflatten(-2, (legs.steps, -1)).transpose(-3, -2)

        weight = by_tracer(legs.weight[..., None])
        velocity = by_tracer(legs.velocity)
        waves = _conjugate_waves(basis, by_tracer(legs.position))
        polynomials = orthonormal_polynomials(weight, terms)
        polarisation = 2 * basis.polarisation.mT.contiguous()  # a mode and its conjugate both count

        summation = (polynomials * weight).mT
        summed_waves = to_complex(summation @ waves)
        matrix = to_real(summed_waves[..., None, :] * polarisation.conj())
        window_count = len(weight)
        return Condensed(
            matrix=matrix.flatten(-4, -2),
            data=(summation @ velocity).flatten(-3),
            count=legs.count,
            log_scale=legs.log_scale,
            polynomials=polynomials,
            weight=weight,
            velocity=velocity,
            waves=waves,
            polarisation=polarisation.expand(window_count, -1, -1),
        )

    def condition(self, state: Gaussian) -> tuple[Gaussian, Diagnostics]:
        """Update the belief by the sums. What they leave of the innovation counts as noise."""
        analysis, diagnostics = super().condition(state)

        amplitudes = to_real(state.mean[..., None, :] * self.polarisation)
        predicted = self.waves.flatten(-3, -2) @ amplitudes.mT
        predicted = predicted.unflatten(-2, self.weight.shape[-3:-1])
        innovation = self.weight * (self.velocity - predicted)
        in_sums = self.polynomials @ (self.polynomials.mT @ innovation)
        left_over = (innovation - in_sums).square().sum((-3, -2, -1))

        return analysis, replace(
            diagnostics,
            misfit=diagnostics.misfit + left_over,
            log_likelihood=diagnostics.log_likelihood - left_over / 2,
        )
