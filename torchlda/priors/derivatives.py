"""The derivatives of a Gaussian, from which all the covariances of the multiscale kernel follow.

Every component of a current, such as `u` or the vorticity, is a sum of derivatives of the velocity.
So the covariance of two components is a sum of derivatives of a Gaussian `G = exp(-dᵀ R d / 2)` of
the vector `d` between two points. Each such derivative is `G` times a polynomial in `d`.

A pair of `Powers` `(i, j)` stands for the monomial `dxⁱ dyʲ`, or for the derivative `∂ⁱ⁺ʲ/∂xⁱ∂yʲ`.
A polynomial is the vector of its coefficients, in the order of `monomials`.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product

import torch
from torch import Tensor

from torchlda.core.devices import kept_constants

Powers = tuple[int, int]
# A sum of derivatives. Each summand has a sign, and the axes along which it differentiates.
Operator = tuple[tuple[int, str], ...]
# The covariances of the velocity that one source makes, as operators on the Gaussian. The rows are
# `u` and `v` at the first point, and the columns are `u` and `v` at the second.
Source = tuple[tuple[Operator, Operator], tuple[Operator, Operator]]

# Each component is the sum of one operator on `u` and another on `v`.
OF_VELOCITY: dict[str, tuple[Operator, Operator]] = {
    "u": (((1, ""),), ()),
    "v": ((), ((1, ""),)),
    "divergence": (((1, "x"),), ((1, "y"),)),
    "vorticity": (((-1, "y"),), ((1, "x"),)),
    "normal_strain": (((1, "x"),), ((-1, "y"),)),
    "shear_strain": (((1, "y"),), ((1, "x"),)),
}


def order_of(component: str) -> int:
    """Return how many times a component differentiates the velocity."""
    return 0 if component in ("u", "v") else 1


@cache
def monomials(degree: int) -> list[Powers]:
    """Return the powers of all monomials up to a degree, the lowest first.

    >>> monomials(2)
    [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
    """
    return [(total - j, j) for total in range(degree + 1) for j in range(total + 1)]


def hermite_polynomials(curvature: Tensor, degree: int) -> Tensor:
    """Return the polynomials by which the derivatives of this `degree` multiply T Gaussians.

    They follow from the product rule, `∂(P G)/∂xᵢ = (∂P/∂xᵢ - (R d)ᵢ P) G`.

    Args:
        curvature: The matrix `R` of each Gaussian, `[T, 2, 2]`.
        degree: How many times to differentiate.

    Returns:
        `[T, monomials, degree + 1]`. Column `j` differentiates `j` times along `y`.
    """
    differentiate, multiply, one = _polynomial_algebra(degree, curvature.device)
    product_rule = differentiate - (curvature @ multiply.flatten(1)).unflatten(
        -1, multiply.shape[1:]
    )
    along_x, along_y = product_rule.unbind(1)
    polynomials = one.expand(len(curvature), -1, -1)
    for _ in range(degree):
        polynomials = torch.cat([along_x @ polynomials, along_y @ polynomials[..., -1:]], -1)
    return polynomials


@kept_constants()
def _polynomial_algebra(degree: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return the matrices that differentiate and that multiply by each axis, and the constant 1."""
    basis = monomials(degree)
    differentiate = torch.zeros(2, len(basis), len(basis), dtype=torch.float32)
    multiply = torch.zeros_like(differentiate)
    for low, (i, j) in enumerate(monomials(degree - 1)):
        for axis, raised in enumerate([(i + 1, j), (i, j + 1)]):
            high = basis.index(raised)
            multiply[axis, high, low] = 1
            differentiate[axis, low, high] = raised[axis]
    one = torch.eye(len(basis), 1, dtype=torch.float32)
    return differentiate.to(device), multiply.to(device), one.to(device)


@kept_constants()
def covariance_operators(
    sources: Sequence[Source], rows: Sequence[str], columns: Sequence[str], device: torch.device
) -> Tensor:
    """Return the derivatives of the Gaussian that are the covariances of two lists of components.

    All the `rows` have one `order_of`, and so do all the `columns`. So all the derivatives have one
    degree.

    Returns:
        `[sources, rows, columns, degree + 1]`, whose entry `j` is the factor on the derivative
        that is taken `j` times along `y`.
    """
    _, axes_of_source = next(summand for row in sources[0] for entry in row for summand in entry)
    degree = len(axes_of_source) + order_of(rows[0]) + order_of(columns[0])

    def operator(source: Source, row: str, column: str) -> list[int]:
        factors = [0] * (degree + 1)
        for i, j in product(range(2), repeat=2):
            summands = product(OF_VELOCITY[row][i], source[i][j], OF_VELOCITY[column][j])
            for (first_sign, first), (sign, between), (second_sign, second) in summands:
                # Moving the second point is the same as moving the first one the other way.
                sign *= first_sign * second_sign * (-1) ** len(second)
                factors[(first + between + second).count("y")] += sign
        return factors

    table = [[[operator(source, a, b) for b in columns] for a in rows] for source in sources]
    return torch.tensor(table, dtype=torch.float32, device=device)
