"""How results are shown."""

from collections.abc import Mapping


def table(rows: Mapping[str, object], width: int = 12) -> None:
    """Names and values, in two columns."""
    for name, value in rows.items():
        print(f"{name:<{width}}{value}")
