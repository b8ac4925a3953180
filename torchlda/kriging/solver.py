"""The weights of all the observations at once, by preconditioned conjugate gradients."""

import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchlda.core.errors import ConvergenceWarning
from torchlda.data.points import PointObservations
from torchlda.kriging.neighbours import Neighbourhoods
from torchlda.kriging.patch import lower_factor, observed_covariance
from torchlda.priors.base import FieldPrior
from torchlda.priors.slip import Slip

MOST_ITERATIONS = 300


class Vecchia:
    """Multiplies by an approximate inverse of the observations' covariance (Vecchia 1988).

    The observations are cut into compact blocks. Their joint density is a product, over the blocks,
    of each one's density given all the earlier ones. Here only the nearest of those are kept.

    Each block has a matrix `W`, which turns its values and its neighbours' into independent errors
    of unit variance. The approximate inverse is the sum of `Wᵀ W` over the blocks.

    Args:
        block_size: The most observations in a block.
        neighbours: How many earlier observations a block is conditioned on.
    """

    def __init__(
        self,
        prior: FieldPrior,
        slip: Slip,
        observations: PointObservations,
        index: Neighbourhoods,
        block_size: int,
        neighbours: int,
    ) -> None:
        components = observations.values.shape[-1]
        earlier = np.zeros(0, int)
        self.factors: list[tuple[Tensor, Tensor]] = []
        for block in _compact_blocks(index, np.arange(len(observations)), block_size):
            given = index.nearest(index.box_of(block), neighbours, among=earlier)
            rows = torch.from_numpy(np.concatenate([given, block])).to(observations.values.device)
            earlier = np.concatenate([earlier, block])

            covariance = observed_covariance(prior, slip, observations[rows])
            # Reorder the values by observation, and not by component, to put the block's last.
            by_row = covariance.view(components, len(rows), components, -1).permute(1, 0, 3, 2)
            factor = lower_factor(by_row.reshape(covariance.shape))

            # The last rows of the inverse factor then whiten the block's values, given the rest.
            identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
            last_rows = identity[components * len(given) :]
            whitening = torch.linalg.solve_triangular(factor, last_rows, upper=False, left=False)
            self.factors.append((rows, whitening))

    def __call__(self, values: Tensor) -> Tensor:
        """Return the product with `values`. Both are `[N, Q]`."""
        product = torch.zeros_like(values)
        for rows, whitening in self.factors:
            whitened = whitening @ values[rows].flatten()
            product.index_add_(0, rows, (whitened @ whitening).view(len(rows), -1))
        return product

    def whiten(self, columns: Tensor) -> Tensor:
        """Return `columns` `[N, Q, C]` as `[N Q, C]` values whose errors are nearly independent."""
        whitened = [
            whitening @ columns[rows].flatten(0, 1).to(whitening)
            for rows, whitening in self.factors
        ]
        return torch.cat(whitened)


def _compact_blocks(index: Neighbourhoods, rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Halve `rows` along the longest side of their box, until no half has more than `size`."""
    count = math.ceil(len(rows) / size)
    if count == 1:
        yield rows
        return
    axis = index.sides(index.box_of(rows)).argmax()
    ordered = rows[index.events[rows, axis].argsort(kind="stable")]
    # Cut between whole blocks, so that all `count` of them come out about equally large.
    cut = len(rows) * (count // 2) // count
    for half in np.split(ordered, [cut]):
        yield from _compact_blocks(index, half, size)


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    values: Tensor,
    tolerance: float,
) -> Tensor:
    """Return the weights that `multiply` turns into `values`. A value that is NaN gets none.

    It stops when the residual, whitened by the preconditioner, has this root mean square. That is
    about the error of the mean, in units of its own standard deviation.
    """
    seen = values.isfinite()
    count = int(seen.sum())

    def dot(a: Tensor, b: Tensor) -> float:
        return float((a * b).sum(dtype=torch.float64))

    weights = torch.zeros_like(values)
    residual = values.where(seen, 0)
    direction = precondition(residual)
    energy = dot(residual, direction)  # the squared norm of the whitened residual
    for _ in range(MOST_ITERATIONS):
        if energy <= tolerance**2 * count:
            return weights
        product = multiply(direction) * seen
        step = energy / dot(direction, product)
        weights = weights + step * direction
        residual = residual - step * product
        preconditioned = precondition(residual)
        previous_energy = energy
        energy = dot(residual, preconditioned)
        direction = preconditioned + energy / previous_energy * direction
    warnings.warn(
        f"After {MOST_ITERATIONS} iterations the mean current has a residual of "
        f"{math.sqrt(energy / count):.2g}, and the `tolerance` is {tolerance:g}. "
        "The prior may give the observations far too little error.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return weights
