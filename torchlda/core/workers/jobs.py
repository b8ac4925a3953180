"""A job, and running one so that its result is the same in every process."""

import pickle
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from threadpoolctl import threadpool_limits

from torchlda.core.errors import InputError
from torchlda.core.limits import is_out_of_memory

Result = TypeVar("Result")
# A Dask worker may have several threads, but the warnings' filters and NetCDF are not made for it.
ONE_AT_A_TIME = threading.RLock()


class JobError(RuntimeError):
    """A job has failed, through no mistake of the user's. The message names the job."""


@dataclass(frozen=True)
class WorkerJob(Generic[Result]):
    """A piece of work that can be done anywhere, and done again if its worker is lost.

    Attributes:
        name: What messages call it, such as "the tile at 40°N 54°W".
        work: A function without arguments that can be pickled, as can its result.
    """

    name: str
    work: Callable[[], Result]


@dataclass
class Outcome(Generic[Result]):
    """What came of a job.

    Attributes:
        name: That of the job.
        result: What it returned, unless it failed.
        error: What the user is to be told if it failed.
        warned: The category and the text of each warning that it gave.
        seconds: How long it took.
    """

    name: str
    result: Result = field(init=False)
    error: Exception | None = None
    warned: list[tuple[type[Warning], str]] = field(default_factory=list)
    seconds: float = 0.0


def run_job(job: WorkerJob[Result]) -> Outcome[Result]:
    """Do a job on one thread, and catch its warnings and its error."""
    outcome: Outcome[Result] = Outcome(job.name)
    with ONE_AT_A_TIME, _on_one_thread(), warnings.catch_warnings(record=True) as caught:
        started = time.monotonic()
        try:
            outcome.result = job.work()
        except Exception as error:
            outcome.error = _to_report(error, job.name)
        outcome.seconds = time.monotonic() - started
    outcome.warned = [(each.category, str(each.message)) for each in caught]
    return outcome


def run_pickled(job: bytes) -> bytes:
    """Return the pickled outcome of a pickled job. This is all that a worker's process does."""
    return pickle.dumps(run_job(pickle.loads(job)))


def lost_error(name: str) -> JobError:
    """Return the error for a job that lost its worker each time that it was tried."""
    return JobError(
        f"The worker died each time that it tried {name}. The usual cause is too little memory."
    )


@contextmanager
def _on_one_thread() -> Iterator[None]:
    """Keep every library to one thread, since the order of a sum depends on how it is shared."""
    import torch  # A command checks its workers before it loads PyTorch.

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def _to_report(error: Exception, name: str) -> Exception:
    """Return an error that names the job, and that can be sent to another process."""
    if isinstance(error, InputError):
        return InputError(f"In {name}: {error}")
    if isinstance(error, OSError) and error.errno:
        return OSError(error.errno, error.strerror, error.filename)
    if is_out_of_memory(error):
        return MemoryError(f"In {name}: {error}")
    failure = JobError(f"The work on {name} failed with {type(error).__name__}: {error}")
    failure.add_note("".join(traceback.format_exception(error)))
    return failure
