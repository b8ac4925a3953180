"""Measure how a store's time and memory scale with the workers, the area and the period.

    python scripts/scale_globe.py

Run it on an idle machine with at least two cores. The drifters are made up, and every case has ten
for each tile. To keep it short, the statistics are given, there is no coast, and few variances are
computed. The first case is one whole piece, so that ten times it means ten pieces.

A tile also takes in the fixes just beyond its edges, and a tile with more neighbours has more of
those. The column `taken in` counts each fix once for every tile that uses it.

Each case runs in a fresh process. Its time starts once PyTorch is imported, so it includes the
start of any workers. Its memory is the peak of the process that does the work.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

PRIOR = """
format_version: 1
eddies:
- {length_km: 80, std: 0.1, memory_hours: 300, divergent_share: 0.01}
- {length_km: 600, std: 0.1, memory_hours: 9000, divergent_share: 0.01, lasting: true}
slip: {std: 0.05, memory_hours: 48, noise_std: 0.05, fix_error_metres: 0}
"""
SETTINGS = {
    "step": 24,
    "resolution": 440,
    "least_neighbours": 80,
    "most_neighbours": 80,
    "variance_points": 2000,
    "tile_size": 10_000,
}
TILE_WIDTH = 30  # degrees, for the tiles within 30° of the equator
DRIFTERS_PER_TILE = 10
DAYS = 380
DEGREES_PER_DAY = 0.15
# The rows and the columns of tiles, the days, and the workers. The fixes of a smaller area would be
# mapped as a region, which is not like for like.
CASES = {
    "two tiles, a year": (1, 2, DAYS, 1),
    "ten times the area": (2, 10, DAYS, 1),
    "ten times the period": (1, 2, 10 * DAYS, 1),
    "ten times the area, two workers": (2, 10, DAYS, 2),
}
INSET = 7  # degrees, which keeps the drifters out of the halos of any further tiles


def made_up_fixes(rows, columns, days):
    """Return the daily fixes of drifters that wander in some tiles, and turn back at the edge."""
    random = np.random.default_rng(0)
    count = DRIFTERS_PER_TILE * rows * columns
    low = np.array([-180 + INSET, -10 + INSET])
    size = np.array([TILE_WIDTH * columns, 20 * rows]) - 2 * INSET
    heading = random.normal(0, 0.4, (count, days + 1)).cumsum(-1)
    moves = DEGREES_PER_DAY * np.stack([np.cos(heading), np.sin(heading)], -1)
    free = random.uniform(0, size, (count, 1, 2)) + moves.cumsum(1)
    lon, lat = (low + size - np.abs(free % (2 * size) - size)).reshape(-1, 2).T
    times = np.tile(pd.date_range("2000-01-01", periods=days + 1), count)
    ids = np.arange(count).repeat(days + 1).astype(str)
    return pd.DataFrame({"id": ids, "time": times, "lon": lon, "lat": lat, "segment": 0})


def measure(rows, columns, days, workers):
    """Map one case, and return its seconds and its peak memory."""
    from torchlda import Tracks, map_ocean
    from torchlda.cli.process import tuned_for_small_matrices
    from torchlda.globe.tiles import world_tiles
    from torchlda.stored.priors import prior_from_text

    tracks = Tracks(made_up_fixes(rows, columns, days), {})
    arguments = {"prior": prior_from_text(PRIOR), "coast": "none", **SETTINGS}
    with tempfile.TemporaryDirectory() as folder, tuned_for_small_matrices():
        start = time.perf_counter()
        map_ocean(tracks, Path(folder, "map.zarr"), workers=workers, **arguments)
        seconds = time.perf_counter() - start
    who = resource.RUSAGE_SELF if workers == 1 else resource.RUSAGE_CHILDREN
    kilobytes = resource.getrusage(who).ru_maxrss / (1024 if sys.platform == "darwin" else 1)
    lon, lat = tracks.fixes.lon.to_numpy(), tracks.fixes.lat.to_numpy()
    return {
        "fixes": len(lon),
        "taken in": sum(int(tile.takes_in(lon, lat).sum()) for tile in world_tiles()),
        "seconds": seconds,
        "GB a worker": kilobytes * 1024 / 1e9,
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--case", choices=CASES, help="run only this one, and print JSON")
    case = parser.parse_args().case
    if case is not None:
        print(json.dumps(measure(*CASES[case])))
        return
    results = {}
    for name in CASES:
        printed = subprocess.check_output([sys.executable, __file__, "--case", name])
        results[name] = json.loads(printed)
    table = pd.DataFrame.from_dict(results, orient="index")
    table["times the first"] = table.seconds / table.seconds.iloc[0]
    print(table.round(2).to_string())
    speed_up = table.seconds["ten times the area"] / table.seconds.iloc[-1]
    print(f"Two workers are {speed_up:.2f} times as fast as one.")


if __name__ == "__main__":
    main()
