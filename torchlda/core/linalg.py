"""Linear algebra on symmetric positive definite matrices that never waits for the device."""

import math

import torch
from torch import Tensor

from torchlda.core.layout import diagonal, join

BATCH_FOR_BLOCKS, SIZES_FOR_BLOCKS = 8, range(60, 500)


def margin(matrix: Tensor) -> float:
    """The share of a matrix's diagonal that covers the rounding error of forming it.

    Raising a diagonal by this share keeps the matrix definite. Being relative, it does not depend on units:
    about 1e-14 in float64 and 1e-5 in float32.
    """
    size = matrix.shape[-1]
    return torch.finfo(matrix.dtype).eps * max(4 * math.sqrt(size), size / 2)


def raised(matrix: Tensor, values: Tensor) -> Tensor:
    """`matrix` with `values` added to its diagonal."""
    result = matrix.clone()
    diagonal(result).add_(values)
    return result


def cholesky(matrix: Tensor) -> Tensor:
    """Upper triangular `U` with `Uᵀ U = matrix`, or NaN if there is none."""
    upper, failed = torch.linalg.cholesky_ex(matrix, upper=True)
    return upper * torch.where(failed > 0, torch.nan, 1.0)[..., None, None].to(upper.dtype)


def padded(covariance: Tensor) -> Tensor:
    """A covariance raised by its `margin`, which can be factorised even if it was singular or had zero variances."""
    limits, variance = torch.finfo(covariance.dtype), diagonal(covariance).detach()
    floor = variance.amax(-1, keepdim=True).mul_(limits.eps**2).add_(math.sqrt(limits.tiny))
    return raised(covariance, floor.add(variance, alpha=margin(covariance)))


def root(covariance: Tensor) -> Tensor:
    """`cholesky` of a `padded` covariance."""
    return cholesky(padded(covariance))


def log_determinant(upper: Tensor) -> Tensor:
    """`log det (Uᵀ U)`."""
    return 2 * diagonal(upper).log().sum(-1)


def whiten(upper: Tensor, columns: Tensor) -> Tensor:
    """`U⁻ᵀ columns`."""
    return torch.linalg.solve_triangular(upper.mT, columns, upper=False)


def solve(upper: Tensor, columns: Tensor) -> Tensor:
    """`(Uᵀ U)⁻¹ columns`."""
    return torch.linalg.solve_triangular(upper, whiten(upper, columns), upper=True)


def invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse, and the log determinant of `matrix`, which is NaN if it is not positive definite."""
    batch, size = matrix.shape[:-2].numel(), matrix.shape[-1]
    if not matrix.is_cpu:  # there, the error check of `cholesky_inverse` would wait for the device
        factor = _inverse_factor(matrix)
        return factor.mT @ factor, -log_determinant(factor)
    if batch >= BATCH_FOR_BLOCKS and size in SIZES_FOR_BLOCKS and not matrix.requires_grad:
        return _swept(matrix, 24 if size < 200 else 64)
    upper, failed = torch.linalg.cholesky_ex(matrix, upper=True)
    return torch.cholesky_inverse(upper, upper=True).mT, log_determinant(upper).masked_fill_(failed.bool(), torch.nan)


def _inverse_factor(matrix: Tensor) -> Tensor:
    """`U⁻ᵀ`."""
    return whiten(cholesky(matrix), torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device))


def _swept(matrix: Tensor, block: int) -> tuple[Tensor, Tensor]:
    """`invert` by the sweep operator (Goodnight 1979), a `block` of pivots at a time.

    LAPACK takes a batch one matrix at a time. This leaves most of the work to batched products.
    """
    size, factors = matrix.shape[-1], []
    work = -matrix.reshape(-1, size, size)
    for start in range(0, size, block):
        pivots = slice(start, start + block)
        factors.append(_inverse_factor(-work[:, pivots, pivots]))
        rows = factors[-1] @ work[:, pivots]
        rows[..., pivots], work[:, pivots], work[..., pivots] = factors[-1], 0, 0
        work.baddbmm_(rows.mT, rows)
    return work.view_as(matrix), -2 * join([*map(diagonal, factors)]).log().sum(-1).view(matrix.shape[:-2])


def symmetrised(matrix: Tensor) -> Tensor:
    """The symmetric part."""
    return (matrix + matrix.mT).mul_(0.5)
