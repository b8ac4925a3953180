"""Chebyshev series for the two functions of a Gram matrix `S` that a square-root update needs.

    f(S) = (I + S)⁻¹        g(S) = S⁻¹ ((I + S)^(-1/2) - I)

A series is applied to a few rows, and never formed as a matrix. So a term costs a product of a
vector and a matrix, where a step of the iteration in the module `roots` costs three products of
matrices. But the number of terms grows as the square root of the largest eigenvalue of `S`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from numpy.polynomial import Chebyshev
from torch import Tensor

FEWEST_TERMS = 6  # with fewer, the values would be right but their gradients might not
LARGEST_BOUND = 16.0  # a series' rounding error grows with its bound, and this keeps it small


@dataclass(frozen=True)
class Series:
    """The series of `f` and `g`, which are right to rounding while no eigenvalue is over `bound`.

    Both functions are smooth except at -1. So each coefficient is a fixed share of the one before,
    which is `decay = (√(1 + bound) - 1) / (√(1 + bound) + 1)`.

    Attributes:
        bound: The largest eigenvalue that `S` may have.
        coefficients: Those of `f`, and those of `g`.
    """

    bound: float
    coefficients: tuple[tuple[float, ...], ...]

    def __len__(self) -> int:
        return len(self.coefficients[0])

    @staticmethod
    def shortest(bound: float, dtype: torch.dtype, most_terms: int) -> "Series | None":
        """Return the shortest series for eigenvalues up to `bound`, or None if it is too long."""
        if not bound <= LARGEST_BOUND:  # this also refuses NaN
            return None
        eps = torch.finfo(dtype).eps
        root = math.sqrt(1 + bound)
        decay = max((root - 1) / (root + 1), eps)
        count = max(math.ceil(math.log(eps) / math.log(decay)), FEWEST_TERMS)
        return Series.with_terms(count, dtype) if count <= most_terms else None

    @staticmethod
    @cache
    def with_terms(count: int, dtype: torch.dtype) -> "Series":
        """Return the series of `count` terms that has the largest bound in this precision."""
        decay = torch.finfo(dtype).eps ** (1 / count)
        bound = ((1 + decay) / (1 - decay)) ** 2 - 1
        fits = [Chebyshev.interpolate(each, count - 1, domain=[0, bound]) for each in (_f, _g)]
        return Series(bound, tuple(tuple(map(float, fit.coef)) for fit in fits))

    def applied(
        self, rows: Tensor, following: Callable[[Tensor, Tensor], Tensor]
    ) -> Sequence[Tensor]:
        """Return `rows f(S)` and `rows g(S)`.

        The matrix `t = 2 S / bound - I` has eigenvalues from -1 to 1. Chebyshev's polynomials of it
        are `T₀ = I`, `T₁ = t` and `Tₖ₊₁ = Tₖ 2t - Tₖ₋₁`, which is what `following` must compute.
        """
        T = [rows, following(rows, torch.zeros_like(rows)) / 2]
        for _ in range(len(self) - 2):
            T.append(following(T[-1], T[-2]))
        if torch.compiler.is_compiling():  # the compiler fuses a sum that is written out
            return [sum(map(torch.mul, T, each)) for each in self.coefficients]  # type: ignore[misc]
        sums = rows.new_tensor(self.coefficients) @ torch.stack(T).flatten(1)
        return sums.view(2, *rows.shape).unbind()


def _f(eigenvalue: np.ndarray) -> np.ndarray:
    """Return `1 / (1 + λ)`."""
    return 1 / (1 + eigenvalue)


def _g(eigenvalue: np.ndarray) -> np.ndarray:
    """Return `((1 + λ)^(-1/2) - 1) / λ`, in a form that loses no precision near zero."""
    root = np.sqrt(1 + eigenvalue)
    return -1 / (root * (1 + root))
