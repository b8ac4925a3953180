"""Sharing jobs among local processes, or among the workers of a Dask cluster.

Every job runs on one thread, wherever it runs. So its result does not depend on the workers.
"""

import re
import warnings
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from typing import Self

from torchlda.core.errors import InputError, as_count
from torchlda.core.limits import require_processes
from torchlda.core.workers.cluster import DaskCluster
from torchlda.core.workers.jobs import Outcome, Result, WorkerJob, run_job
from torchlda.core.workers.processes import LocalProcesses

NUMBER = re.compile(r"\d[\d.,e+-]*")


class Workers:
    """Where jobs run. Use it in a `with` block, at whose end any local processes stop.

    Args:
        workers: How many local processes to use. By default, and with 1, jobs run in this one.
        scheduler: The address of a Dask scheduler, whose workers are used instead.

    Examples:
        >>> from functools import partial
        >>> with Workers() as workers:
        ...     workers.results(WorkerJob(f"square {n}", partial(pow, n, 2)) for n in range(4))
        [0, 1, 4, 9]
    """

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        if workers is not None and scheduler is not None:
            raise InputError("Give `workers` or a `scheduler`, but not both.")
        if not isinstance(scheduler, str | None) or scheduler == "":
            raise InputError(
                f"The `scheduler` must be an address like tcp://10.0.0.1:8786, not {scheduler!r}."
            )
        count = 1 if workers is None else as_count("`workers`", workers)
        require_processes(count, "Choose fewer `workers`.")
        self._others: LocalProcesses | DaskCluster | None = None
        if scheduler is not None:
            self._others = DaskCluster(scheduler)
        elif count > 1:
            self._others = LocalProcesses(count)
        self._warned: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._others is not None:
            self._others.close()

    @property
    def count(self) -> int:
        """How many jobs can run at once. On a cluster this may change, and may be zero."""
        return 1 if self._others is None else self._others.count

    def outcomes(self, jobs: Iterable[WorkerJob[Result]]) -> Iterator[tuple[int, Outcome[Result]]]:
        """Yield each job's place among the `jobs`, and its outcome, in the order that they end.

        A job is taken from `jobs` only when a worker is about to be free. The first error of a
        job is raised here. So are the warnings, but only one of those that differ in a number.
        """
        numbered = enumerate(jobs)
        outcomes: Generator[tuple[int, Outcome]]
        if self._others is None:
            outcomes = ((number, run_job(job)) for number, job in numbered)
        else:
            outcomes = self._others.outcomes(numbered)
        with closing(outcomes):
            for number, outcome in outcomes:
                for category, message in outcome.warned:
                    self._warn_once(category, message)
                if outcome.error is not None:
                    raise outcome.error
                yield number, outcome

    def results(self, jobs: Iterable[WorkerJob[Result]]) -> list[Result]:
        """Return what each of the `jobs` returns, in their order."""
        outcomes = dict(self.outcomes(jobs))
        return [outcomes[number].result for number in sorted(outcomes)]

    def _warn_once(self, category: type[Warning], message: str) -> None:
        wording = NUMBER.sub("", message)
        if wording not in self._warned:
            self._warned.add(wording)
            warnings.warn(message, category, stacklevel=3)
