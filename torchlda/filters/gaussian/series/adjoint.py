"""The gradient of the Kalman recursion, as one recursion backward in time.

Automatic differentiation would go back through every factorisation. But how an update responds to
its forecast is known in closed form. With the analysis `μ⁺` and `R⁺`, and the information `J` and
`h`, let

    A = I - R⁺ J            what the update leaves of an error, which is `I - K H`
    g = h - J μ⁺            the innovation's pull on the forecast, which is `Hᵀ S⁻¹ (y - H μ)`

Then changes in the forecast, and in the information, have these effects:

    dμ⁺ = A dμ + A dR g                 + R⁺ (dh - dJ μ⁺)
    dR⁺ = A dR Aᵀ                       - R⁺ dJ R⁺
    d misfit = -2 gᵀ dμ - gᵀ dR g       + d(yᵀ y) - 2 μ⁺ᵀ dh + μ⁺ᵀ dJ μ⁺
    d log det S = trace(J A dR)         + trace(R⁺ dJ)

`backward` is their transpose. A name that ends in `_bar` is the gradient with respect to that
quantity. It uses only the inputs and the outputs, so it can be differentiated in its turn.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlda.core.layout import diagonal
from torchlda.core.linalg import symmetrised
from torchlda.filters.gaussian.series.recursion import RealBelief, RealWindow
from torchlda.filters.gaussian.series.segments import MOST_ENTRIES

# These are the analyses' means and covariances, the misfits, and the log determinants of `S`.
Filtered = tuple[Tensor, Tensor, Tensor, Tensor]
Carry = Callable[[Tensor, Tensor], Tensor]  # takes a gradient back through one step's matrix


def with_gradient(
    solve: Callable[[], Filtered], start: RealBelief, windows: RealWindow
) -> Filtered:
    """Return what `solve` finds for `windows` `[T, B, ...]`, with gradients to them and `start`."""
    transitions = windows.factor, windows.offset, windows.variance
    information = windows.evidence.information()
    return _Recursion.apply(solve, *start.tensors(), *transitions, *information.tensors())


class _Recursion(torch.autograd.Function):
    """The recursion as a single operation. Every series is `[T, B, ...]`, and a vector is a row."""

    @staticmethod
    def forward(ctx: Any, solve: Callable[[], Filtered], *inputs: Tensor) -> Filtered:
        start_mean, start_covariance, factor, _, _, J, h, _ = inputs
        mean, covariance, misfit, log_det_S = solve()
        ctx.save_for_backward(start_mean, start_covariance, factor, J, h, mean, covariance)
        return mean, covariance, misfit, log_det_S

    @staticmethod
    def backward(ctx: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        start_mean, start_covariance, factor, J, h, mean, covariance = ctx.saved_tensors
        mean_bar, covariance_bar, misfit_bar, log_det_bar = given
        log_det_bar = log_det_bar[..., None, None]

        A = torch.eye(J.shape[-1], dtype=J.dtype, device=J.device) - covariance @ J
        g = h - mean @ J
        pull = misfit_bar * g
        next_factor = torch.cat([factor[1:], torch.zeros_like(factor[:1])])
        to_next_forecast = next_factor.mT * A  # F A

        forecast_mean_bar = _backward(torch.matmul, mean_bar @ A - 2 * pull, to_next_forecast)
        source = (A.mT @ covariance_bar + log_det_bar * J) @ A
        source = source.addcmul((forecast_mean_bar + pull).mT, g)
        forecast_bar = symmetrised(_backward(_from_both_sides, source, to_next_forecast))

        # The forecast is `F μ + offset` and `F R Fᵀ + Q`, from the analysis before it.
        earlier_mean = torch.cat([start_mean[None], mean[:-1]])
        earlier_covariance = torch.cat([start_covariance[None], covariance[:-1]])
        through_covariance = 2 * factor @ (forecast_bar * earlier_covariance)
        factor_bar = through_covariance + forecast_mean_bar * earlier_mean
        of_start = factor[0] * forecast_mean_bar[0], factor[0].mT * factor[0] * forecast_bar[0]
        of_transitions = factor_bar, forecast_mean_bar, diagonal(forecast_bar)
        if not any(ctx.needs_input_grad[-3:]):
            return None, *of_start, *of_transitions, None, None, None

        # The evidence acts through the analysis, whose gradient includes the next forecast's. The
        # last `next_factor` is zero, so what the roll brings round does not count.
        mean_bar = mean_bar + next_factor * forecast_mean_bar.roll(-1, 0)
        covariance_bar = covariance_bar + next_factor.mT * next_factor * forecast_bar.roll(-1, 0)
        h_bar = mean_bar @ covariance - 2 * misfit_bar * mean
        J_bar = log_det_bar * covariance - covariance @ covariance_bar @ covariance
        J_bar = symmetrised(J_bar - (h_bar + misfit_bar * mean).mT * mean)
        return None, *of_start, *of_transitions, J_bar, h_bar, misfit_bar


def _backward(carry: Carry, sources: Tensor, matrices: Tensor) -> Tensor:
    """Return the series `x[t] = sources[t] + carry(x[t + 1], matrices[t])`, which is zero beyond.

    Two steps of this recursion are one step of the same form. So for small matrices, where the
    calls cost more than the arithmetic, the even times are solved first as a series half as long.
    """
    count = len(sources)
    zero = torch.zeros_like(sources[:1])
    if count == 1 or matrices[0].numel() > MOST_ENTRIES:
        series = [zero[0]]
        for source, matrix in zip(sources.unbind()[::-1], matrices.unbind()[::-1], strict=True):
            series.append(source + carry(series[-1], matrix))
        return torch.stack(series[:0:-1])

    if count % 2:
        sources = torch.cat([sources, zero])
        matrices = torch.cat([matrices, matrices[:1]])
    paired_sources = sources[::2] + carry(sources[1::2], matrices[::2])
    at_even = _backward(carry, paired_sources, matrices[1::2] @ matrices[::2])
    at_odd = sources[1::2] + carry(torch.cat([at_even[1:], zero]), matrices[1::2])
    return torch.stack([at_even, at_odd], 1).flatten(0, 1)[:count]


def _from_both_sides(gradient: Tensor, matrix: Tensor) -> Tensor:
    """Carry the gradient with respect to a covariance back through `matrix R matrixᵀ`."""
    return matrix.mT @ gradient @ matrix
