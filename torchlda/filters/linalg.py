"""Linear algebra on symmetric positive definite matrices that never waits for the device."""

import math

import torch
from torch import Tensor

from torchlda.tensors.layout import diagonal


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


def root(matrix: Tensor) -> Tensor:
    """`cholesky` of a covariance raised by its `margin`, so that it may be singular or have zero variances."""
    limits, variance = torch.finfo(matrix.dtype), diagonal(matrix).detach()
    floor = variance.amax(-1, keepdim=True).mul_(limits.eps**2).add_(math.sqrt(limits.tiny))
    return cholesky(raised(matrix, floor.add(variance, alpha=margin(matrix))))


def log_determinant(upper: Tensor) -> Tensor:
    """`log det (Uᵀ U)`."""
    return 2 * diagonal(upper).log().sum(-1)


def whiten(upper: Tensor, columns: Tensor) -> Tensor:
    """`U⁻ᵀ columns`."""
    return torch.linalg.solve_triangular(upper.mT, columns, upper=False)


def solve(upper: Tensor, columns: Tensor) -> Tensor:
    """`(Uᵀ U)⁻¹ columns`."""
    return torch.linalg.solve_triangular(upper, whiten(upper, columns), upper=True)


def inverse(upper: Tensor) -> Tensor:
    """`(Uᵀ U)⁻¹`."""
    if upper.is_cpu:  # LAPACK needs under half the work, but on a GPU its error check waits for the device
        return torch.cholesky_inverse(upper, upper=True).mT
    factor = whiten(upper, torch.eye(upper.shape[-1], dtype=upper.dtype, device=upper.device))
    return factor.mT @ factor


def symmetrised(matrix: Tensor) -> Tensor:
    """The symmetric part."""
    return (matrix + matrix.mT).mul_(0.5)
