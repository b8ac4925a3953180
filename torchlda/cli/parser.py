"""The commands and their flags."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from torchlda._version import __version__
from torchlda.cli import (
    diagnostic_flags,
    diagnostics,
    drift,
    drift_flags,
    drifters,
    experiments,
    plan,
    reading,
    validation,
    values,
    view,
)

FLAG = re.compile(r"--[\w-]+")
NEGATIVE_LIST = re.compile(r"-[\d.]+,")  # the start of a value such as -70,-60,45,50


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the options of a command line. Their `command` is the function to call."""
    parser = make_parser()
    # argparse stops collecting positional arguments at the first flag. So any overrides that
    # follow a flag are left over, and are added here.
    options, left_over = parser.parse_known_args(_attach_negatives(arguments))
    takes_overrides = "overrides" in options
    unknown = [word for word in left_over if word.startswith("-") or not takes_overrides]
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    options.overrides = getattr(options, "overrides", []) + left_over
    return options


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of all the commands. The docstring of each command is its help."""
    parser = argparse.ArgumentParser(
        prog="torchlda",
        description="Currents, with error bars, from drifter tracks.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchlda {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(name: str, command: Callable[..., int | None]) -> argparse.ArgumentParser:
        about = command.__doc__
        own = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        own.set_defaults(command=command)
        return own

    _describe_demo(add("demo", drifters.demo_command))
    _describe_inspect(add("inspect", reading.inspect_command))
    _describe_assimilate(add("assimilate", drifters.assimilate_command))
    _describe_validate(add("validate", validation.validate_command))
    drift_flags.add_drift_arguments(add("drift", drift.drift_command))
    _describe_view(add("view", view.view_command))
    plan.add_plan_arguments(add("plan", plan.plan_command))
    diagnostic_flags.add_diagnose_arguments(add("diagnose", diagnostics.diagnose_command))
    add("list", experiments.list_command)
    _describe_run(add("run", experiments.run_command))
    return parser


def _describe_demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("logs/demo"),
        metavar="DIR",
        help="the folder to write (default: logs/demo)",
    )
    drifters.add_picture_argument(parser)


def _describe_inspect(parser: argparse.ArgumentParser) -> None:
    reading.add_reading_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def _describe_assimilate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="MAP.nc",
        help="the map to write, or MAP.zarr for as much as the whole ocean; "
        "its picture goes beside it",
    )
    add("--workers", type=int, metavar="N", help="share the work among N local processes")
    add("--scheduler", metavar="ADDRESS", help="share the work on the Dask cluster at this address")
    add("--forecast", type=float, metavar="HOURS", help="go on so long past the last fix; 0: none")
    drifters.add_picture_argument(parser)
    add("--animate", action="store_true", help="also write MAP.gif")
    add("--save-prior", type=Path, metavar="FILE", help="also write the fitted statistics as YAML")
    add(
        "--state",
        type=Path,
        metavar="FOLDER",
        help="keep the analysis here, so that the next run takes in only what is new",
    )
    add("--remap", action="store_true", help="with --state, compute all the map's times again")
    parser.set_defaults(default_of=parser.get_default)
    reading.add_reading_arguments(parser)
    _add_map_arguments(parser)


def _describe_validate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--fold", type=int, choices=range(5), default=0, help="which fifth to withhold"
    )
    add = parser.add_argument
    add(
        "--forecast",
        dest="leads",
        type=_leads,
        metavar="HOURS|auto",
        help="replay the record as forecasts at these leads, like 6,24",
    )
    add("--cuts", type=int, metavar="N", help="how many maps to forecast from (default: 4)")
    add("--days", type=float, help="the days of tracks in each of those maps")
    reading.add_reading_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    _add_map_arguments(parser)


def _describe_view(parser: argparse.ArgumentParser) -> None:
    view.add_view_arguments(parser)
    add = parser.add_argument
    add(
        "--region",
        type=values.region,
        metavar="W,E,S,N",
        help="show only these degrees (or metres)",
    )
    add("--period", type=values.period, metavar="START,END", help="show only these times (UTC)")


def _describe_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", metavar="NAME_OR_FILE", help="a name from `torchlda list`, or a YAML file")
    add("overrides", nargs="*", metavar="key=value", help="such as steps=2000 or trainer.devices=2")
    add(
        "--out", type=Path, metavar="DIR", help="the folder to write (default: logs/NAME/version_N)"
    )
    add("--resume", action="store_true", help="go on from the checkpoints in DIR, if there are any")
    add("--check", action="store_true", help="exit 1 if a published figure or claim is missed")


def _add_map_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that shape a map."""
    add = parser.add_argument
    add(
        "--region",
        type=values.region,
        metavar="W,E,S,N",
        help="use only these degrees (metres of x and y)",
    )
    add("--period", type=values.period, metavar="START,END", help="use only these times (UTC)")
    add("--resolution", type=float, metavar="KM", help="the shortest wavelength to resolve")
    add("--step", type=float, metavar="HOURS", help="the time step")
    add(
        "--coast",
        metavar="FILE|none",
        help="a shapefile, GeoJSON or mask (default: the built-in shore)",
    )
    grid = {"type": Path, "action": "append", "metavar": "GRID.nc"}
    several = "a file or a folder, and may be repeated"
    add("--background", **grid, help=f"a model's or altimetry's current: {several}")  # type: ignore[arg-type]
    add("--wind", **grid, dest="wind_grid", help=f"a gridded wind: {several}")  # type: ignore[arg-type]
    add(
        "--variables",
        type=_grid_variables,
        action="append",
        default=[],
        metavar="GRID=U,V",
        help="the names of the components, like background=uo,vo or wind=u10,v10",
    )
    add("--no-wind", dest="wind", action="store_false", help="leave the wind drift in the map")
    add("--no-rotation", dest="rotation", action="store_false", help="do not use floes' rotation")
    add("--device", default="cpu", help="where to compute, such as cuda (default: cpu)")
    add("--prior", type=Path, metavar="FILE", help="use the statistics in this YAML file or map")
    add(
        "--method",
        choices=["kriging", "filter"],
        default="kriging",
        help="krige every scale (default), or run the papers' filter on the strongest modes",
    )
    add("--model", metavar="FILE|sea-ice", help="filter with a saved model, or that of sea ice")
    add(
        "--filter",
        metavar="NAME",
        help="closed-form, hybrid, letkf, etkf, enkf, particle, or your own as module.Class",
    )
    add("--members", type=int, metavar="N", help="the size of the ensemble (default: 100)")
    add("--radius", type=float, metavar="KM", help="the half-width of the LETKF's taper")
    add("--inflation", type=float, metavar="FACTOR", help="the ensemble's inflation at each step")


def _attach_negatives(arguments: Sequence[str]) -> list[str]:
    """Join `--region -70,-60,45,50` with `=`, because argparse takes that value for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined and FLAG.fullmatch(joined[-1]) and NEGATIVE_LIST.match(argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _grid_variables(text: str) -> tuple[str, list[str]]:
    grid, _, names = text.partition("=")
    if names.count(",") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not like background=uo,vo or wind=u10,v10")
    return grid, names.split(",")


def _leads(text: str) -> list[float]:
    try:
        return [] if text == "auto" else [float(hours) for hours in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, or hours like 6,24") from None
