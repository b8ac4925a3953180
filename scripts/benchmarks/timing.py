"""Timing two things fairly."""

import time
from collections.abc import Callable

Row = dict[str, str | float]


def seconds(work: Callable[[], object]) -> float:
    """How long `work` takes."""
    time.sleep(0.3)  # the other library's threads spin for a while after their last job
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best(rounds: int, *timers: Callable[[], float]) -> list[float]:
    """The timers alternate, and each keeps its best round: other load on the machine can only add time."""
    return [min(times) for times in zip(*([timer() for timer in timers] for _ in range(rounds)), strict=True)]
