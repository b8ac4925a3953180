"""The inverse square root of `I + S`, by matrix products alone.

`eigh` takes a batch one matrix at a time, waits for a GPU, and has infinite gradients at repeated
eigenvalues, which ensembles always have. The scaled Newton-Schulz iteration has none of these
faults.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

# Steps are tuned as if no eigenvalue were under this share of the largest. Bolder steps would lose
# the largest.
CUSHION = 0.02
# A CPU multiplies matrices of these sizes more slowly than those of the next, where its BLAS takes
# over.
SLOW_SIZES = range(6, 8)
# The iteration ends when every eigenvalue is within this many rounding errors of its goal.
ROUNDING_ERRORS = 4


def inverse_root(gram: Tensor, bound: float) -> Tensor:
    """Return `(I + gram)^(-1/2)`, for positive semi-definite matrices `gram` `[B, n, n]`.

    No eigenvalue of `gram` may exceed `bound`. A tighter bound takes fewer iterations.
    """
    size = gram.shape[-1]
    if gram.is_cpu and size in SLOW_SIZES:
        extra = SLOW_SIZES.stop - size
        padded = pad(gram, (0, extra, 0, extra))
        return inverse_root(padded, bound)[:, :size, :size]

    identity = torch.eye(size, dtype=gram.dtype, device=gram.device)
    scale = 1 / (1 + bound)  # the eigenvalues of `scale (I + gram)` are from `scale` to 1
    coefficients = _newton_schulz_coefficients(scale, torch.finfo(gram.dtype).eps)

    # The first step needs no product: it is `sqrt(scale) (a I + b scale (I + gram))`.
    a, b = (value * math.sqrt(scale) for value in next(coefficients))
    factor = torch.add(identity * (a + b * scale), gram, alpha=b * scale)

    # `root` tends to the square root of `I + gram`, and `inverse` to the inverse of that.
    inverse = factor
    root = gram + identity
    for a, b in coefficients:
        root = root.bmm(factor)
        factor = torch.baddbmm(identity, inverse, root, beta=a, alpha=b)  # a I + b inverse root
        inverse = factor.bmm(inverse)
    return inverse


def divide_by_one_plus(rows: Tensor, Z: Tensor, bound: float) -> Tensor:
    """Return `rows (I + Z)⁻¹`, where `Z` is what `inverse_root` gave for the same `bound`.

    The eigenvalues of `Z` are between 0 and 1, so a short Neumann series about their centre
    reaches the precision of the numbers.
    """
    eps = torch.finfo(rows.dtype).eps
    lowest_eigenvalue = (1 + bound) ** -0.5
    centre = (1 + lowest_eigenvalue) / 2
    ratio = max((1 - centre) / (1 + centre), eps)  # each term is at most this share of the last
    term_count = math.ceil(math.log(eps) / math.log(ratio))

    identity = torch.eye(Z.shape[-1], dtype=rows.dtype, device=rows.device)
    deviation = Z - centre * identity
    total = rows
    for _ in range(term_count):
        total = torch.baddbmm(rows, total, deviation, alpha=-1 / (1 + centre))
    return total / (1 + centre)


def _newton_schulz_coefficients(lowest: float, eps: float) -> Iterator[tuple[float, float]]:
    """Yield `(a, b)` for each step `m ← m (a + b m)²`, until all `m` in `[lowest, 1]` reach 1.

    The plain iteration is `m ← m (3 - m)² / 4`. Scaling `m` before each step makes the smallest
    values grow faster (Chen and Chow 2014).
    """
    while True:
        cushioned = max(lowest, CUSHION)
        scale = 3 / (1 + math.sqrt(cushioned) + cushioned)
        yield 1.5 * scale**0.5, -0.5 * scale**1.5
        lowest = scale * lowest * (3 - scale * lowest) ** 2 / 4
        if 1 - lowest <= ROUNDING_ERRORS * eps:
            return
