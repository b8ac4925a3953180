"""A sparse matrix whose rows all have equally many entries."""

from typing import Protocol

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor


class SparseMatrix(Protocol):
    """A matrix `H` that multiplies vectors from either side."""

    def times(self, vector: Tensor) -> Tensor:
        """Return `H vector`."""

    def transposed_times(self, vector: Tensor) -> Tensor:
        """Return `Hᵀ vector`. Nothing is conjugated."""


def sparse_matrix(entries: Tensor, columns: Tensor, width: int) -> SparseMatrix:
    """Return the matrix of this `width` with its `entries` `[R, S]` in the `columns` `[R, S]`."""
    return (HostMatrix if entries.is_cpu else DeviceMatrix)(entries, columns, width)


class DeviceMatrix:
    """A `SparseMatrix` made of gathers and scatters, which any device has."""

    def __init__(self, entries: Tensor, columns: Tensor, width: int) -> None:
        self.entries = entries
        self.columns = columns.flatten().long()
        self.width = width

    def times(self, vector: Tensor) -> Tensor:
        gathered = vector.index_select(0, self.columns).view_as(self.entries)
        return (self.entries * gathered).sum(-1)

    def transposed_times(self, vector: Tensor) -> Tensor:
        terms = (self.entries * vector[:, None]).flatten()
        return terms.new_zeros(self.width).scatter_add_(0, self.columns, terms)


class HostMatrix:
    """A `SparseMatrix` in SciPy, whose products take half the time of gathers and scatters."""

    def __init__(self, entries: Tensor, columns: Tensor, width: int) -> None:
        rows, per_row = entries.shape
        starts = per_row * np.arange(rows + 1, dtype=np.int32)
        compressed = entries.numpy(force=True).ravel(), columns.numpy().ravel(), starts
        self.matrix = csr_array(compressed, (rows, width))
        self.transposed = self.matrix.T  # It shares the matrix's memory.

    def times(self, vector: Tensor) -> Tensor:
        return torch.from_numpy(self.matrix @ vector.numpy(force=True))

    def transposed_times(self, vector: Tensor) -> Tensor:
        return torch.from_numpy(self.transposed @ vector.numpy(force=True))
