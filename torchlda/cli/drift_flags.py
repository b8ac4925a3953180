"""The flags that say what drifts, from where and for how long."""

import argparse
from pathlib import Path


def add_drift_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of the command `drift`."""
    add = parser.add_argument
    add("map", type=Path, metavar="MAP.nc", help="a map that assimilate wrote")
    add(
        "--from",
        dest="start",
        type=_place,
        required=True,
        metavar="LON,LAT",
        help="where it is; on a plain x and y, those in metres",
    )
    add("--at", required=True, metavar="TIME", help="when, like 2020-09-11T12:00 (UTC)")
    add(
        "--hours",
        type=float,
        required=True,
        help="how long to follow it; negative to trace it back",
    )
    add(
        "--out",
        type=Path,
        required=True,
        metavar="TRACKS.nc",
        help="the paths to write, as .nc, .csv or .tsv; TRACKS.png goes beside them",
    )
    add("--members", type=int, default=200, help="how many paths (default: 200)")
    add("--seed", type=int, default=0, help="the seed of their randomness (default: 0)")


def drift_arguments(options: argparse.Namespace) -> dict:
    """Return the command's flags as the arguments of `drift`, all but the map."""
    lon, lat = options.start
    names = "hours", "members", "seed"
    arguments = {name: getattr(options, name) for name in names}
    return arguments | {"lon": lon, "lat": lat, "time": options.at}


def drift_inputs(options: argparse.Namespace) -> list[Path]:
    """Return the files that the command reads, which no output may replace."""
    return [options.map]


def _place(text: str) -> tuple[float, float]:
    try:
        lon, lat = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a longitude and a latitude like -68.5,48.7"
        ) from None
    return lon, lat
