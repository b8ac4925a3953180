"""Timing torchlda beside the fastest form of a compiled peer that gives the same answer."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.timing import Row, seconds_and_cpu_seconds

ROUNDS = 7
# A form that takes this many times as long as the fastest in the first round is not timed again.
HOPELESS = 3
# Two answers agree if they differ by under this share of their size. That allows for the rounding
# errors that float32 gathers in a run, and for torchlda's guards against them.
TOLERANCE = 2e-3


@dataclass(frozen=True)
class Peer:
    """One form of a peer: a call that runs it to its end, and the seconds that compiling took."""

    run: Callable[[], Any]
    compile_seconds: float


def compiled(function: Callable[..., Any], *arguments: object) -> Peer:
    """Compile a JAX `function` for these `arguments`, which are put on JAX's device beforehand."""
    import jax

    on_device = jax.device_put(arguments)
    start = time.perf_counter()
    executable = jax.jit(function).lower(*on_device).compile()
    compile_seconds = time.perf_counter() - start
    return Peer(lambda: jax.block_until_ready(executable(*on_device)), compile_seconds)


def relative_difference(theirs: object, ours: object) -> float:
    """Return the norm of the difference between two arrays, as a share of the norm of `ours`."""
    return float(np.linalg.norm(np.asarray(theirs) - np.asarray(ours)) / np.linalg.norm(ours))


def race(
    ours: Callable[[], object],
    peers: dict[str, Peer],
    differences: dict[str, float],
    steps: int,
    target: float,
) -> Row:
    """Return how many times as fast `ours` is as the fastest of the `peers` that agrees with it.

    `differences` has each form's relative difference from our answer. Every call takes `steps`
    steps, and must have been made once before. `ratio` is by the clock, and `cpu_ratio` is by the
    CPU time of all threads.
    """
    agreeing = [form for form in peers if differences[form] < TOLERANCE]
    if not agreeing:
        return {"failed": f"Every form of the peer differs from torchlda: {differences}"}

    our_times = [seconds_and_cpu_seconds(ours)]
    their_times = {form: [seconds_and_cpu_seconds(peers[form].run)] for form in agreeing}
    fastest = min(times[0][0] for times in their_times.values())
    contenders = [form for form in agreeing if their_times[form][0][0] < HOPELESS * fastest]
    for _ in range(ROUNDS - 1):
        our_times.append(seconds_and_cpu_seconds(ours))
        for form in contenders:
            their_times[form].append(seconds_and_cpu_seconds(peers[form].run))

    our_best = np.min(our_times, 0)
    their_best = {form: np.min(times, 0) for form, times in their_times.items()}
    winner = min(agreeing, key=lambda form: their_best[form][0])
    ratio, cpu_ratio = their_best[winner] / our_best

    def outcome(form: str) -> str:
        if form not in agreeing:
            return f"{form} differs by {differences[form]:.1g}"
        return f"{form} {their_best[form][0] / our_best[0]:.3g}"

    return {
        "ratio": round(ratio, 3),
        "cpu_ratio": round(cpu_ratio, 3),
        "target": target,
        "peer_ms": round(1e3 * their_best[winner][0] / steps, 4),
        "torchlda_ms": round(1e3 * our_best[0] / steps, 4),
        "compile_s": round(peers[winner].compile_seconds, 1),
        "form": winner,
        "other_forms": ", ".join(outcome(form) for form in peers if form != winner),
        "difference": float(f"{differences[winner]:.1g}"),
    }
