"""Immutable bundles of tensors."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Record:
    """A frozen dataclass of tensors, records, dicts of those and constants, which acts on all its tensors at once."""

    @classmethod
    def combine(cls, function: Callable[[list[Tensor]], Tensor], records: Sequence[Self]) -> Self:
        """Merge `records` field by field, for example with `torch.stack`."""

        def merge(values: list) -> object:
            if isinstance(values[0], Record):
                return values[0].combine(function, values)
            if isinstance(values[0], dict):
                return {key: merge([value[key] for value in values]) for key in values[0]}
            return function(values) if isinstance(values[0], Tensor) else values[0]

        columns = zip(*(vars(record).values() for record in records), strict=True)
        return type(records[0])(*(merge(list(column)) for column in columns))

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Apply `function` to every tensor."""
        return self.combine(lambda tensors: function(tensors[0]), [self])

    def unbind(self, count: int) -> list[Self]:
        """The `count` records along the first axis of every tensor."""
        return self._divide(Tensor.unbind, count)

    def split(self, lengths: list[int]) -> list[Self]:
        """Pieces of these `lengths` along the first axis of every tensor."""
        return self._divide(lambda tensor: tensor.split(lengths), len(lengths))

    def _divide(self, function: Callable[[Tensor], Sequence[Tensor]], count: int) -> list[Self]:
        def divide(value: object) -> Sequence[object]:
            if isinstance(value, Record):
                return value._divide(function, count)
            return function(value) if isinstance(value, Tensor) else [value] * count

        return [type(self)(*row) for row in zip(*map(divide, vars(self).values()), strict=True)]

    def tensors(self) -> list[Tensor]:
        """Every tensor, in the order in which `map` visits them."""
        return list(self.named_tensors().values())

    def named_tensors(self) -> dict[str, Tensor]:
        """Return every tensor under its dotted path, such as `belief.mean`, in the order of `tensors`."""

        def walk(path: str, value: object) -> Iterator[tuple[str, Tensor]]:
            if isinstance(value, Tensor):
                yield path, value
            elif isinstance(value, Record | dict):
                children = value if isinstance(value, dict) else vars(value)
                for name, child in children.items():
                    yield from walk(f"{path}.{name}" if path else name, child)

        return dict(walk("", self))

    def single(self) -> Self:
        """With its real tensors in float32."""
        return self.map(lambda tensor: tensor.float() if tensor.is_floating_point() else tensor)

    def to(self, device: torch.device | str) -> Self:
        """Move to `device`."""
        return self.map(lambda tensor: tensor.to(device))

    @property
    def nbytes(self) -> int:
        """The memory that the tensors take."""
        return sum(tensor.nbytes for tensor in self.tensors())
