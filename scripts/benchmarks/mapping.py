"""`torchlda assimilate` on a record, on one ten times longer, and on one ten times wider in area.

The larger records are copies of the first, one after another in time, or side by side.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import torch

from benchmarks.timing import Row
from torchlda.products.synthetic import SyntheticSea

DRIFTERS = 16
HOURS = 72
COPIES = 10
TARGET = 12  # a record of ten copies should take no more than this many times as long


def cost(fixes: pd.DataFrame, device: torch.device) -> tuple[float, float]:
    """Return the seconds that the command takes for these fixes, and its peak memory in GB."""
    with tempfile.TemporaryDirectory() as folder:
        tracks = Path(folder, "tracks.csv")
        fixes.to_csv(tracks, index=False)
        flags = ["--out", Path(folder, "map.nc"), "--device", str(device)]
        command = [sys.executable, "-m", "torchlda", "assimilate", tracks, *flags]
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=sys.stderr)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError("assimilate failed.")
    units_per_gigabyte = 1e9 if sys.platform == "darwin" else 1e6  # macOS counts bytes, Linux kB
    return time.perf_counter() - start, usage.ru_maxrss / units_per_gigabyte


def records() -> dict[str, pd.DataFrame]:
    """Return the fixes of the base record, of the longer one and of the wider one."""
    base = SyntheticSea.make(DRIFTERS, HOURS).fixes
    width = base.lon.max() - base.lon.min()
    height = base.lat.max() - base.lat.min()
    longer = []
    wider = []
    for number in range(COPIES):
        copy = base.assign(id=base.id + f"-{number}")
        longer.append(copy.assign(time=copy.time + pd.Timedelta(hours=HOURS * number)))
        column, row = divmod(number, 2)
        wider.append(copy.assign(lon=copy.lon + column * width, lat=copy.lat + row * height))
    return {"base": base, "longer": pd.concat(longer), "wider": pd.concat(wider)}


def measure(device: torch.device) -> Row:
    """Return how the time grows with the record, and the memory that each record takes."""
    taken = {}
    gigabytes = {}
    for name, fixes in records().items():
        taken[name], gigabytes[name] = cost(fixes, device)
    return {
        "longer_ratio": round(taken["longer"] / taken["base"], 1),
        "wider_ratio": round(taken["wider"] / taken["base"], 1),
        "target": TARGET,
        "base_s": round(taken["base"]),
        **{f"{name}_gb": round(size, 1) for name, size in gigabytes.items()},
    }


ROWS = {"map-scaling": measure}
