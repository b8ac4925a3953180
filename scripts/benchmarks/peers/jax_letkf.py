"""The LETKF for Lorenz-96 in JAX, with every variable measured with an error of one.

The ensemble is `[N, G]`, for N members at G sites. `Y` is its anomalies over `√(N - 1)`, and `d` is
the innovation over the same. A site weights the measurements by its row `w` of the `taper`. With
`A = I + Y diag(w) Yᵀ`, the site's anomalies `x` become `A^(-1/2) x`, and its mean moves by
`(A⁻¹ x)ᵀ Y diag(w) d` (Hunt et al. 2007).
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

# This many terms reach the precision of float32 while no eigenvalue of `A` is over 60.
MOST_TERMS = 64
# With more members than this, a product with the Gram matrices costs more than two with `Y`.
MOST_MEMBERS_FOR_GRAM = 16

# A solver takes `X`, `Y` and the taper, and returns `A^(-1/2) x` and `A⁻¹ x` for every site.
Solver = Callable[[Array, Array, Array], tuple[Array, Array]]


def gaspari_cohn(sites: int, radius: float) -> np.ndarray:
    """Return the taper between the sites of a ring: (4.10) of Gaspari and Cohn (1999), `[G, G]`."""
    offset = np.abs(np.arange(sites)[:, None] - np.arange(sites))
    r = np.minimum(offset, sites - offset) / radius
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * r.clip(min=1))
    return np.select([r < 1, r < 2], [near, far]).astype(np.float32)


def forecast(x: Array, forcing: float, dt: float) -> Array:
    """Return the ensemble after one fourth-order Runge-Kutta step."""

    def tendency(x: Array) -> Array:
        return (jnp.roll(x, -1, -1) - jnp.roll(x, 2, -1)) * jnp.roll(x, 1, -1) - x + forcing

    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    k4 = tendency(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def random_rotation(key: Array, members: int) -> Array:
    """Return a uniformly random rotation of anomalies that keeps their mean at zero, `[N, N]`."""
    Q, R = jnp.linalg.qr(jax.random.normal(key, (members - 1, members - 1)))
    contrasts = scipy.linalg.helmert(members)  # orthonormal rows, each of which sums to zero
    return contrasts.T @ (Q * jnp.sign(jnp.diag(R))) @ contrasts


def gram_matrices(Y: Array, taper: Array) -> Array:
    """Return `Y diag(w) Yᵀ` for every site, `[N, N, G]`, by one matrix product."""
    return (Y[:, None] * Y) @ taper


def by_eigenvectors(X: Array, Y: Array, taper: Array) -> tuple[Array, Array]:
    """Solve as the textbook does, with an eigendecomposition at each site."""
    values, vectors = jnp.linalg.eigh(gram_matrices(Y, taper).T, symmetrize_input=False)
    along = jnp.einsum("gnk,ng->gk", vectors, X)
    root = jnp.einsum("gnk,gk->ng", vectors, along * lax.rsqrt(1 + values))
    inverse = jnp.einsum("gnk,gk->ng", vectors, along / (1 + values))
    return root, inverse


def by_gram_series(X: Array, Y: Array, taper: Array) -> tuple[Array, Array]:
    """Solve by Chebyshev series in each site's Gram matrix, which suits few members."""
    gram = gram_matrices(Y, taper)
    bound = jnp.sqrt(jnp.square(gram).sum((0, 1)).max())  # the largest Frobenius norm

    def multiply(V: Array) -> Array:
        # XLA fuses a sum that is written out into one loop over the sites.
        return sum(gram[member] * V[member] for member in range(len(V)))

    return chebyshev_series(multiply, X, bound)


def by_free_series(X: Array, Y: Array, taper: Array) -> tuple[Array, Array]:
    """Solve by Chebyshev series without forming the Gram matrices, which suits many members."""
    bound = (jnp.square(Y).sum(0) @ taper).max()  # the largest trace
    Yt = Y.T
    return chebyshev_series(lambda V: Y @ (taper * (Yt @ V)), X, bound)


def chebyshev_series(
    multiply: Callable[[Array], Array], X: Array, bound: Array
) -> tuple[Array, Array]:
    """Return `A^(-1/2) x` and `A⁻¹ x` at every site, to the precision of the numbers.

    `multiply` applies `A - I`, whose eigenvalues are from 0 to `bound`. The two series share their
    polynomials, so a term costs one product of a matrix and a vector.
    """
    bound = lax.pmax(bound, "batch")  # so that the whole batch takes one loop
    angles = np.pi * (np.arange(MOST_TERMS) + 0.5) / MOST_TERMS
    cosine_transform = 2 / MOST_TERMS * np.cos(np.arange(MOST_TERMS)[:, None] * angles)
    nodes = 1 + bound * (1 + np.cos(angles)) / 2
    coefficients = cosine_transform @ jnp.stack([lax.rsqrt(nodes), 1 / nodes], -1)
    coefficients = coefficients[..., None, None]

    root_of_condition = jnp.sqrt(1 + bound)
    decay = (root_of_condition - 1) / (root_of_condition + 1)  # from one coefficient to the next
    terms = jnp.ceil(math.log(jnp.finfo(X.dtype).eps) / jnp.log(decay)).astype(int)

    def shifted(V: Array) -> Array:
        return 2 / bound * multiply(V) - V  # its eigenvalues are from -1 to 1

    def add_term(term: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, last, sums = carry
        polynomial = 2 * shifted(last) - before
        return last, polynomial, sums + coefficients[term] * polynomial

    first = shifted(X)
    sums = coefficients[0] / 2 * X + coefficients[1] * first
    _, _, sums = lax.fori_loop(2, jnp.minimum(terms, MOST_TERMS), add_term, (X, first, sums))
    return sums[0], sums[1]


def letkf(
    solve: Solver, radius: float, inflation: float, forcing: float, dt: float
) -> Callable[[Array, Array, Array], tuple[Array, Array]]:
    """Return a filter of ensembles `[B, N, G]`, measurements `[B, T, G]` and seeds `[B]`.

    It returns the mean and the variance of each analysis, both `[B, T, G]`.
    """

    def run(start: Array, measurements: Array, seed: Array) -> tuple[Array, Array]:
        members, sites = start.shape
        taper = jnp.asarray(gaspari_cohn(sites, radius))

        def cycle(ensemble: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple]:
            measured, rotation = inputs
            ensemble = forecast(ensemble, forcing, dt)
            mean = ensemble.mean(0)
            X = ensemble - mean
            Y = X / math.sqrt(members - 1)
            d = (measured - mean) / math.sqrt(members - 1)

            root, inverse = solve(X, Y, taper)
            mean = mean + (inverse * ((Y * d) @ taper)).sum(0)
            X = inflation * root
            variance = jnp.square(X).sum(0) / (members - 1)
            return mean + rotation @ X, (mean, variance)

        keys = jax.random.split(jax.random.key(seed), len(measurements))
        rotations = jax.vmap(lambda key: random_rotation(key, members))(keys)
        return lax.scan(cycle, start, (measurements, rotations))[1]

    return jax.vmap(run, axis_name="batch")


def solvers(members: int) -> dict[str, Solver]:
    """Return the textbook's solver, and the series that suits this many members."""
    series = by_gram_series if members <= MOST_MEMBERS_FOR_GRAM else by_free_series
    return {"eigh": by_eigenvectors, "series": series}
