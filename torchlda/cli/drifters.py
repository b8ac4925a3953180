"""The commands for drifter files. Each docstring is that command's help."""

import json
from argparse import Namespace
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from torchlda.cli.printing import table
from torchlda.cli.reading import read
from torchlda.errors import InputError
from torchlda.files import check_output


def demo(options: Namespace) -> None:
    """map made-up drifters, and compare with the known current"""
    from torchlda.mapping.demo import MAP, PICTURE, TRACKS, run_demo

    check_output(options.out / MAP)
    skill = run_demo(options.out, progress=True)
    print(
        f"Near the drifters, the true current is {skill.speed:.3f} m/s (RMS) and the map's error {skill.error:.3f} m/s."
    )
    print(f"The truth lies within the map's 90 % interval {100 * skill.cover90:.0f} % of the time.")
    table({"tracks": options.out / TRACKS, "map": options.out / MAP, "picture": options.out / PICTURE})
    table({"logs": f"tensorboard --logdir {options.out}"})


def assimilate(options: Namespace) -> None:
    """make a current map, and its picture, from track files"""
    from torchlda.io.tracks import expand

    picture = options.out.with_suffix(".png") if options.out.name else options.out
    inputs = [source for source in expand(options.files) if isinstance(source, Path)]
    for path in options.out, picture:
        check_output(path, inputs)
    if options.out == picture:
        raise InputError(f"--out names the NetCDF map, such as {picture.with_suffix('.nc')}, not its picture.")
    tracks = read(options)

    from torchlda.io.maps import save_map
    from torchlda.mapping.currents import map_currents
    from torchlda.plots.currents import plot_currents
    from torchlda.plots.saving import save_figure

    currents = map_currents(tracks, **_settings(options))
    save_map(currents, options.out)
    save_figure(plot_currents(currents, tracks), picture)
    grid = " × ".join(f"{size} {name}" for name, size in currents.u.sizes.items())
    table({"map": options.out, "picture": picture, "grid": grid})
    table({"resolution": f"{float(currents.resolution) / 1e3:.3g} km", "slip": f"{float(currents.slip_std):.3g} m/s"})


def validate(options: Namespace) -> None:
    """score the map on withheld drifters, beside simple baselines"""
    tracks = read(options)

    from torchlda.mapping import validation
    from torchlda.mapping.currents import map_currents
    from torchlda.mapping.selection import select

    tracks = replace(tracks, fixes=select(tracks.fixes, options.region, options.period))
    result = validation.validate(tracks, partial(map_currents, **_settings(options)), fold=options.fold)
    if options.json:
        print(json.dumps(asdict(result)))
        return
    print(f"Mapped from {result.mapped} drifters; scored on {result.scored} velocities of {result.withheld} others.")
    table({name.replace("_", " "): f"{error:.4f} m/s RMS error" for name, error in result.error.items()}, 18)
    print(f"The map's 90 % intervals hold {100 * result.cover90:.0f} % of them.")


def _settings(options: Namespace) -> dict:
    names = "region", "period", "resolution", "step", "device"
    return {name: getattr(options, name) for name in names} | {"progress": True}
