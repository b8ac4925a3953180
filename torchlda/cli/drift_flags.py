"""The flags that say what drifts, from where and for how long."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from torchlda.cli.drifters import add_picture_argument
from torchlda.cli.values import Place, numbers_in, places
from torchlda.core.errors import InputError

if TYPE_CHECKING:
    from torchlda.products.drift.objects.leeway import Leeway
    from torchlda.products.drift.objects.release import Release
    from torchlda.products.drift.wind.forecast import ForecastWind

FEWEST_CORNERS = {"line": 2, "polygon": 3}


def add_drift_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of the command `drift`."""
    add = parser.add_argument
    add("map", type=Path, metavar="MAP.nc", help="a map that assimilate wrote")
    _add_start_arguments(parser)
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
        metavar="FILE",
        help="the file to write, as .nc, .geojson, .kml, .csv or .tsv; a picture goes beside it",
    )
    add(
        "--stretch",
        type=float,
        metavar="KM",
        help="the length of the stretches of shore for which arrivals are counted",
    )
    add("--members", type=int, default=200, help="how many paths (default: 200)")
    add("--seed", type=int, default=0, help="the seed of their randomness (default: 0)")
    add_picture_argument(parser)
    _add_wind_arguments(parser)


def _add_start_arguments(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where(
        "--from",
        dest="start",
        type=_place_or_file,
        metavar="LON,LAT|FILE",
        help="where it is (on a plain x and y, in metres), or GeoJSON with a line or a polygon",
    )
    where("--line", type=places, metavar="LON,LAT,LON,LAT...", help="a line that it is on")
    where("--polygon", type=places, metavar="LON,LAT,LON,LAT...", help="an area that it is in")
    where("--drifter", metavar="ID", help="a drifter of the map, by default from its last fix")
    add = parser.add_argument
    add("--at", metavar="TIME", help="when, like 2020-09-11T12:00 (UTC)")
    add("--until", metavar="TIME", help="the end of a release that lasts, or whose time is unsure")
    add(
        "--position-std",
        type=float,
        default=0.0,
        metavar="METRES",
        help="the standard deviation of each coordinate of the start",
    )
    add(
        "--moving", action="store_true", help="the source moves along the line from --at to --until"
    )


def _add_wind_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--leeway",
        metavar="CLASS|NUMBERS",
        help="how the wind moves it: a class like person, a share of the wind like 0.03, or "
        "SLOPE,OFFSET,STD downwind, then perhaps the same crosswind, and then to the left",
    )
    add("--jibing", type=float, metavar="CHANCE", help="of changing sides hourly (default: 0.04)")
    add(
        "--wind",
        action="append",
        metavar="TEXT|FILE",
        help="a constant like '15 knots from 270', a table, or a grid, which may be repeated",
    )
    add("--wind-error", type=float, metavar="M/S", help="its error at no lead (default: 1.5)")
    add("--wind-growth", type=float, metavar="M/S", help="what a day's lead adds (default: 0.5)")
    add("--wind-issued", metavar="TIME", help="when it was forecast (default: the map's last fix)")
    add("--variables", metavar="U,V", help="the names of the components in the wind's grid")


def drift_arguments(options: argparse.Namespace) -> dict:
    """Return the command's flags as the arguments of `drift`, all but the map."""
    if options.at is None and options.drifter is None:
        raise InputError("Give the time of the start, like --at 2020-09-11T12:00.")
    lon, lat = options.start if isinstance(options.start, tuple) else (None, None)
    names = "hours", "members", "seed", "drifter"
    return {name: getattr(options, name) for name in names} | {
        "lon": lon,
        "lat": lat,
        "time": options.at,
        "release": _release(options),
        "leeway": _leeway(options),
        "wind": _wind(options),
    }


def drift_inputs(options: argparse.Namespace) -> list[Path]:
    """Return the files that the command reads, which no output may replace."""
    named = [Path(name) for name in options.wind or []]
    if isinstance(options.start, Path):
        named.append(options.start)
    inside = [sorted(path.iterdir()) if path.is_dir() else [path] for path in named]
    return [options.map, *(file for files in inside for file in files if file.is_file())]


def _release(options: argparse.Namespace) -> "Release":
    import shapely

    from torchlda.products.drift.objects.release import Release

    shape = options.start if isinstance(options.start, Path) else None
    for name, geometry in ("line", shapely.LineString), ("polygon", shapely.Polygon):
        if corners := getattr(options, name):
            if len(corners) < FEWEST_CORNERS[name]:
                raise InputError(f"--{name} needs at least {FEWEST_CORNERS[name]} places.")
            shape = geometry(corners)
    return Release(shape, options.position_std, options.until, options.moving)


def _leeway(options: argparse.Namespace) -> "Leeway | None":
    from torchlda.products.drift.objects.leeway import Leeway, as_leeway

    if options.leeway is None:
        if options.jibing is not None:
            raise InputError("--jibing needs a --leeway.")
        return None
    match numbers_in(options.leeway):
        case []:
            leeway = as_leeway(options.leeway)
        case [slope]:
            leeway = as_leeway(slope)
        case numbers if len(numbers) in (3, 6, 9):
            leeway = Leeway(*(numbers[first : first + 3] for first in range(0, len(numbers), 3)))  # type: ignore[arg-type]
        case numbers:
            raise InputError(
                f"--leeway takes a class, or 1, 3, 6 or 9 numbers, not {len(numbers)}."
            )
    return leeway if options.jibing is None else replace(leeway, jibing=options.jibing)


def _wind(options: argparse.Namespace) -> "ForecastWind | None":
    from torchlda.products.drift.wind.forecast import ForecastWind

    settings = {name: getattr(options, f"wind_{name}") for name in ("error", "growth", "issued")}
    # The command `assimilate` spells these as wind=U,V, and that is understood here too.
    settings["variables"] = options.variables and options.variables.removeprefix("wind=")
    given = {name: value for name, value in settings.items() if value is not None}
    if options.wind is None:
        if given:
            raise InputError(f"A flag sets the wind's {next(iter(given))}, but there is no --wind.")
        return None
    return ForecastWind(options.wind, **given)


def _place_or_file(text: str) -> Place | Path:
    match numbers_in(text):
        case [lon, lat]:
            return lon, lat
    if Path(text).is_file():
        return Path(text)
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a longitude and a latitude like -68.5,48.7, and not a file"
    )
