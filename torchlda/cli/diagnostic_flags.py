"""The flags of `diagnose`, and which diagnostic reads which."""

import argparse
from pathlib import Path

from torchlda.cli import values
from torchlda.cli.drifters import add_picture_argument
from torchlda.core.errors import InputError

FLAGS = {
    "kinematics": ("at", "region", "scale"),
    "eddies": ("at", "region", "scale", "least_probability"),
    "transport": ("section", "period"),
    "energy": ("period", "region"),
    "components": ("sites", "period"),
    "tidal_ellipses": ("sites", "period"),
    "lyapunov": ("at", "region", "hours", "spacing"),
    "connectivity": ("area", "at", "hours", "spacing"),
    "track_statistics": ("period", "region", "hours", "separation", "simulated"),
}
REQUIRED = {"transport": "section", "connectivity": "area"}


def add_diagnose_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `diagnose`."""

    def add_flag(flag: str, about: str, **how: object) -> None:
        readers = ", ".join(name for name in FLAGS if flag in FLAGS[name])
        parser.add_argument(_spelt(flag), help=f"{about} [{readers}]", **how)  # type: ignore[arg-type]

    add = parser.add_argument
    add("map", type=Path, metavar="MAP.nc", help="a map from assimilate, or a saved analysis")
    add(
        "diagnostics",
        nargs="+",
        type=lambda name: name.replace("-", "_"),
        choices=FLAGS,
        metavar="NAME",
        help=f"any of {', '.join(FLAGS)}",
    )
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FOLDER",
        help="where to write NAME.nc and its picture",
    )
    add_flag("at", "one time or several (UTC)", type=_times, action="extend", metavar="TIME,...")
    add_flag("period", "the times to use (UTC)", type=values.period, metavar="START,END")
    add_flag("region", "the part of the map to use", type=values.region, metavar="W,E,S,N")
    add_flag("scale", "smooth the current over this width", type=float, metavar="KM")
    add_flag("least_probability", "the share of samples with an eddy", type=float, metavar="SHARE")
    add_flag("section", "the line to cross", type=values.line, metavar=values.LINE)
    add_flag("sites", "where to look", type=values.places, action="extend", metavar="LON,LAT,...")
    add_flag("hours", "how long to follow the water", type=float)
    add_flag("spacing", "that of the samples' grid", type=float, metavar="KM")
    add_flag(
        "area",
        "a named region; repeat it for each",
        type=_named_area,
        action="append",
        metavar=f"NAME={values.AREA}",
    )
    add_flag("separation", "drifters this near are a pair", type=float, metavar="KM")
    add_flag("simulated", "how many stretches of track to simulate", type=int, metavar="N")
    add("--samples", type=int, default=128, metavar="N", help="how many samples (default: 128)")
    add("--seed", type=int, default=0, help="the seed of the samples (default: 0)")
    add(
        "--device", default="cpu", help="where to evaluate the samples, such as cuda (default: cpu)"
    )
    add_picture_argument(parser)


def arguments_by_name(options: argparse.Namespace) -> dict[str, dict[str, object]]:
    """Return the arguments of each diagnostic's method. Refuse a flag that none of them reads."""
    every_flag = {flag for flags in FLAGS.values() for flag in flags}
    given = {
        flag: value for flag in sorted(every_flag) if (value := vars(options)[flag]) is not None
    }
    for name in options.diagnostics:
        if name in REQUIRED and REQUIRED[name] not in given:
            raise InputError(f"{name} needs {_spelt(REQUIRED[name])}.")
    for flag in given:
        readers = [name for name in FLAGS if flag in FLAGS[name]]
        if not set(readers) & set(options.diagnostics):
            raise InputError(f"{_spelt(flag)} is only for {', '.join(readers)}.")
    if options.area:
        given["area"] = dict(options.area)
        if len(given["area"]) < len(options.area):
            raise InputError("Each --area needs a name of its own.")
    renamed = {"at": "time", "area": "regions"}
    return {
        name: {renamed.get(flag, flag): given[flag] for flag in FLAGS[name] if flag in given}
        for name in options.diagnostics
    }


def _spelt(flag: str) -> str:
    return f"--{flag.replace('_', '-')}"


def _times(text: str) -> list[str]:
    return [time.strip() for time in text.split(",")]


def _named_area(text: str) -> tuple[str, object]:
    name, equals, shape = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not like bay=-68.6,-68.2,48.5,48.7")
    return name, values.area(shape)
