"""The rows of scripts/benchmark.py. Each module has `ROWS`: a function for each name."""
