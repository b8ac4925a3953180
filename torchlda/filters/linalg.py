"""Linear algebra on symmetric positive definite matrices that never waits for the device."""

import math

import torch
from torch import Tensor

from torchlda.tensors.layout import diagonal

BATCH_FOR_BLOCKS, LARGEST_FOR_BLOCKS, SMALLEST_BLOCK = 8, 300, 32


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
    few = matrix.shape[:-2].numel() < BATCH_FOR_BLOCKS
    if matrix.is_cpu and (few or matrix.shape[-1] > LARGEST_FOR_BLOCKS):
        upper, failed = torch.linalg.cholesky_ex(matrix, upper=True)
        inverse = torch.cholesky_inverse(upper, upper=True).mT  # on a GPU, its error check would wait for the device
        return inverse, log_determinant(upper).masked_fill_(failed.bool(), torch.nan)
    factor = _inverse_factor(matrix, SMALLEST_BLOCK if matrix.is_cpu else matrix.shape[-1])
    return factor.mT @ factor, -log_determinant(factor)


def _inverse_factor(matrix: Tensor, smallest: int) -> Tensor:
    """`U⁻ᵀ`, by halves. LAPACK takes a batch one matrix at a time; this leaves most of the work to batched products."""
    size = matrix.shape[-1]
    if size <= smallest:
        return whiten(cholesky(matrix), torch.eye(size, dtype=matrix.dtype, device=matrix.device))
    half = size // 2
    first = _inverse_factor(matrix[..., :half, :half], smallest)
    coupling = first @ matrix[..., :half, half:]
    second = _inverse_factor(matrix[..., half:, half:] - coupling.mT @ coupling, smallest)
    factor = matrix.new_zeros(matrix.shape)
    factor[..., :half, :half], factor[..., half:, half:] = first, second
    factor[..., half:, :half] = second @ (coupling.mT @ first).neg_()
    return factor


def symmetrised(matrix: Tensor) -> Tensor:
    """The symmetric part."""
    return (matrix + matrix.mT).mul_(0.5)
