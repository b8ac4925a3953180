"""Sequences of records that are held as whole tensors, so that their length costs no Python."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, groupby
from operator import itemgetter, methodcaller
from typing import Generic, TypeVar, overload

import torch

from torchlda.core.records import Record

Item = TypeVar("Item", bound=Record)
Source = TypeVar("Source", bound=Record)


class Stack(Sequence[Item]):
    """The `length` records that lie along the first axis of every tensor of the record `whole`.

    They are made one by one only if they are asked for, and are views of the whole.

    >>> from torchlda import Moments
    >>> stack = Stack(Moments(torch.arange(3.0), torch.ones(3)), 3)
    >>> stack[1].mean, stack[1:].whole.mean
    (tensor(1.), tensor([1., 2.]))
    """

    def __init__(self, whole: Item, length: int) -> None:
        self.whole = whole
        self.length = length
        self._unbound: list[Item] | None = None

    @staticmethod
    def of(parts: Sequence[Sequence[Item]]) -> "Stack[Item]":
        """Return the records of all the `parts` in turn, as one stack."""
        return Stack(joined(parts), sum(map(len, parts)))

    def __len__(self) -> int:
        return self.length

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> "Stack[Item]": ...
    def __getitem__(self, index: int | slice) -> "Item | Stack[Item]":
        if not isinstance(index, slice):
            return self._items[index]
        length = len(range(self.length)[index])
        if length == self.length and index.step is None:
            return self
        return Stack(self.whole.map(itemgetter(index)), length)

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items)

    def copy_of(self, index: int) -> Item:
        """Return one record, with tensors of its own that do not keep the whole in memory."""
        return self.whole.map(lambda series: series[index].clone())

    def at(self, indices: Sequence[int]) -> "Stack[Item]":
        """Return the records at some increasing `indices`."""
        if len(indices) == self.length:
            return self
        index = torch.tensor(indices, dtype=torch.long)
        chosen = self.whole.map(lambda series: series[index.to(series.device, non_blocking=True)])
        return Stack(chosen, len(indices))

    @property
    def _items(self) -> list[Item]:
        if self._unbound is None:  # the compiler cannot follow a `cached_property`
            self._unbound = self.whole.unbind(self.length)
        return self._unbound


class DerivedStack(Stack[Item], Generic[Source, Item]):
    """The records that `derive` makes of those of `sources`, made only for the ones asked for.

    `derive` must take a single record, and also many along a first axis.
    """

    def __init__(self, derive: Callable[[Source], Item], sources: Stack[Source]) -> None:
        self.derive = derive
        self.sources = sources
        self.length = len(sources)
        self._unbound = None

    @cached_property
    def whole(self) -> Item:  # type: ignore[override]
        """All the records, along the first axis of every tensor."""
        return self.derive(self.sources.whole)

    def copy_of(self, index: int) -> Item:
        return self.derive(self.sources.copy_of(index))

    def at(self, indices: Sequence[int]) -> Stack[Item]:
        return DerivedStack(self.derive, self.sources.at(indices))


class Stacks(Sequence[Item]):
    """The records of several stacks in turn. Records of different shapes need different stacks."""

    def __init__(self, parts: Iterable[Stack[Item]]) -> None:
        self.parts = list(parts)

    @staticmethod
    def of_pieces(series: Item, lengths: Sequence[int]) -> "Stacks[Item]":
        """Return the pieces of these `lengths` into which a record is cut along its first axis."""
        shapes = [(len(list(equal)), length) for length, equal in groupby(lengths)]
        runs = series.split([count * length for count, length in shapes])
        return Stacks(
            Stack(run.map(methodcaller("unflatten", 0, shape)), shape[0])
            for run, shape in zip(runs, shapes, strict=True)
        )

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> list[Item]: ...
    def __getitem__(self, index: int | slice) -> Item | list[Item]:
        return list(self)[index]

    def __iter__(self) -> Iterator[Item]:
        return iter([record for part in self.parts for record in part])


def joined(parts: Sequence[Sequence[Item]]) -> Item:
    """Return the records of all the `parts` as one, along a new first axis of every tensor."""
    if not any(isinstance(part, Stack) for part in parts):
        records = list(chain.from_iterable(parts))
        return records[0].combine(torch.stack, records)
    wholes = [part.whole if isinstance(part, Stack) else joined([part]) for part in parts]
    return wholes[0] if len(wholes) == 1 else wholes[0].combine(torch.cat, wholes)
