"""Showing how far a long job has come, on standard error.

A terminal gets a bar. Anything else, such as a log file, gets an occasional plain line.
"""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

from torchlda.core.limits import duration_in_words

Item = TypeVar("Item")
SECONDS_BETWEEN_LINES = 30.0
SECONDS_BETWEEN_REDRAWS = 1.0
SECONDS_TO_ESTIMATE = 3.0  # the pace of a job is judged after so long
WHOLE = 1 + 1e-9  # A sum of shares may round up.


class Progress:
    """The display of one job.

    Args:
        description: What the job is.
        shown: Whether to show anything.
        done: The share of the job that an earlier run has done.
        lasting: Whether the display stays when the job is over. If not, a short job shows nothing.
    """

    def __init__(
        self, description: str, shown: bool = True, done: float = 0.0, lasting: bool = True
    ) -> None:
        self.description = description
        self.done = done
        self.lasting = lasting
        self.remark = ""
        self.started = time.monotonic()
        self.reported = self.started
        is_terminal = sys.stderr.isatty()
        self.writes_lines = shown and not is_terminal
        self.bar = tqdm(
            desc=description,
            total=WHOLE,
            initial=done,
            leave=lasting,
            delay=0 if lasting else SECONDS_BETWEEN_REDRAWS,
            mininterval=SECONDS_BETWEEN_REDRAWS,
            bar_format="{l_bar}{bar}| {elapsed}{postfix}",
            disable=not (shown and is_terminal),
        )

    def advance(self, share: float) -> None:
        """Add a share of the whole job."""
        self.done += share
        self.bar.update(share)
        if time.monotonic() - self.reported >= SECONDS_BETWEEN_LINES:
            self._write_line()

    def note(self, remark: str) -> None:
        """Show a few words beside the progress, until the next remark."""
        self.remark = f", {remark}"
        self.bar.set_postfix_str(remark, refresh=False)

    def close(self) -> None:
        """End the display."""
        self.bar.close()
        if self.lasting:
            self._write_line()

    def _write_line(self) -> None:
        self.reported = time.monotonic()
        if self.writes_lines:
            seconds = self.reported - self.started
            line = f"{self.description}: {100 * self.done:.0f} % after {seconds:.0f} s{self.remark}"
            print(line, file=sys.stderr, flush=True)


class SteadyProgress(Progress):
    """The display of a job that goes at a steady pace, so that the time left can be estimated.

    A short job shows nothing. A long one shows its estimate within seconds, even in a log file.

    Args:
        description: What the job is.
        has_slow_start: Whether the first share includes other work, and so is no sign of the pace.
    """

    def __init__(self, description: str, has_slow_start: bool = False) -> None:
        super().__init__(description, lasting=False)
        self.has_slow_start = has_slow_start
        # The pace is measured from this time, at which this share was done.
        self.steady_since = self.started
        self.done_before = 0.0

    def advance(self, share: float) -> None:
        """Add a share of the whole job, and renew the estimate."""
        done = self.done + share
        if self.has_slow_start and not self.done:
            self.steady_since = self.reported = time.monotonic()
            self.done_before = done
        seconds = time.monotonic() - self.steady_since
        if seconds < SECONDS_TO_ESTIMATE:
            super().advance(share)
            return
        seconds_left = seconds * max(1 - done, 0) / (done - self.done_before)
        self.note(f"about {duration_in_words(seconds_left)} left")
        super().advance(share)
        has_written = self.reported > self.steady_since
        if seconds_left > SECONDS_BETWEEN_LINES and not has_written:
            self._write_line()


@contextmanager
def progress_bar(description: str, shown: bool) -> Iterator[Callable[[float], object]]:
    """Show a job's progress, and yield a function that adds a share of the job to it."""
    if not shown:  # even a hidden bar takes time to make, and may start a thread
        yield lambda share: None
        return
    progress = Progress(description)
    try:
        yield progress.advance
    finally:
        progress.close()


def with_progress(items: Sequence[Item], description: str) -> Iterable[Item]:
    """Yield the `items`, and show the progress through them while that takes long."""
    progress = Progress(description, lasting=False)
    try:
        for item in items:
            yield item
            progress.advance(1 / len(items))
    finally:
        progress.close()
