"""`torchlda assimilate` on a record ten times longer, and one ten times wider in area, beside the record itself.

The larger records are copies of it, one after another in time, or side by side.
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

DRIFTERS, HOURS = 16, 72


def cost(fixes: pd.DataFrame, device: torch.device) -> tuple[float, float]:
    """Seconds, and the most gigabytes at once."""
    with tempfile.TemporaryDirectory() as folder:
        fixes.to_csv(tracks := Path(folder, "tracks.csv"), index=False)
        flags, start = ["--out", Path(folder, "map.nc"), "--device", str(device)], time.perf_counter()
        command = [sys.executable, "-m", "torchlda", "assimilate", tracks, *flags]
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=sys.stderr).pid, 0)
    if status:
        raise RuntimeError("assimilate failed.")
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def measure(device: torch.device) -> Row:
    one = SyntheticSea.make(DRIFTERS, HOURS).fixes
    copies = [one.assign(id=one.id + f"-{number}") for number in range(10)]
    width, height = (one[axis].max() - one[axis].min() for axis in ("lon", "lat"))
    longer = [x.assign(time=x.time + pd.Timedelta(hours=HOURS * i)) for i, x in enumerate(copies)]
    wider = [x.assign(lon=x.lon + i // 2 * width, lat=x.lat + i % 2 * height) for i, x in enumerate(copies)]
    records = {"base": [one], "longer": longer, "wider": wider}
    costs = {name: cost(pd.concat(parts), device) for name, parts in records.items()}
    ratios = {f"{name}_ratio": round(costs[name][0] / costs["base"][0], 1) for name in ("longer", "wider")}
    sizes = {f"{name}_gb": round(size, 1) for name, (_, size) in costs.items()}
    return ratios | {"target": 12, "base_s": round(costs["base"][0])} | sizes


ROWS = {"map-scaling": measure}
