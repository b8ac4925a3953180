"""Reading the values of flags that several commands have."""

import argparse
import os
from pathlib import Path

Place = tuple[float, float]
Box = tuple[float, float, float, float]

# How the help shows a line and an area.
LINE = "LON,LAT,...|FILE"
AREA = f"W,E,S,N|{LINE}"


def region(text: str) -> Box:
    """Return west, east, south and north."""
    try:
        west, east, south, north = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not four numbers like -69,-66,48,50"
        ) from None
    return west, east, south, north


def period(text: str) -> tuple[str, str]:
    """Return a start and an end, either of which may be empty."""
    start, comma, end = text.partition(",")
    if not comma:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not two times like 2020-09-11,2020-09-14T12:00"
        )
    return start.strip(), end.strip()


def places(text: str) -> list[Place]:
    """Return one place or more."""
    numbers = numbers_in(text)
    if not numbers or len(numbers) % 2:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not pairs of a longitude and a latitude like -68.5,48.7,-68.4,48.8"
        )
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def line(text: str) -> list[Place] | Path:
    """Return two or more places, or a file."""
    numbers = numbers_in(text)
    if not numbers and os.path.isfile(text):  # noqa: PTH113, since `Path` fails on a long name
        return Path(text)
    if len(numbers) < 4 or len(numbers) % 2:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a file, and not two or more pairs of numbers like -69,48.5,-68,49"
        )
    return places(text)


def area(text: str) -> Box | list[Place] | Path:
    """Return a box of four numbers, the vertices of a polygon, or a file."""
    return region(text) if len(numbers_in(text)) == 4 else line(text)


def numbers_in(text: str) -> list[float]:
    """Return the numbers in a list with commas, or none if it has anything else."""
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        return []
