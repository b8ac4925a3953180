"""How results are shown."""


def table(rows: dict[str, object], width: int = 12) -> None:
    """Names and values, in two columns."""
    for name, value in rows.items():
        print(f"{name:<{width}}{value}")
