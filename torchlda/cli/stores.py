"""The form of `assimilate` that writes a Zarr store, and what other commands say of one."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from torchlda.cli.printing import print_values
from torchlda.cli.process import tuned_for_small_matrices
from torchlda.cli.reading import read_named_observations
from torchlda.cli.summary import summary_of
from torchlda.core.errors import InputError
from torchlda.core.files import check_output
from torchlda.core.suffixes import is_store_name
from torchlda.core.workers import Workers

ONLY_FOR_NETCDF = ("state", "remap", "animate", "save_prior", "model", "filter")


def require_analysis(path: Path, product: str) -> None:
    """Refuse a store as the map of a `product`, such as "A drift", and say what to do instead."""
    if is_store_name(path):
        raise InputError(
            f"{product} needs the analysis behind a map, which a .zarr store does not keep. "
            "Map the part that you need from the same tracks, and use that file: "
            "torchlda assimilate TRACKS --region W,E,S,N --period START,END --out part.nc"
        )


def map_to_store(options: Namespace, map_arguments: Callable[[Namespace], dict]) -> None:
    """Make a map in pieces, and its picture. `map_arguments` turns the flags into arguments."""
    for name in ONLY_FOR_NETCDF:
        if getattr(options, name):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} is for a .nc map, and cannot be used for a .zarr store.")

    from torchlda.data.tracks import expand_folders
    from torchlda.stored.stores import check_store_output

    # A mistake is found before the files are read, which may take long.
    check_store_output(options.out)
    picture = options.out.with_suffix(f".{options.picture}")
    check_output(picture, [x for x in expand_folders(options.files) if isinstance(x, Path)])
    with Workers(options.workers, options.scheduler):
        pass  # This starts no process, but a scheduler must answer.
    sources = read_named_observations(options)

    from torchlda.data.selection import select_sources
    from torchlda.globe.ocean import map_ocean
    from torchlda.plots.saving import save_figure
    from torchlda.plots.world import plot_mean_speed

    if options.region or options.period:
        sources = select_sources(sources, options.region, options.period)
    arguments = map_arguments(options)
    del arguments["model"], arguments["filter"]
    arguments |= {"workers": options.workers, "scheduler": options.scheduler}
    with tuned_for_small_matrices(), map_ocean(sources, options.out, **arguments) as currents:
        save_figure(plot_mean_speed(currents, sources), picture)
        print_values({"map": options.out, "picture": picture} | summary_of(currents))
