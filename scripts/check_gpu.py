#!/usr/bin/env python
"""Run the device tests on this computer's GPU, and then the benchmark."""

import argparse
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]
CANNOT_RUN = 2  # the exit status, as for any mistake in a command


def obstacle() -> str | None:
    """Return why nothing can be run here, or None."""
    if not torch.cuda.is_available():
        cause = "PyTorch finds none: check `nvidia-smi` and CUDA_VISIBLE_DEVICES"
        if not torch.backends.cuda.is_built():
            cause = f"PyTorch {torch.__version__} was built without CUDA"
        return f"There is no GPU to use, so nothing was tested or timed. {cause}."
    if find_spec("pytest") is None:
        return "The tests need pytest. Install it with: pip install -e '.[test]'"
    return None


def main(arguments: list[str]) -> int:
    """Run the tests and then the benchmark, and return the status of the first that fails."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="ROW", help="time only these rows")
    options = parser.parse_args(arguments)
    if message := obstacle():
        print(message, file=sys.stderr)
        return CANNOT_RUN

    print(
        f"Testing on {torch.cuda.get_device_name()}, with PyTorch {torch.__version__}.", flush=True
    )
    tests = sorted(map(str, ROOT.glob("tests/test_devices*.py")))
    if status := subprocess.call([sys.executable, "-m", "pytest", "-q", *tests], cwd=ROOT):
        print("The tests failed, so nothing was timed.", file=sys.stderr)
        return status
    rows = ["--only", *options.only] if options.only else []
    benchmark = [sys.executable, "scripts/benchmark.py", "--device", "cuda", *rows]
    return subprocess.call(benchmark, cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
