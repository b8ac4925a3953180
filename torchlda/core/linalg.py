"""Linear algebra on batches of symmetric positive definite matrices.

Nothing here waits for the device. A factorisation that fails gives NaN instead of raising an error.
An argument called `upper` is a Cholesky factor `U`, which stands for the matrix `Uᵀ U`.
"""

import math

import torch
from torch import Tensor

from torchlda.core.layout import broadcast_cat, broadcast_shapes, diagonal
from torchlda.core.transforms import is_transformed

# On a CPU, `invert` sweeps by blocks for batches of at least this many matrices of these sizes.
# All five values are tuned for speed, and change the result only by rounding.
BATCH_FOR_BLOCKS = 8
SIZES_FOR_BLOCKS = range(60, 500)
SMALL_BLOCK = 24
LARGE_BLOCK = 64
SIZE_FOR_LARGE_BLOCKS = 200
# `symmetric_product` takes this many rows at a time, unless its sums are shorter than `THIN`. Then
# copying the other half would cost more than computing it.
SYMMETRIC_BLOCK = 128
THIN = 64


def relative_jitter(matrix: Tensor) -> float:
    """Return the share of a matrix's diagonal that covers the rounding error of forming it.

    Adding this share to the diagonal, as jitter, keeps the matrix definite. It is about 1e-14 in
    float64 and 1e-5 in float32. Being relative, it does not depend on units.
    """
    size = matrix.shape[-1]
    # Rounding errors add up like a random walk in a short sum, and at worst in proportion to size.
    roundings = max(4 * math.sqrt(size), size / 2)
    return torch.finfo(matrix.dtype).eps * roundings


def add_to_diagonal(matrix: Tensor, values: Tensor) -> Tensor:
    """Return a copy of `matrix` with `values` added to its diagonal."""
    result = matrix.clone()
    diagonal(result).add_(values)
    return result


def cholesky(matrix: Tensor) -> Tensor:
    """Return the upper triangular `U` with `Uᵀ U = matrix`, or NaN if there is none."""
    upper, failed = torch.linalg.cholesky_ex(matrix, upper=True)
    nan_if_failed = torch.where(failed > 0, torch.nan, 1.0)
    return upper * nan_if_failed[..., None, None].to(upper.dtype)


def with_jitter(covariance: Tensor) -> Tensor:
    """Return a covariance with jitter on its diagonal, so that even a singular one has a factor.

    Each variance grows by its `relative_jitter`, and by a tiny floor for variances of zero.
    """
    limits = torch.finfo(covariance.dtype)
    variance = diagonal(covariance).detach()
    floor = variance.amax(-1, keepdim=True).mul_(limits.eps**2).add_(math.sqrt(limits.tiny))
    return add_to_diagonal(covariance, floor.add(variance, alpha=relative_jitter(covariance)))


def jittered_cholesky(covariance: Tensor) -> Tensor:
    """Return the upper Cholesky factor of a covariance, after `with_jitter`."""
    return cholesky(with_jitter(covariance))


def log_determinant(upper: Tensor) -> Tensor:
    """Return `log det (Uᵀ U)`."""
    return 2 * diagonal(upper).log().sum(-1)


def whiten(upper: Tensor, columns: Tensor) -> Tensor:
    """Return `U⁻ᵀ columns`. Columns whose covariance is `Uᵀ U` get the identity as theirs."""
    # On a CPU, LAPACK solves from the right in half the time that it takes from the left.
    return torch.linalg.solve_triangular(upper, columns.mT, upper=True, left=False).mT


def factor_and_whiten(matrix: Tensor, *blocks: Tensor) -> list[Tensor]:
    """Return the factor `U` of `matrix = Uᵀ U`, and then `U⁻ᵀ columns` for each block of columns.

    Nothing is checked. If `matrix` is not positive definite, `U` has a diagonal entry that is not
    positive.
    """
    upper, _ = torch.linalg.cholesky_ex(matrix, upper=True)
    return [upper, *(whiten(upper, columns) for columns in blocks)]


def solve(upper: Tensor, columns: Tensor) -> Tensor:
    """Return `(Uᵀ U)⁻¹ columns`."""
    return torch.linalg.solve_triangular(upper, whiten(upper, columns), upper=True)


def invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverse of `matrix` and the log determinant of `matrix`.

    The log determinant is NaN if the matrix is not positive definite.
    """
    if not matrix.is_cpu:  # there, the error check of `cholesky_inverse` would wait for the device
        factor = _inverse_factor(matrix)
        return factor.mT @ factor, -log_determinant(factor)

    batch = matrix.shape[:-2].numel()
    size = matrix.shape[-1]
    suits_blocks = batch >= BATCH_FOR_BLOCKS and size in SIZES_FOR_BLOCKS
    if suits_blocks and not (matrix.requires_grad or is_transformed()):
        block = SMALL_BLOCK if size < SIZE_FOR_LARGE_BLOCKS else LARGE_BLOCK
        return _invert_by_sweeps(matrix, block)

    upper, failed = torch.linalg.cholesky_ex(matrix, upper=True)
    inverse = torch.cholesky_inverse(upper, upper=True).mT
    return inverse, log_determinant(upper).masked_fill_(failed.bool(), torch.nan)


def _inverse_factor(matrix: Tensor) -> Tensor:
    """Return `U⁻ᵀ`, where `Uᵀ U = matrix`."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return whiten(cholesky(matrix), identity)


def _invert_by_sweeps(matrix: Tensor, block: int) -> tuple[Tensor, Tensor]:
    """Do `invert` by the sweep operator (Goodnight 1979), with `block` pivots at a time.

    LAPACK takes a batch one matrix at a time. This leaves most of the work to batched products.
    """
    size = matrix.shape[-1]
    work = -matrix.reshape(-1, size, size)  # sweeping every pivot turns this into the inverse
    factor_diagonals = []
    for start in range(0, size, block):
        pivots = slice(start, start + block)
        factor = _inverse_factor(-work[:, pivots, pivots])
        factor_diagonals.append(diagonal(factor))

        rows = factor @ work[:, pivots]
        rows[..., pivots] = factor
        # With the pivots' rows and columns cleared, one product updates the whole matrix.
        work[:, pivots] = 0
        work[..., pivots] = 0
        work.baddbmm_(rows.mT, rows)
    log_det = -2 * broadcast_cat(factor_diagonals).log().sum(-1).view(matrix.shape[:-2])
    return work.view_as(matrix), log_det


def symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right`, which the caller knows to be symmetric.

    Of a large product on a CPU, only the blocks on and above the diagonal are computed.
    """
    size = left.shape[-2]
    is_recorded = left.requires_grad or right.requires_grad or is_transformed()
    if size < 2 * SYMMETRIC_BLOCK or left.shape[-1] < THIN or is_recorded or not left.is_cpu:
        return left @ right
    product = left.new_empty(*broadcast_shapes(left.shape[:-2], right.shape[:-2]), size, size)
    for start in range(0, size, SYMMETRIC_BLOCK):
        end = start + SYMMETRIC_BLOCK
        rows = left[..., start:end, :] @ right[..., start:]
        product[..., start:end, start:] = rows
        product[..., end:, start:end] = rows[..., SYMMETRIC_BLOCK:].mT
    return product


def symmetrised(matrix: Tensor) -> Tensor:
    """Return the symmetric part of `matrix`, which is its mean with its transpose."""
    return (matrix + matrix.mT).mul_(0.5)
