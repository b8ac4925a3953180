"""Showing how far a long job has come, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

SECONDS_BETWEEN_LINES = 30.0
WHOLE = 1 + 1e-9  # A sum of shares may round up.


@contextmanager
def progress_bar(description: str, shown: bool) -> Iterator[Callable[[float], object]]:
    """Show a job's progress, and yield a function that adds a share of the job to it.

    A terminal gets a bar. Anything else, such as a log file, gets an occasional plain line.
    """
    if not shown:
        yield lambda share: None
    elif sys.stderr.isatty():
        layout = "{l_bar}{bar}| {elapsed}"
        with tqdm(desc=description, total=WHOLE, mininterval=1.0, bar_format=layout) as bar:
            yield bar.update
    else:
        lines = ProgressLines(description)
        yield lines.advance
        lines.report()


class ProgressLines:
    """Reports a job's progress as whole lines, no more often than a reader of a log would want."""

    def __init__(self, description: str) -> None:
        self.description = description
        self.done = 0.0
        self.started = time.monotonic()
        self.reported = self.started

    def advance(self, share: float) -> None:
        """Add a share of the job, and report if the last line was long ago."""
        self.done += share
        if time.monotonic() - self.reported >= SECONDS_BETWEEN_LINES:
            self.report()

    def report(self) -> None:
        """Print how much is done."""
        self.reported = time.monotonic()
        seconds = self.reported - self.started
        line = f"{self.description}: {100 * self.done:.0f} % after {seconds:.0f} s"
        print(line, file=sys.stderr, flush=True)
