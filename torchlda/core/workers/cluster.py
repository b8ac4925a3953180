"""Running jobs on the workers of a Dask scheduler, which does a lost worker's jobs again."""

import logging
import pickle
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from importlib.util import find_spec
from itertools import islice
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING

from torchlda._version import __version__
from torchlda.core.errors import InputError, InputWarning
from torchlda.core.workers.jobs import JobError, Outcome, WorkerJob, lost_error

if TYPE_CHECKING:
    from distributed import Future

SECONDS_TO_CONNECT = 10
SECONDS_BETWEEN_LOOKS = 10  # at how many workers there are, while no job ends
JOBS_PER_THREAD = 2  # that are handed out at once, so that a worker need not wait for its next


class DaskCluster:
    """A connection to the scheduler at an `address`."""

    def __init__(self, address: str) -> None:
        if find_spec("distributed") is None:
            raise InputError(
                "A `scheduler` needs Dask. In a clone of torchlda, run: pip install '.[dask]'"
            )
        from distributed import Client

        self.address = address
        try:
            self.client = Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({error}). "
                "Give the address that it printed when it started, like tcp://10.0.0.1:8786."
            ) from None

    @property
    def count(self) -> int:
        """How many workers there are now."""
        return len(self._threads_of_workers())

    def outcomes(self, jobs: Iterator[tuple[int, WorkerJob]]) -> Generator[tuple[int, Outcome]]:
        """Yield the number and the outcome of each job as it ends."""
        running: dict[Future, tuple[int, str]] = {}
        ended: SimpleQueue[Future] = SimpleQueue()
        try:
            while True:
                room = JOBS_PER_THREAD * max(1, sum(self._threads_of_workers())) - len(running)
                for number, job in islice(jobs, max(0, room)):
                    future = self._submitted(job)
                    running[future] = number, job.name
                    future.add_done_callback(ended.put)
                if not running:
                    return
                try:
                    future = ended.get(timeout=SECONDS_BETWEEN_LOOKS)
                except Empty:
                    self._warn_if_no_worker()
                    continue
                number, name = running.pop(future)
                yield number, self._outcome_of(future, name)
        except CancelledError:
            raise self._lost() from None
        finally:
            for future in running:
                future.release()

    def close(self) -> None:
        """Leave the scheduler and its workers, which go on running."""
        # If the scheduler is lost, Dask logs a traceback on giving up its attempt to reconnect.
        logger = logging.getLogger("distributed.client")
        was_disabled, logger.disabled = logger.disabled, True
        try:
            self.client.close()
        finally:
            logger.disabled = was_disabled

    def _threads_of_workers(self) -> list[int]:
        if self.client.status != "running":
            raise self._lost()
        try:
            return list(self.client.nthreads().values())
        except OSError:
            raise self._lost() from None

    def _warn_if_no_worker(self) -> None:
        if not self.count:
            message = f"The scheduler at {self.address} has no worker. The run waits for one."
            warnings.warn(message, InputWarning, stacklevel=2)

    def _lost(self) -> JobError:
        return JobError(f"The connection to the scheduler at {self.address} was lost.")

    def _submitted(self, job: WorkerJob) -> "Future":
        with warnings.catch_warnings():
            # Dask advises against sending data with a job, but each job has only its own.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(_checked_runner(), pickle.dumps(job), pure=False)

    def _outcome_of(self, future: "Future", name: str) -> Outcome:
        from distributed import KilledWorker

        try:
            version, outcome = future.result()
        except KilledWorker:
            raise lost_error(name) from None
        except OSError:
            raise self._lost() from None
        if version != __version__:
            found = "no torchlda" if version is None else f"torchlda {version}"
            raise InputError(
                f"A worker of the scheduler has {found}, and this is torchlda {__version__}. "
                "Install the same version for every worker."
            )
        return pickle.loads(outcome)


def _checked_runner() -> Callable[[bytes], tuple[str | None, bytes]]:
    """Return a function that gives a worker's version and, if that is ours, a job's outcome.

    Dask sends a nested function whole, and not by its name. So the scheduler needs no torchlda,
    and a worker with any version of it can answer.
    """
    wanted = __version__

    def torchlda_job(job: bytes) -> tuple[str | None, bytes]:
        try:
            from torchlda._version import __version__ as found
        except ImportError:
            return None, b""
        if found != wanted:
            return found, b""
        from torchlda.core.allocator import reuse_freed_memory
        from torchlda.core.workers.jobs import run_pickled

        reuse_freed_memory()
        return found, run_pickled(job)

    return torchlda_job
