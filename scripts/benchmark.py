#!/usr/bin/env python
"""Time torchlda beside a baseline, in one run. Run it when nothing else is running."""

import argparse
import json
import sys

import pandas as pd
import torch

from benchmarks import ensemble, floes, linear, mapping, sampling, training
from torchlda.core.devices import usable_device
from torchlda.core.errors import InputError

TABLES = [linear.ROWS, linear.GROWTH, ensemble.ROWS, ensemble.SCALING]
TABLES += [floes.ROWS, sampling.ROWS, training.ROWS, mapping.ROWS]


def main() -> None:
    rows = {name: row for table in TABLES for name, row in table.items()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print a JSON list of rows instead of tables")
    parser.add_argument("--only", nargs="+", choices=rows, default=rows, help="run these rows only")
    parser.add_argument("--device", default="cpu", help="for torchlda, such as cuda; NumPy's baselines stay on the CPU")
    args, found = parser.parse_args(), {}
    try:
        device = usable_device(args.device)
    except InputError as error:
        parser.error(str(error))
    for name in args.only:
        print(f"timing {name}", file=sys.stderr)
        with torch.inference_mode():
            found[name] = {"name": name} | rows[name](device)
    if args.json:
        print(json.dumps(list(found.values()), indent=2))
        return
    for table in TABLES:
        if shown := [found[name] for name in table if name in found]:
            print(pd.DataFrame(shown).to_string(index=False), end="\n\n")


if __name__ == "__main__":
    main()
