"""Settings that make commands cheaper. They affect the whole process, so no library call does."""

import atexit
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

from torchlda.core.allocator import reuse_freed_memory
from torchlda.core.limits.memory import is_address_space_capped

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

    The libraries make a million objects that never die. Searching them would take a second of
    every command.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def spare_address_space() -> None:
    """Stop Arrow, which pandas may use, from reserving a gigabyte that `ulimit -v` would count."""
    if is_address_space_capped():
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
