"""The `torchlda` command. Each command imports what it needs itself, so that `--help` is quick."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torchlda.cli.messages import with_flags
from torchlda.cli.parser import parse
from torchlda.core.errors import DivergenceError, InputError

# The exit statuses. A shell reports 130 for a program that Ctrl-C stopped.
FAILED = 1
MISTAKE = 2
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = parse(sys.argv[1:] if arguments is None else arguments)

    def report(message: object) -> None:
        print(f"torchlda: {with_flags(message, vars(options))}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), _terminating_cleanly():
            warnings.showwarning = lambda message, *_, **__: report(f"warning: {message}")
            return options.command(options) or 0
    except InputError as error:
        report(error)
        return MISTAKE
    except BrokenPipeError:
        return FAILED
    except OSError as error:
        report(f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}.")
        return MISTAKE
    except DivergenceError as error:
        report(error)
        return FAILED
    except KeyboardInterrupt as interruption:
        report(str(interruption) or "Interrupted.")
        return INTERRUPTED


@contextmanager
def _terminating_cleanly() -> Iterator[None]:
    """SIGTERM acts as Ctrl-C does, so that no half-written file is left."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
