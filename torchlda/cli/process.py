"""Settings that make commands cheaper. They hold for the whole process, so only the command line changes them."""

import atexit
import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3  # the options of `mallopt`
OBJECTS_PER_COLLECTION = 100_000


@contextmanager
def tuned_for_small_matrices() -> Iterator[None]:
    """Suit the process to the many small products of a map, and put back what can be put back.

    More threads than one mostly wait for each other, so they are used only if `OMP_NUM_THREADS`
    asks for them.
    """
    import torch

    reuse_freed_memory()
    threads = torch.get_num_threads()
    torch.set_num_threads(threads if "OMP_NUM_THREADS" in os.environ else 1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Run the garbage collector less often, and not at all at exit.

    The libraries make a million objects that never die, and searching them takes a second of every command.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def reuse_freed_memory() -> None:
    """By default glibc returns each large matrix to the system, and page faults then slow a map down."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(TRIM_THRESHOLD, 400_000_000)
        mallopt(MMAP_THRESHOLD, 200_000_000)
