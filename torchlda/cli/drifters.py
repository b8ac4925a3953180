"""The commands that map drifters."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from torchlda.cli.printing import print_values
from torchlda.cli.process import collecting_seldom, tuned_for_small_matrices
from torchlda.cli.reading import read_named_observations
from torchlda.cli.remembering import is_own_filter
from torchlda.cli.stores import map_to_store
from torchlda.cli.summary import summary_of
from torchlda.core.errors import InputError
from torchlda.core.files import check_output
from torchlda.core.suffixes import NETCDF, YAML, check_folder_name, check_suffix, is_store_name

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from torchlda.data.readings import Readings
    from torchlda.data.tracks import Tracks

PICTURE_FORMATS = ("png", "pdf", "svg")


def add_picture_argument(parser: ArgumentParser) -> None:
    """Add the flag that chooses the format of a command's pictures, which is their suffix too."""
    parser.add_argument(
        "--picture",
        choices=PICTURE_FORMATS,
        default="png",
        help="the format of the picture (default: png)",
    )


def demo_command(options: Namespace) -> None:
    """Map made-up drifters, and compare with the known current."""
    from torchlda.products.demo import MAP, PICTURE, TRACKS, run_demo

    folder = options.out
    check_folder_name(folder)
    check_output(folder / MAP)
    picture = (folder / PICTURE).with_suffix(f".{options.picture}")
    with tuned_for_small_matrices():
        scores = run_demo(folder, progress=True, picture=picture.name)
    print(
        f"Near the drifters, the true current is {scores.speed:.3f} m/s (RMS) "
        f"and the map's error {scores.error:.3f} m/s."
    )
    percent = 100 * scores.cover90
    print(f"The truth lies within the map's 90 % interval {percent:.0f} % of the time.")
    print_values({"tracks": folder / TRACKS, "map": folder / MAP, "picture": picture})
    print_values({"logs": f"tensorboard --logdir {folder}"})


@collecting_seldom()
def assimilate_command(options: Namespace) -> None:
    """Make a current map, and its picture, from tracks and other measurements."""
    if is_store_name(options.out):
        map_to_store(options, map_arguments)
        return
    if options.state is not None:
        if options.workers is not None or options.scheduler is not None:
            raise InputError("A run with --state takes neither --workers nor a --scheduler.")
        from torchlda.cli.updates import update_state

        with tuned_for_small_matrices():
            update_state(options)
        return
    if options.remap:
        raise InputError("--remap is for a run with --state. Any other run makes the whole map.")
    outputs = outputs_of_assimilate(options)
    sources = selected_sources(options)

    from torchlda.globe.layout import refuse_whole_ocean
    from torchlda.plots.currents import plot_currents
    from torchlda.products.currents import map_currents

    refuse_whole_ocean(sources)
    # The map notes its region and its period, so that an update keeps to them.
    arguments = map_arguments(options) | {"region": options.region, "period": options.period}
    arguments |= {"workers": options.workers, "scheduler": options.scheduler}
    with (
        tuned_for_small_matrices(),
        map_currents(sources, out=options.out, **arguments) as currents,
    ):
        report_map(currents, sources, plot_currents, outputs, {})


def report_map(
    currents: "xr.Dataset",
    sources: "Sequence[Tracks | Readings]",
    plot: "Callable[[xr.Dataset, Sequence[Tracks | Readings]], Figure]",
    outputs: dict[str, Path],
    more_lines: dict[str, str],
) -> None:
    """Write the `outputs` that go beside a map, and print the lines that describe it."""
    from torchlda.plots.currents import animate_currents
    from torchlda.plots.saving import save_figure
    from torchlda.stored.priors import load_prior, save_prior

    if "prior" in outputs:
        save_prior(load_prior(outputs["map"]), outputs["prior"])
    save_figure(plot(currents, sources), outputs["picture"])
    if "animation" in outputs:
        animate_currents(currents, sources, outputs["animation"])
    print_values(outputs | more_lines | summary_of(currents))


def outputs_of_assimilate(options: Namespace) -> dict[str, Path]:
    """Return the files that `assimilate` will write, once it is known that all can be written."""
    from torchlda.data.tracks import expand_folders

    inputs = [source for source in expand_folders(options.files) if isinstance(source, Path)]
    if options.prior:
        inputs.append(options.prior)
    named = [options.coast, *(options.background or []), *(options.wind_grid or [])]
    inputs += [Path(name) for name in named if name and Path(name).is_file()]
    if options.model and Path(options.model).exists():
        inputs.append(Path(options.model))
    kinds = ["picture", "animation"] if options.animate else ["picture"]
    outputs = {"map": options.out} | files_beside(options.out, kinds, inputs, options.picture)
    check_suffix(options.out, "NetCDF", NETCDF)
    if options.save_prior:
        check_output(options.save_prior, inputs)
        if options.save_prior.resolve() in map(Path.resolve, outputs.values()):
            raise InputError("--save-prior needs a file of its own, such as prior.yaml.")
        check_suffix(options.save_prior, "YAML", YAML)
        outputs["prior"] = options.save_prior
    return outputs


def files_beside(
    out: Path, kinds: list[str], inputs: list[Path], picture: str = "png"
) -> dict[str, Path]:
    """Return the pictures that go beside `out`, once it is known that all can be written."""
    check_output(out, inputs)
    suffixes = {"picture": f".{picture}", "animation": ".gif"}
    if out.suffix.lower()[1:] in (*PICTURE_FORMATS, "gif"):
        example = out.with_suffix(".nc")
        raise InputError(f"--out names the NetCDF file, such as {example}, not its picture.")
    files = {kind: out.with_suffix(suffixes[kind]) for kind in kinds}
    for path in files.values():
        check_output(path, inputs)
    return files


def selected_sources(options: Namespace) -> "list[Tracks | Readings]":
    """Read the files, and keep what lies within the command's region and period."""
    from torchlda.data.selection import select_sources

    return select_sources(read_named_observations(options), options.region, options.period)


def map_arguments(options: Namespace) -> dict:
    """Return the command's flags as arguments of `map_currents` or of `assimilate`."""
    from torchlda.analysis.settings import MapSettings

    names = (
        "resolution",
        "step",
        "wind",
        "rotation",
        "device",
        "prior",
        "model",
        "coast",
        "background",
    )
    arguments = {name: getattr(options, name) for name in names}
    if options.wind_grid:
        if not options.wind:
            raise InputError("--wind gives a wind, but --no-wind says to use none.")
        arguments["wind"] = options.wind_grid
    settings = MapSettings(
        forecast=getattr(options, "forecast", None),
        method=options.method,
        members=options.members,
        radius=options.radius,
        inflation=options.inflation,
    )
    return arguments | {
        "filter": _filter_of(options.filter),
        "variables": dict(options.variables),
        "settings": settings,
        "progress": True,
    }


def _filter_of(name: str | None) -> object:
    """Return a built-in filter's name as it is, or else the class that `module.Class` names."""
    if name is None or not is_own_filter(name):
        return name
    sys.path.append(str(Path.cwd()))  # a console script does not look in the working folder
    try:
        return resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"The `filter` {name!r} cannot be imported: {error}.") from None
    finally:
        sys.path.remove(str(Path.cwd()))
