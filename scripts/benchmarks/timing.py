"""Timing two things fairly."""

import time
from collections.abc import Callable
from functools import cache

import torch

Row = dict[str, str | float]

# The other library's threads spin for a while after their last job, so timing waits this long.
SETTLING_SECONDS = 0.3
PEAK_ROUNDS = 5


def seconds(work: Callable[[], object]) -> float:
    """Return how many seconds `work` takes."""
    return seconds_and_cpu_seconds(work)[0]


def seconds_and_cpu_seconds(work: Callable[[], object]) -> tuple[float, float]:
    """Return how many seconds `work` takes by the clock, and how many all its threads compute."""
    time.sleep(SETTLING_SECONDS)
    _wait_for_device()
    cpu_start = time.process_time()
    start = time.perf_counter()
    work()
    _wait_for_device()
    return time.perf_counter() - start, time.process_time() - cpu_start


def _wait_for_device() -> None:
    """Wait until a GPU, if there is one, has done all that it was given."""
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()


@cache
def matmul_peak(device: torch.device, size: int = 2048, repeats: int = 4) -> float:
    """Return the device's floating-point operations a second, in large float32 matrix products."""
    matrix = torch.randn(size, size, device=device)

    def multiply() -> list[torch.Tensor]:
        return [matrix @ matrix for _ in range(repeats)]

    (taken,) = best(PEAK_ROUNDS, lambda: seconds(multiply))
    return repeats * 2 * size**3 / taken


def best(rounds: int, *timers: Callable[[], float]) -> list[float]:
    """Run the timers in turn for some `rounds`, and return the shortest time of each.

    The shortest is the fairest, because other load on the machine can only add time.
    """
    by_round = [[timer() for timer in timers] for _ in range(rounds)]
    return [min(times) for times in zip(*by_round, strict=True)]
