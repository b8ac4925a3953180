"""The `torchlda` command: parsing and printing. Commands import what they need, so `--help` is quick."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torchlda.cli.parser import parse
from torchlda.core.errors import DivergenceError, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = parse(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings(), _terminating_cleanly():
            warnings.showwarning = lambda message, *_, **__: print(f"torchlda: warning: {message}", file=sys.stderr)
            return options.command(options) or 0
    except InputError as error:
        return _fail(str(error), 2)
    except BrokenPipeError:
        return 1
    except OSError as error:
        return _fail(f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}.", 2)
    except DivergenceError as error:
        return _fail(str(error), 1)
    except KeyboardInterrupt as interruption:
        return _fail(str(interruption) or "Interrupted.", 130)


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


def _fail(message: str, status: int) -> int:
    print(f"torchlda: {message}", file=sys.stderr)
    return status
