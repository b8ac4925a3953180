"""Run Python in other processes, without waiting for them to import PyTorch and Lightning again."""

import multiprocessing
import os
import runpy
import socket
import subprocess
import sys
from contextlib import ExitStack
from tempfile import TemporaryFile

import torch

TIME_LIMIT = 300  # seconds


def run_python(arguments, **variables):
    """Run `python *arguments` with more environment variables, and return it completed.

    The arguments start with a script, or with `-m` and a module. The process is forked from this
    one where that is safe. Any process that it starts in turn is a new interpreter.
    """
    (done,) = _run_at_once(arguments, [variables])
    return done


def run_group(arguments, variables_of_each):
    """Do as `run_python` in several processes at once, which are told of a port to meet at."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    return _run_at_once(arguments, [meeting | variables for variables in variables_of_each])


def can_fork():
    """Return whether it is safe to fork this process, which PyTorch's threads would prevent."""
    return sys.platform == "linux" and torch.get_num_threads() == 1


def _run_at_once(arguments, variables_of_each):
    arguments = [str(each) for each in arguments]
    context = multiprocessing.get_context("fork") if can_fork() else None
    with ExitStack() as stack:
        started = []
        for variables in variables_of_each:
            outputs = [stack.enter_context(TemporaryFile("w+")) for _ in ("stdout", "stderr")]
            if context:
                process = context.Process(target=_as_main, args=(arguments, variables, *outputs))
                process.start()
            else:
                process = _new_interpreter(arguments, variables, *outputs)
            stack.callback(process.kill)
            started.append((process, outputs))
        return [_completed(arguments, process, *outputs) for process, outputs in started]


def _new_interpreter(arguments, variables, stdout, stderr):
    line = [sys.executable, *arguments]
    return subprocess.Popen(line, env=os.environ | variables, stdout=stdout, stderr=stderr)


def _completed(arguments, process, stdout, stderr):
    if isinstance(process, subprocess.Popen):
        status = process.wait(TIME_LIMIT)
    else:
        process.join(TIME_LIMIT)
        status = process.exitcode
    stdout.seek(0)
    stderr.seek(0)
    return subprocess.CompletedProcess(arguments, status, stdout.read(), stderr.read())


def _as_main(arguments, variables, stdout, stderr):
    os.environ.update(variables)
    os.dup2(stdout.fileno(), 1)
    os.dup2(stderr.fileno(), 2)
    sys.stdout, sys.stderr = stdout, stderr
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        runpy.run_path(arguments[0], run_name="__main__")
