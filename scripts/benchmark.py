#!/usr/bin/env python
"""Time torchlda beside a baseline, in one run. Run it when nothing else is running."""

import argparse
import json
import sys

import pandas as pd
import torch

from benchmarks import ensemble, floes, linear, mapping, sampling, training, updates
from benchmarks.peers import kalman, letkf
from benchmarks.timing import Row
from torchlda.core.devices import usable_device
from torchlda.core.errors import InputError

TABLES = [
    linear.ROWS,
    linear.GROWTH,
    ensemble.ROWS,
    ensemble.SCALING,
    kalman.ROWS,
    kalman.GRADIENTS,
    letkf.ROWS,
    floes.ROWS,
    sampling.ROWS,
    training.ROWS,
    mapping.ROWS,
    updates.ROWS,
]
ROWS = {name: measure for table in TABLES for name, measure in table.items()}


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the script's flags."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--json", action="store_true", help="print a JSON list of rows instead of tables"
    )
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS, help="run these rows only")
    parser.add_argument(
        "--device",
        default="cpu",
        help="for torchlda, such as cuda; NumPy's baselines stay on the CPU",
    )
    return parser


def print_tables(results: dict[str, Row]) -> None:
    """Print the rows that were measured, each in its own table."""
    for table in TABLES:
        rows = [results[name] for name in table if name in results]
        if rows:
            print(pd.DataFrame(rows).to_string(index=False), end="\n\n")


def main() -> None:
    """Measure the rows that the command line asks for, and print them."""
    parser = make_parser()
    args = parser.parse_args()
    try:
        device = usable_device(args.device)
    except InputError as error:
        parser.error(str(error))

    results = {}
    for name in args.only:
        print(f"timing {name}", file=sys.stderr)
        with torch.inference_mode():
            results[name] = {"name": name} | ROWS[name](device)
    if args.json:
        print(json.dumps(list(results.values()), indent=2))
    else:
        print_tables(results)


if __name__ == "__main__":
    main()
