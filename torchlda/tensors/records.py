"""Immutable bundles of tensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Record:
    """A frozen dataclass whose fields are tensors, other records or None, and that acts on all at once."""

    @classmethod
    def combine(cls, function: Callable[[list[Tensor]], Tensor], records: Sequence[Self]) -> Self:
        """Merge `records` field by field, for example with `torch.stack`."""

        def merge(values: list) -> object:
            if isinstance(values[0], Record):
                return values[0].combine(function, values)
            return function(values) if isinstance(values[0], Tensor) else values[0]

        columns = zip(*(vars(record).values() for record in records), strict=True)
        return type(records[0])(*(merge(list(column)) for column in columns))

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Apply `function` to every tensor."""
        return self.combine(lambda tensors: function(tensors[0]), [self])

    def unbind(self, count: int) -> list[Self]:
        """Split along the first axis, which has length `count` in every tensor."""

        def split(value: object) -> Sequence[object]:
            if isinstance(value, Record):
                return value.unbind(count)
            return value.unbind() if isinstance(value, Tensor) else [value] * count

        return [type(self)(*row) for row in zip(*map(split, vars(self).values()), strict=True)]

    def to(self, device: torch.device | str) -> Self:
        """Move to `device`."""
        return self.map(lambda tensor: tensor.to(device))

    @property
    def nbytes(self) -> int:
        """The memory that the tensors take."""
        return sum(value.nbytes for value in vars(self).values() if isinstance(value, Tensor | Record))
