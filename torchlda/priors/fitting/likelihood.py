"""How well a covariance explains a block of velocities."""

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
    quite right.
    """
    # The gradient is written out, because autograd through both inverses is several times slower.
    with torch.no_grad():
        precision, log_determinant = linalg.invert(linalg.with_jitter(covariance))
        weights = precision @ values
        error, error_covariance, error_log_determinant = leave_platform_out(precision, values, same)
        whole = (values * weights).sum((-2, -1)) + log_determinant

        count = same.sum(-1, keepdim=True)  # of the values of each value's platform
        misfit = same.to(values) @ (error * weights)
        student = (DEGREES_OF_FREEDOM + count) * torch.log1p(misfit / DEGREES_OF_FREEDOM)
        by_platform = (student / count).sum((-2, -1)) + error_log_determinant

        trusted = error * (DEGREES_OF_FREEDOM + count) / (DEGREES_OF_FREEDOM + misfit)
        pulled = precision @ trusted
        second_moment = (trusted @ error.mT).mul_(same).add_(error_covariance)
        slope = (
            precision + precision @ second_moment @ precision - (weights + 2 * pulled) @ weights.mT
        )
    linearised = (slope * covariance).sum((-2, -1)) + 2 * ((weights + pulled) * values).sum(
        (-2, -1)
    )
    return (whole + by_platform + linearised - linearised.detach()) / 4
