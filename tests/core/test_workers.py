"""Jobs in this process and on local ones. tests/globe/test_cluster.py has more on lost workers."""

import errno
import os
import warnings
from functools import partial

import pytest
import torch

from torchlda import InputError, InputWarning
from torchlda.core.workers import Workers
from torchlda.core.workers.jobs import JobError, WorkerJob


def raising(error):
    raise error


def test_jobs_are_taken_only_as_they_are_needed():
    taken = []

    def jobs():
        for number in range(3):
            taken.append(number)
            yield WorkerJob("a square", partial(pow, number, 2))

    for number, outcome in Workers().outcomes(jobs()):
        assert (taken[-1], outcome.result) == (number, number**2)


def test_a_job_has_one_thread_and_the_caller_keeps_its_own():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert Workers().results([WorkerJob("a count", torch.get_num_threads)]) == [1]
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("error", "kind", "words"),
    [
        (InputError("No wind."), InputError, "In tile 7: No wind."),
        (OSError(errno.ENOSPC, "No space left"), OSError, "No space left"),
        (KeyError("u"), JobError, "tile 7 failed with KeyError: 'u'"),
    ],
)
def test_an_error_keeps_its_kind_or_names_its_job(error, kind, words):
    with pytest.raises(kind, match=words):
        Workers().results([WorkerJob("tile 7", partial(raising, error))])


def test_warnings_that_differ_in_a_number_are_given_once():
    texts = "3 fixes are lost.", "41 fixes are lost.", "It is calm."
    with pytest.warns(InputWarning) as caught:
        Workers().results(
            WorkerJob("a tile", partial(warnings.warn, x, InputWarning)) for x in texts
        )
    assert [str(each.message) for each in caught] == ["3 fixes are lost.", "It is calm."]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((0,), "1 or more"), ((2, "tcp://127.0.0.1:1"), "not both"), ((None, ""), "an address")],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        Workers(*arguments)


class Deadly:
    """Work that ends the process that unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


def test_a_job_that_kills_every_process_is_named():
    with Workers(2) as workers, pytest.raises(JobError, match="each time that it tried tile 7"):
        workers.results([WorkerJob("tile 7", Deadly())])
