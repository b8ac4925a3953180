"""Immutable bundles of tensors."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchlda.core.bundles import Bundle


@dataclass(frozen=True)
class Record(Bundle):
    """A frozen dataclass whose methods act on all of its tensors at once.

    Its fields may be tensors, other records, dicts of those, and constants.
    """

    @classmethod
    def combine(cls, function: Callable[[list[Tensor]], Tensor], records: Sequence[Self]) -> Self:
        """Merge `records` field by field, for example with `torch.stack`.

        Constants are taken from the first record.
        """
        values_by_record = [vars(record).values() for record in records]
        merged = [_merged(function, list(values)) for values in zip(*values_by_record, strict=True)]
        return records[0]._with_values(merged)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Return the record with `function` applied to every tensor."""
        return self._with_values([_mapped(function, value) for value in vars(self).values()])

    def unbind(self, count: int) -> list[Self]:
        """Return the `count` records that lie along the first axis of every tensor."""
        return self._divide(Tensor.unbind, count)

    def split(self, lengths: list[int]) -> list[Self]:
        """Return pieces of these `lengths`, cut along the first axis of every tensor."""
        return self._divide(lambda tensor: tensor.split(lengths), len(lengths))

    def _divide(self, function: Callable[[Tensor], Sequence[Tensor]], count: int) -> list[Self]:
        """Return the `count` records that result when `function` cuts every tensor in pieces."""

        def divide(value: object) -> Sequence[object]:
            if isinstance(value, Record):
                return value._divide(function, count)
            return function(value) if isinstance(value, Tensor) else [value] * count

        pieces_by_field = [divide(value) for value in vars(self).values()]
        return [self._with_values(values) for values in zip(*pieces_by_field, strict=True)]

    def _with_values(self, values: Sequence[object]) -> Self:
        """Return a record of this class that has these `values` in its fields."""
        return type(self)(**dict(zip(vars(self), values, strict=True)))

    def tensors(self) -> list[Tensor]:
        """Return every tensor, in the order in which `map` visits them."""
        return list(self.named_tensors().values())

    def named_tensors(self) -> dict[str, Tensor]:
        """Return every tensor, in the order of `tensors`, under a path such as `belief.mean`."""
        return dict(_named("", self))

    def to_float32(self) -> Self:
        """Return the record with its real floating-point tensors in float32."""
        return self.map(lambda tensor: tensor.float() if tensor.is_floating_point() else tensor)

    @property
    def nbytes(self) -> int:
        """The memory that the tensors take, in bytes."""
        return sum(tensor.nbytes for tensor in self.tensors())


# These call themselves. A nested function that does so is a reference cycle, which would keep the
# tensors that `function` refers to until Python next looks for cycles.


def _merged(function: Callable[[list[Tensor]], Tensor], values: list) -> object:
    first = values[0]
    if isinstance(first, Record):
        return first.combine(function, values)
    if isinstance(first, dict):
        return {key: _merged(function, [value[key] for value in values]) for key in first}
    if isinstance(first, Tensor):
        return function(values)
    return first


def _mapped(function: Callable[[Tensor], Tensor], value: object) -> object:
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: _mapped(function, item) for key, item in value.items()}
    return value.map(function) if isinstance(value, Record) else value


def _named(path: str, value: object) -> Iterator[tuple[str, Tensor]]:
    if isinstance(value, Tensor):
        yield path, value
    elif isinstance(value, Record | dict):
        children = value if isinstance(value, dict) else vars(value)
        for name, child in children.items():
            yield from _named(f"{path}.{name}" if path else name, child)
