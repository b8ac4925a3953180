"""How well a covariance explains a block of velocities.

A block is a small set of observations, and a platform is one drifter or floe. In the formulas, `y`
holds a block's values, `C` is their covariance, `P = C⁻¹` is the precision, and `w = P y`.
"""

import torch
from torch import Tensor

from torchlda.core import linalg

# Drifters differ: one has lost its drogue, and another is in a calm bay. So each one's errors are
# taken to be Student's, with this many degrees of freedom, and no single drifter rules the fit.
DEGREES_OF_FREEDOM = 6.0


def leave_platform_out(
    precision: Tensor, values: Tensor, same: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Predict the values of each platform from those of all the others.

    Let `P_b` be the square of the precision that belongs to platform `b`. The error of its
    prediction is `r_b = C_b w_b`, and has the covariance `C_b = P_b⁻¹`.

    Args:
        precision: The inverse covariance of the values, `[..., V, V]`.
        values: `[..., V, 1]`.
        same: Whether two values come from one platform, `[..., V, V]`.

    Returns:
        The values minus their predictions, the covariance of that error within each platform, and
        the log determinant of that covariance.
    """
    covariance, log_determinant = linalg.invert(linalg.with_jitter(precision * same))
    return covariance @ (precision @ values), covariance, -log_determinant


def negative_log_likelihood(covariance: Tensor, values: Tensor, same: Tensor) -> Tensor:
    """Return the cost of each block, up to a constant. See `leave_platform_out` for the shapes.

    It is the mean of two negative log-likelihoods: of the block as a whole, and of each platform
    given the others. The second is what a map is used for, and guards against a model that is not
    quite right. Platform `b` has `n_b` values, and `ν` is `DEGREES_OF_FREEDOM`. The cost is
    `(whole + by_platform) / 4`, because each of these is twice a negative log-likelihood:

        whole       = yᵀ w + log det C,
        by_platform = Σ_b (ν + n_b) log(1 + m_b / ν) + log det C_b.

    The misfit `m_b = r_bᵀ C_b⁻¹ r_b` equals `r_bᵀ w_b`.
    """
    # The gradient is written out, because autograd through both inverses is several times slower.
    with torch.no_grad():
        precision, log_determinant = linalg.invert(linalg.with_jitter(covariance))
        weights = precision @ values
        error, error_covariance, error_log_determinant = leave_platform_out(precision, values, same)
        whole = _total(values * weights) + log_determinant

        # Each value holds the n_b and the m_b of its platform, so a sum over values divides by n_b.
        count = same.sum(-1, keepdim=True)
        misfit = same.to(values) @ (error * weights)
        student = (DEGREES_OF_FREEDOM + count) * torch.log1p(misfit / DEGREES_OF_FREEDOM)
        by_platform = _total(student / count) + error_log_determinant

        # Student's distribution discounts a platform that fits badly: t = r (ν + n) / (ν + m).
        # Let S be t_b r_bᵀ + C_b within each platform, and zero between platforms. The gradients
        # of `whole + by_platform` are then
        #     with respect to C:  P + P S P - (w + 2 P t) wᵀ,
        #     with respect to y:  2 (w + P t).
        discounted_error = error * (DEGREES_OF_FREEDOM + count) / (DEGREES_OF_FREEDOM + misfit)
        error_weights = precision @ discounted_error
        second_moment = (discounted_error @ error.mT).mul_(same).add_(error_covariance)
        covariance_gradient = (
            precision
            + precision @ second_moment @ precision
            - (weights + 2 * error_weights) @ weights.mT
        )
        half_values_gradient = weights + error_weights

    # `linear - linear.detach()` is zero, but it hands those gradients to autograd.
    linear = _total(covariance_gradient * covariance) + 2 * _total(half_values_gradient * values)
    return (whole + by_platform + linear - linear.detach()) / 4


def _total(matrices: Tensor) -> Tensor:
    """Return the sum of the entries of each matrix."""
    return matrices.sum((-2, -1))
