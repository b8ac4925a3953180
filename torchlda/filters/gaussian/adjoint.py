"""The smoother for many modes and few tracers."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchlda.core import linalg
from torchlda.core.errors import InputError
from torchlda.core.layout import times, to_complex, to_real
from torchlda.core.records import Record
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.state import sandwich
from torchlda.filters.gaussian.tape import Link


@dataclass(frozen=True)
class Adjoint(Record):
    """What later observations say, as the slope `λ` and curvature `Λ` of their log-likelihood in the mean.

    `slope` is complex `[..., M]`; `curvature` is in real form, or None if only means are wanted.
    """

    slope: Tensor
    curvature: Tensor | None


class AdjointSmoother(nn.Module):
    """The modified Bryson-Frazier smoother. It gives what `Smoother` does, and inverts no covariance.

    A step costs O(N M²) for N observed values, or O(N M) without the curvature, against O(M³). Only
    `covariance` costs O(M³), where it is asked for. That is a difference, so in float32 it is accurate only
    to rounding of the filter's covariance. The filter must use `form="observation"` and `window=1`.

    The state passed with a link is the one from before stepping over that link.
    """

    def init(self, last: Link, curvature: bool = True) -> Adjoint:
        """The state after the last observation: nothing is left to learn."""
        belief = last.belief
        return Adjoint(torch.zeros_like(belief.mean), torch.zeros_like(belief.covariance) if curvature else None)

    def mean(self, later: Adjoint, link: Link) -> Tensor:
        """The smoothed mean at `link`: `μ + R Fᵀ λ`."""
        slope = to_real(link.transition.factor.conj() * later.slope)
        return link.belief.mean + to_complex(times(link.belief.covariance, slope))

    def covariance(self, later: Adjoint, link: Link, modes: int) -> Tensor:
        """The smoothed covariance of the first `modes` modes at `link`: `R - R Fᵀ Λ F R`."""
        if later.curvature is None:
            raise InputError("Covariances need the curvature: start from init(last, curvature=True).")
        rows = link.belief.covariance[..., : 2 * modes, :]
        return rows[..., : 2 * modes] - rows @ sandwich(later.curvature, link.transition.factor.conj()) @ rows.mT

    def forward(self, later: Adjoint, link: Link) -> tuple[Adjoint, Diagnostics]:
        """Step back over `link`'s forecast, and then over its update."""
        if (update := link.update) is None:
            raise InputError("AdjointSmoother needs a filter with form='observation' and window=1.")
        back, rows, gain = link.transition.factor.conj(), linalg.whiten(update.root, update.rows), update.gain
        slope = back * later.slope
        slope = slope + to_complex(times(rows.mT, update.innovation - times(gain, to_real(slope))))
        if later.curvature is None:
            return Adjoint(slope, None), link.diagnostics
        # With C = rows and W = gain, Λ ← CᵀC + (I - CᵀW) Λ (I - WᵀC) = Λ + Cᵀ half + halfᵀ C.
        curvature = sandwich(later.curvature, back)
        seen = gain @ curvature
        half = (rows + (seen @ gain.mT) @ rows) / 2 - seen
        change = torch.cat([rows, half], -2).mT @ torch.cat([half, rows], -2)
        return Adjoint(slope, change.add_(curvature)), link.diagnostics
