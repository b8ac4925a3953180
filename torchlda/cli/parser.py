"""The commands and their flags."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from torchlda._version import __version__
from torchlda.cli import drifters, experiments, reading


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """The options, with the function to call as `command`."""
    parser = make_parser()
    # argparse stops collecting positional arguments at the first flag, so overrides after one are left over.
    options, rest = parser.parse_known_args(_attach_negatives(arguments))
    if unknown := [word for word in rest if word.startswith("-") or "overrides" not in options]:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    options.overrides = getattr(options, "overrides", []) + rest
    return options


def make_parser() -> argparse.ArgumentParser:
    """Of every command."""
    parser = argparse.ArgumentParser(
        prog="torchlda", description="Currents, with error bars, from drifter tracks.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"torchlda {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(name: str, command: Callable[[argparse.Namespace], int | None]) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
        sub.set_defaults(command=command)
        return sub

    demo = add("demo", drifters.demo)
    demo.add_argument("--out", type=Path, default=Path("logs/demo"), metavar="DIR", help="default: logs/demo")
    inspect = add("inspect", reading.inspect)
    assimilate = add("assimilate", drifters.assimilate)
    assimilate.add_argument("--out", type=Path, required=True, metavar="MAP.nc", help="MAP.png goes beside it")
    assimilate.add_argument("--animate", action="store_true", help="also write MAP.gif")
    assimilate.add_argument("--save-prior", type=Path, metavar="FILE", help="also write the fitted statistics as YAML")
    validate = add("validate", drifters.validate)
    validate.add_argument("--fold", type=int, choices=range(5), default=0, help="which fifth to withhold")
    drift = add("drift", drifters.drift)
    drift.add_argument("map", type=Path, metavar="MAP.nc", help="from assimilate")
    where = "where it is; on a plain x and y, those in metres"
    drift.add_argument("--from", dest="start", type=_place, required=True, metavar="LON,LAT", help=where)
    drift.add_argument("--at", required=True, metavar="TIME", help="when, like 2020-09-11T12:00 (UTC)")
    drift.add_argument("--hours", type=float, required=True, help="how long to follow it; negative to trace it back")
    drift.add_argument("--out", type=Path, required=True, metavar="TRACKS.nc", help="TRACKS.png goes beside it")
    drift.add_argument("--members", type=int, default=200, help="how many paths (default: 200)")
    drift.add_argument("--seed", type=int, default=0, help="of their randomness (default: 0)")
    add("list", experiments.list_configs)
    run = add("run", experiments.run)
    run.add_argument("config", metavar="NAME_OR_FILE", help="a name from `torchlda list`, or a YAML file")
    run.add_argument("overrides", nargs="*", metavar="key=value", help="such as steps=2000 or trainer.devices=2")
    run.add_argument("--out", type=Path, metavar="DIR", help="default: logs/NAME/version_N")
    run.add_argument("--resume", action="store_true", help="go on from the checkpoints in DIR, if there are any")
    run.add_argument("--check", action="store_true", help="exit 1 if a published figure or claim is missed")

    for sub in inspect, assimilate, validate:
        reading.add_arguments(sub)
    for sub in inspect, validate:
        sub.add_argument("--json", action="store_true", help="print JSON")
    for sub in assimilate, validate:
        sub.add_argument("--region", type=_region, metavar="W,E,S,N", help="use only these degrees (metres of x and y)")
        sub.add_argument("--period", type=_period, metavar="START,END", help="use only these times (UTC)")
        sub.add_argument("--resolution", type=float, metavar="KM", help="the shortest wavelength to resolve")
        sub.add_argument("--step", type=float, metavar="HOURS", help="the time step")
        sub.add_argument("--no-wind", dest="wind", action="store_false", help="leave the wind drift in the map")
        sub.add_argument("--no-rotation", dest="rotation", action="store_false", help="do not use floes' rotation")
        sub.add_argument("--device", default="cpu", help="where to compute, such as cuda (default: cpu)")
        sub.add_argument("--prior", type=Path, metavar="FILE", help="use the statistics in this YAML file or map")
        methods = "krige every scale (default), or run the papers' filter on the strongest modes"
        sub.add_argument("--method", choices=["kriging", "filter"], default="kriging", help=methods)
    return parser


def _attach_negatives(arguments: Sequence[str]) -> list[str]:
    """Join `--region -70,-60,45,50` with `=`, because argparse takes that value for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]+,", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _region(text: str) -> tuple[float, float, float, float]:
    try:
        west, east, south, north = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not four numbers like -69,-66,48,50") from None
    return west, east, south, north


def _place(text: str) -> tuple[float, float]:
    try:
        lon, lat = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a longitude and a latitude like -68.5,48.7") from None
    return lon, lat


def _period(text: str) -> tuple[str, str]:
    start, comma, end = text.partition(",")
    if not comma:
        raise argparse.ArgumentTypeError(f"{text!r} is not two times like 2020-09-11,2020-09-14T12:00")
    return start.strip(), end.strip()
