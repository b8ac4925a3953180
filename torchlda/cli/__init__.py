"""The `torchlda` command. Each command imports what it needs itself, so that `--help` is quick."""

import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torchlda.cli.encoding import printing_anything
from torchlda.cli.messages import with_flags
from torchlda.cli.parser import parse
from torchlda.cli.process import spare_address_space
from torchlda.core.errors import DivergenceError, InputError
from torchlda.core.limits import is_out_of_memory
from torchlda.core.workers.jobs import JobError

# The exit statuses. A shell reports 130 for a program that Ctrl-C stopped.
FAILED = 1
MISTAKE = 2
INTERRUPTED = 130
SIZE_FLAGS = ("region", "period", "resolution", "step", "hours", "members")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    spare_address_space()
    with printing_anything():
        return _run(parse(sys.argv[1:] if arguments is None else arguments))


def _run(options: Namespace) -> int:
    """Run the command of these `options`, and turn what it raises into a message and a status."""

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
    except (DivergenceError, JobError) as error:
        report(error)
        return FAILED
    except KeyboardInterrupt as interruption:
        report(str(interruption) or "Interrupted.")
        return INTERRUPTED
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        report(f"The memory ran out. {_advice_on_memory(error, options)}")
        return MISTAKE


def _advice_on_memory(error: Exception, options: Namespace) -> str:
    """Return what the library has noted on a failed allocation, or the flags that set a size."""
    flags = [f"`{name}`" for name in SIZE_FLAGS if name in options]
    usual = f"These set the size: {', '.join(flags)}." if flags else "Give it less at once."
    return " ".join(getattr(error, "__notes__", [usual]))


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
