"""Timing two things fairly."""

import time
from collections.abc import Callable
from functools import cache

import torch

Row = dict[str, str | float]


def seconds(work: Callable[[], object]) -> float:
    """How long `work` takes."""
    time.sleep(0.3)  # the other library's threads spin for a while after their last job
    _wait()
    start = time.perf_counter()
    work()
    _wait()
    return time.perf_counter() - start


def _wait() -> None:
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()


@cache
def matmul_peak(device: torch.device, size: int = 2048, repeats: int = 4) -> float:
    """Operations a second, in large float32 matrix products."""
    matrix = torch.randn(size, size, device=device)
    return repeats * 2 * size**3 / best(5, lambda: seconds(lambda: [matrix @ matrix for _ in range(repeats)]))[0]


def best(rounds: int, *timers: Callable[[], float]) -> list[float]:
    """The timers alternate, and each keeps its best round: other load on the machine can only add time."""
    return [min(times) for times in zip(*([timer() for timer in timers] for _ in range(rounds)), strict=True)]
