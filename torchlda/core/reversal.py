"""A sequence that can only be computed forward, visited backward in bounded memory."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


def in_reverse(
    first: Item, following: Callable[[Item, int], Item], count: int, slots: int
) -> Iterator[Item]:
    """Yield items `count - 1` down to 0, while storing no more than `slots` of them.

    Item 0 is `first`, and item `i` is `following(item i - 1, i)`.

    This is binomial checkpointing (Griewank 1992). Each item is computed once if all fit, and at
    most twice up to about `slots² / 2` items.

    >>> list(in_reverse(1, lambda item, index: 2 * item, count=6, slots=3))
    [32, 16, 8, 4, 2, 1]
    """
    stack = [(0, first)]
    del first  # so that the item is freed when it leaves the stack
    for target in reversed(range(count)):
        while stack[-1][0] < target:
            start, item = stack[-1]
            stop = start + _stride(target - start, slots - len(stack))
            for index in range(start + 1, stop + 1):
                item = following(item, index)
            stack.append((stop, item))
        yield stack.pop()[1]


def _stride(remaining: int, free: int) -> int:
    """Return how far to go before storing an item, with `free` slots for `remaining` items."""
    if free <= 1:
        return remaining

    passes = 1
    while _reach(free, passes) < remaining:
        passes += 1
    # The stride must leave the rest within reach of the other slots.
    needed = remaining - _reach(free - 1, passes)
    # A stride of this length costs nothing extra, so there is no reason to take a shorter one.
    costless = _reach(free, passes - 2) + 1 if passes > 1 else 1
    return max(needed, costless)


def _reach(slots: int, passes: int) -> int:
    """Return how many items `slots` can reverse, if none is computed more than `passes` times."""
    return math.comb(slots + passes, passes) - 1
