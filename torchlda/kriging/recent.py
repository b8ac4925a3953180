"""A cache of the values that were used last."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class RecentCells(Generic[Value]):
    """A value for each of the `most` cells that were asked for last.

    Unlike an `lru_cache` of a method, it does not refer to its owner. So both are freed as soon as
    the owner is dropped, and not when Python next looks for reference cycles.
    """

    def __init__(self, most: int) -> None:
        self.most = max(1, most)
        self.values: OrderedDict[int, Value] = OrderedDict()

    def value_of(self, cell: int, make: Callable[[int], Value]) -> Value:
        """Return the value that is kept for a `cell`, or else `make` it."""
        if cell not in self.values:
            self.values[cell] = make(cell)
            if len(self.values) > self.most:
                self.values.popitem(last=False)
        self.values.move_to_end(cell)
        return self.values[cell]
