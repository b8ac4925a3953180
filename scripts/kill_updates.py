#!/usr/bin/env python
"""Kill `torchlda assimilate --state` at random moments, and check what the next run makes.

A state is made from made-up drifters, without their last hour. For each trial it is copied, and an
update with that hour gets a SIGKILL. The map must then open. The next run must succeed, and write
the map of an update that was never killed. Last, two runs start at once.

Half of the kills fall anywhere in the work, and half in its last part, where the files are written.
Each run is a fork of this process, which has imported the libraries, so no kill is wasted on that.
"""

import argparse
import multiprocessing
import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import chdir
from pathlib import Path

import torch
import xarray as xr

import torchlda as lda
from torchlda.analysis.updating import remapping
from torchlda.cli import main as command
from torchlda.cli import updates  # noqa: F401
from torchlda.products.synthetic import SyntheticSea

DRIFTERS = 6
HOURS = 30
WRITING_SHARE = 0.5  # of an update's time, at its end


def start(folder: Path, tracks: Path, *flags: str) -> multiprocessing.Process:
    """Start the command in a `folder`, which has or will have the state and the map."""

    def run() -> None:
        with chdir(folder), open(os.devnull, "w") as sys.stdout:  # noqa: PTH123
            files = [str(tracks), "--out", "map.nc", "--state", "state"]
            sys.exit(command(["assimilate", *files, *flags]))

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    return process


def finish(process: multiprocessing.Process) -> None:
    """Wait for a run, which must succeed."""
    process.join()
    if process.exitcode:
        sys.exit(f"A run ended with the status {process.exitcode}.")


def map_in(folder: Path) -> xr.Dataset:
    """Return every variable of the map in a `folder`."""
    with lda.open_map(folder / "map.nc") as currents:
        return currents.load()


def require_same(folder: Path, reference: Path) -> None:
    """Stop unless a `folder` has the same map as the `reference`, and no more files."""
    xr.testing.assert_equal(map_in(folder), map_in(reference))
    if len(list(folder.rglob("*"))) != len(list(reference.rglob("*"))):
        sys.exit(f"Files are left over: {sorted(path.name for path in folder.rglob('*'))}")


def stage_reached(folder: Path, before: Path) -> str:
    """Return how far a killed run had come."""
    if not map_in(folder).equals(map_in(before)):
        return "had written the map"
    if (folder / "state/state.nc").read_bytes() != (before / "state/state.nc").read_bytes():
        return "had written the state, but not the map"
    if len(list(folder.rglob("*"))) > len(list(before.rglob("*"))):
        return "were writing the state"
    return "had written nothing"


def try_kills(root: Path, trials: int, seed: int) -> Counter:
    """Run the trials in the folder `root`, and count them by the stage at which each was killed."""
    fixes = SyntheticSea.make(DRIFTERS, HOURS).fixes
    is_last = fixes.time == fixes.time.max()
    old, new = root / "old.csv", root / "new.csv"
    fixes[~is_last].to_csv(old, index=False)
    fixes[is_last].to_csv(new, index=False)
    before = root / "before"
    before.mkdir()
    finish(start(before, old, "--coast", "none"))

    reference = shutil.copytree(before, root / "reference")
    started = time.perf_counter()
    finish(start(reference, new))
    duration = time.perf_counter() - started

    generator = random.Random(seed)
    stages: Counter = Counter()
    while stages.total() < trials:
        trial = shutil.copytree(before, root / "trial")
        process = start(trial, new)
        earliest = (1 - WRITING_SHARE) * (stages.total() % 2)
        process.join(duration * generator.uniform(earliest, 1))
        process.kill()
        process.join()
        if process.exitcode:  # A run that had finished is no trial.
            stages[stage_reached(trial, before)] += 1
            finish(start(trial, new))
            require_same(trial, reference)
        shutil.rmtree(trial)

    together = shutil.copytree(before, root / "together")
    for process in [start(together, new), start(together, new)]:
        finish(process)
    require_same(together, reference)
    return stages


def main() -> None:
    """Run the trials, and say where the kills fell."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--whole", action="store_true", help="let each update make the whole map")
    options = parser.parse_args()
    if not options.whole:  # The record is short, but is to be updated as a long one is.
        remapping.SHORT_RECORD = 0
    torch.set_num_threads(1)  # A pool of threads does not survive a fork.
    with tempfile.TemporaryDirectory() as folder:
        stages = try_kills(Path(folder), options.trials, options.seed)
    for stage, count in stages.items():
        print(f"{count} runs {stage} when they were killed.")
    print("Each next run gave the same map, and so did two runs at once.")


if __name__ == "__main__":
    main()
