"""The `torchlda` command: parsing and printing. Commands import what they need, so `--help` is quick."""

import sys
import warnings
from collections.abc import Sequence

from torchlda.cli.parser import parse
from torchlda.errors import DivergenceError, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = parse(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings():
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


def _fail(message: str, status: int) -> int:
    print(f"torchlda: {message}", file=sys.stderr)
    return status
