"""One more hour with `torchlda assimilate --state`, on day 3 and on day 18, beside a whole run.

The record is the table with the columns `id`, `time`, `lon` and `lat` that the environment variable
`TORCHLDA_BENCHMARK_TRACKS` names, such as that of the 2020 TReX experiment. Without one, it is made
up. Every figure is the CPU time of a whole command, which reads, solves, and writes its map and its
picture. The shares are also given without the start-up, in which Python imports the libraries.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import netCDF4
import pandas as pd
import torch

from benchmarks.timing import Row, best
from torchlda.products.synthetic import SyntheticSea
from torchlda.stored.states import PROVISIONAL

DAYS = (3, 18)
MADE_UP_DRIFTERS = 100
ROUNDS = 3
TARGET_PERCENT = 5


def cpu_seconds(*arguments: object) -> float:
    """Return the CPU time that Python takes with these arguments."""
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"Python failed with {arguments}.")
    return usage.ru_utime + usage.ru_stime


def assimilate(fixes: pd.DataFrame, out: Path, *flags: object) -> float:
    """Return the CPU time of the command on these fixes."""
    tracks = out.with_suffix(".csv")
    fixes.to_csv(tracks, index=False)
    return cpu_seconds("-m", "torchlda", "assimilate", tracks, "--out", out, *flags)


def record() -> pd.DataFrame:
    """Return the fixes, which are hourly."""
    if path := os.environ.get("TORCHLDA_BENCHMARK_TRACKS"):
        return pd.read_csv(path, parse_dates=["time"])
    return SyntheticSea.make(MADE_UP_DRIFTERS, 24 * DAYS[-1]).fixes


def as_if_fitted(state: Path, first: pd.Timestamp) -> None:
    """Mark a state's prior as its own, so that an update also pays for judging that prior."""
    with netCDF4.Dataset(state / "state.nc", "a") as file:
        survey = json.loads(file.survey)
        count = len(file.dimensions["observation"])
        survey["lineage"] |= {"fitted_count": count, "fitted_until": first.isoformat()}
        file.survey = json.dumps(survey)


def one_more_hour(hour: pd.DataFrame, state: Path, device: torch.device) -> float:
    """Return the CPU time of an update of a copy of the `state`."""
    copy = shutil.copytree(state, state.with_name("copy"))
    out = state.with_name("hour.nc")
    taken = assimilate(hour, out, "--state", copy, "--device", device)
    shutil.rmtree(copy)
    with netCDF4.Dataset(out) as file:
        if not file.getncattr(PROVISIONAL):
            print("That hour brought a whole new map.", file=sys.stderr)
    return taken


def measure(device: torch.device) -> Row:
    """Return the cost of the whole record, and of the same number of new fixes on each day."""
    fixes = record()
    first = fixes.time.min()
    ends = [first + pd.Timedelta(days=day) for day in DAYS]
    count = min((fixes.time == end).sum() for end in ends)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        whole = assimilate(fixes, folder / "whole.nc", "--device", device)
        timers = [lambda: cpu_seconds("-c", "import torchlda.cli.updates, os; os._exit(0)")]
        for day, end in zip(DAYS, ends, strict=True):
            state = folder / f"day{day}"
            flags = "--state", state, "--prior", folder / "whole.nc", "--device", device
            assimilate(fixes[fixes.time < end], folder / "before.nc", *flags)
            as_if_fitted(state, first)
            hour = fixes[fixes.time == end][:count]
            timers.append(lambda hour=hour, state=state: one_more_hour(hour, state, device))
        start_up, early, late = best(ROUNDS, *timers)
    return {
        "new_fixes": int(count),
        "whole_s": round(whole),
        "start_up_s": round(start_up, 1),
        f"day_{DAYS[0]}_s": round(early, 1),
        f"day_{DAYS[1]}_s": round(late, 1),
        "percent": round(100 * late / whole, 1),
        "percent_after_start_up": round(100 * (late - start_up) / (whole - start_up), 1),
        "target_percent": TARGET_PERCENT,
    }


ROWS = {"map-update": measure}
