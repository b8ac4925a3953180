"""Running jobs on processes of this machine.

The standard library's pool fails all its jobs when one process dies. Here only that process is
replaced, and only its job is done again.
"""

import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Generator, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from torchlda.core.allocator import reuse_freed_memory
from torchlda.core.workers.jobs import JobError, Outcome, WorkerJob, lost_error, run_pickled

MOST_TRIES = 3  # of one job, if its process dies each time
SECONDS_TO_END = 5.0  # that an idle process is given
# A forked process would inherit locks that other threads hold, and a copy of all the data.
CONTEXT = multiprocessing.get_context("spawn")


class WorkerProcess:
    """One process, and the job that it is doing."""

    def __init__(self) -> None:
        self.pipe, far_end = CONTEXT.Pipe()
        self.process = CONTEXT.Process(target=_serve, args=(far_end,), daemon=True)
        self.process.start()
        far_end.close()  # The pipe then ends when the process does.
        self.job: tuple[int, WorkerJob] | None = None
        self.tries = 0
        self.has_started = False

    def give(self, number: int, job: WorkerJob, tries: int = 1) -> None:
        """Hand the process a job. If it has died, `receive` finds that out."""
        self.job = number, job
        self.tries = tries
        if self.has_started:  # Until then, a large job would fill the pipe and keep us waiting.
            self._send()

    def receive(self) -> Outcome | None:
        """Return the job's outcome, or None if the process only says that it is ready.

        Raises:
            EOFError, OSError: If the process has died.
        """
        message = self.pipe.recv_bytes()
        if not self.has_started:
            self.has_started = True
            self._send()
            return None
        self.job = None
        return pickle.loads(message)

    def stop(self) -> None:
        """End the process, whatever it is doing."""
        # An idle process ends with its pipe. If it were killed, Python would warn of leaked locks.
        self.pipe.close()
        if self.job is None:
            self.process.join(SECONDS_TO_END)
        self.process.kill()
        self.process.join()

    def _send(self) -> None:
        assert self.job is not None
        with suppress(ConnectionError):
            self.pipe.send_bytes(pickle.dumps(self.job[1]))


class LocalProcesses:
    """Up to `count` processes. Each starts when there is first a job for it."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.workers: list[WorkerProcess] = []

    def outcomes(self, jobs: Iterator[tuple[int, WorkerJob]]) -> Generator[tuple[int, Outcome]]:
        """Yield the number and the outcome of each job as it ends."""
        try:
            while busy := self._handed_out(jobs):
                ready = wait([worker.pipe for worker in busy])
                for worker in (each for each in busy if each.pipe in ready):
                    assert worker.job is not None
                    number, _ = worker.job
                    try:
                        outcome = worker.receive()
                    except (EOFError, OSError):
                        self._replace(worker)
                        continue
                    if outcome is not None:
                        yield number, outcome
        except BaseException:
            self.close()  # No job may go on after its run has stopped.
            raise

    def close(self) -> None:
        """End all the processes."""
        for worker in self.workers:  # so that the idle ones end side by side
            worker.pipe.close()
        while self.workers:
            self.workers.pop().stop()

    def _handed_out(self, jobs: Iterator[tuple[int, WorkerJob]]) -> list[WorkerProcess]:
        """Give a job to each process that has none, and return those that are then busy."""
        idle = [worker for worker in self.workers if worker.job is None]
        while (idle or len(self.workers) < self.count) and (numbered := next(jobs, None)):
            if not idle:
                self.workers.append(WorkerProcess())
                idle.append(self.workers[-1])
            idle.pop().give(*numbered)
        return [worker for worker in self.workers if worker.job is not None]

    def _replace(self, lost: WorkerProcess) -> None:
        """Give the job of a process that has died to a new one."""
        assert lost.job is not None
        number, job = lost.job
        if lost.tries == MOST_TRIES and not lost.has_started:
            raise JobError(
                "The `workers` could not start. A script must call torchlda under "
                "if __name__ == '__main__', because each of them imports that script."
            )
        if lost.tries == MOST_TRIES:
            raise lost_error(job.name)
        self.workers.remove(lost)
        lost.stop()
        self.workers.append(WorkerProcess())
        self.workers[-1].give(number, job, lost.tries + 1)


def _serve(pipe: Connection) -> None:
    """Do the jobs that come through a pipe, one after another."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C stops the parent, which stops this one.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    reuse_freed_memory()
    with suppress(EOFError, ConnectionError):
        pipe.send_bytes(b"ready")
        while True:
            pipe.send_bytes(run_pickled(pipe.recv_bytes()))


def _exit_with_parent() -> None:
    """End this process as soon as its parent has gone, even if that was killed outright."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
