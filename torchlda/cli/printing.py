"""How the commands lay out their results."""

from collections.abc import Mapping


def print_values(values: Mapping[str, object], width: int = 12) -> None:
    """Print each name and its value on a line. The names fill a column of this `width`."""
    for name, value in values.items():
        print(f"{name:<{width}}{value}")


def print_columns(rows: list[list[str]]) -> None:
    """Print rows of cells, with each column as wide as its widest cell."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        print("  ".join(cells).rstrip())
