"""The inverse square root of `I + S`, by matrix products alone.

`eigh` takes a batch one matrix at a time, waits for a GPU, and has infinite gradients at repeated eigenvalues,
which ensembles always have. The scaled Newton-Schulz iteration has none of these faults.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

# Steps are tuned as if no eigenvalue were under this share of the largest. Bolder ones would lose the largest.
CUSHION = 0.02
# A CPU multiplies matrices of these sizes more slowly than those of the next, where its BLAS takes over.
SLOW_SIZES = range(6, 8)


def inverse_root(gram: Tensor, bound: float) -> Tensor:
    """`(I + gram)^(-1/2)` for positive semi-definite `gram` `[B, n, n]` with no eigenvalue over `bound`."""
    size = gram.shape[-1]
    if gram.is_cpu and size in SLOW_SIZES:
        return inverse_root(pad(gram, (0, SLOW_SIZES.stop - size) * 2), bound)[:, :size, :size]
    eye, scale = torch.eye(size, dtype=gram.dtype, device=gram.device), 1 / (1 + bound)
    steps = _steps(scale, torch.finfo(gram.dtype).eps)
    constant, slope = (value * math.sqrt(scale) for value in next(steps))
    inverse = factor = torch.add(eye * (constant + slope * scale), gram, alpha=slope * scale)
    root = gram + eye
    for constant, slope in steps:  # `root` tends to the square root, and `inverse` to its inverse
        root = root.bmm(factor)
        factor = torch.baddbmm(eye, inverse, root, beta=constant, alpha=slope)
        inverse = factor.bmm(inverse)
    return inverse


def over_one_plus(rows: Tensor, inverse: Tensor, bound: float) -> Tensor:
    """`rows (I + inverse)⁻¹` for an `inverse_root`. Its eigenvalues are from 0 to 1, so a short series does it."""
    lowest, limit = (1 + bound) ** -0.5, torch.finfo(rows.dtype).eps
    centre, total = (1 + lowest) / 2, rows
    ratio = max((1 - centre) / (1 + centre), limit)
    deviation = inverse - centre * torch.eye(inverse.shape[-1], dtype=rows.dtype, device=rows.device)
    for _ in range(math.ceil(math.log(limit) / math.log(ratio))):
        total = torch.baddbmm(rows, total, deviation, alpha=-1 / (1 + centre))
    return total / (1 + centre)


def _steps(lowest: float, eps: float) -> Iterator[tuple[float, float]]:
    """Each `(a, b)` of `m ← m (a + b m)²`, which takes all of `[lowest, 1]` to 1 (Chen and Chow 2014)."""
    while True:
        cushioned = max(lowest, CUSHION)
        scale = 3 / (1 + math.sqrt(cushioned) + cushioned)
        yield 1.5 * scale**0.5, -0.5 * scale**1.5
        lowest = scale * lowest * (3 - scale * lowest) ** 2 / 4
        if 1 - lowest <= 4 * eps:
            return
