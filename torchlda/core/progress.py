"""Showing how far a long job has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def progress_bar(description: str, shown: bool) -> Iterator[Callable[[float], object]]:
    """Show a bar on standard error, and yield a function that adds a share of the job to it."""
    layout = "{l_bar}{bar}| {elapsed}"
    whole = 1 + 1e-9  # a sum of shares may round up
    with tqdm(
        desc=description, total=whole, disable=not shown, mininterval=1.0, bar_format=layout
    ) as bar:
        yield bar.update
