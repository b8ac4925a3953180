"""The commands for drifter files. Each docstring is that command's help."""

import json
from argparse import Namespace
from dataclasses import asdict
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from torchlda.cli.printing import table
from torchlda.cli.process import collecting_seldom, tuned_for_small_matrices
from torchlda.cli.reading import read
from torchlda.core.errors import InputError
from torchlda.core.files import check_output

if TYPE_CHECKING:
    from torchlda.data.tracks import Tracks

SUFFIXES = {"picture": ".png", "animation": ".gif"}


def demo(options: Namespace) -> None:
    """map made-up drifters, and compare with the known current"""
    from torchlda.products.demo import MAP, PICTURE, TRACKS, run_demo

    check_output(options.out / MAP)
    skill = run_demo(options.out, progress=True)
    print(
        f"Near the drifters, the true current is {skill.speed:.3f} m/s (RMS) and the map's error {skill.error:.3f} m/s."
    )
    print(f"The truth lies within the map's 90 % interval {100 * skill.cover90:.0f} % of the time.")
    table({"tracks": options.out / TRACKS, "map": options.out / MAP, "picture": options.out / PICTURE})
    table({"logs": f"tensorboard --logdir {options.out}"})


@collecting_seldom()
def assimilate(options: Namespace) -> None:
    """make a current map, and its picture, from track files"""
    from torchlda.data.tracks import expand

    inputs = [source for source in expand(options.files) if isinstance(source, Path)]
    inputs += [options.prior] if options.prior else []
    outputs = _outputs(options.out, "map", ["picture", *["animation"] * options.animate], inputs)
    if options.save_prior:
        check_output(options.save_prior, inputs)
        if options.save_prior.resolve() in map(Path.resolve, outputs.values()):
            raise InputError("--save-prior needs a file of its own, such as prior.yaml.")
        outputs["prior"] = options.save_prior
    tracks = _selected(options)

    from torchlda.plots.currents import animate_currents, plot_currents
    from torchlda.plots.saving import save_figure
    from torchlda.products.currents import map_currents
    from torchlda.stored.priors import load_prior, save_prior

    with tuned_for_small_matrices(), map_currents(tracks, out=options.out, **_settings(options)) as currents:
        if options.save_prior:
            save_prior(load_prior(options.out), options.save_prior)
        save_figure(plot_currents(currents, tracks), outputs["picture"])
        if options.animate:
            animate_currents(currents, tracks, outputs["animation"])
        grid = " × ".join(f"{size} {name}" for name, size in currents.u.sizes.items())
        table(outputs | {"shows": currents.attrs["title"], "grid": grid})
        table(
            {"resolution": f"{float(currents.resolution) / 1e3:.3g} km", "slip": f"{float(currents.slip_std):.3g} m/s"}
        )
        if "windage" in currents:
            share, angle = float(currents.windage), float(currents.windage_angle)
            side = "right" if angle > 0 else "left"
            table({"wind drift": f"{100 * share:.2g} % of the wind, {abs(angle):.0f}° to its {side}"})
        if "rotation_gain" in currents:
            gain = float(currents.rotation_gain)
            table(
                {"rotation": f"{gain:.2g} of the vorticity" if gain else "not used: it does not follow the vorticity"}
            )


@collecting_seldom()
def drift(options: Namespace) -> None:
    """follow something dropped in a mapped current, forward or back"""
    outputs = _outputs(options.out, "paths", ["picture"], [options.map])

    from torchlda.plots.currents import plot_drift
    from torchlda.plots.saving import save_figure
    from torchlda.products.drift import paths as drifting
    from torchlda.stored.maps import open_map
    from torchlda.stored.trajectories import save_trajectories

    with open_map(options.map) as currents:
        lon, lat = options.start
        paths = drifting.drift(
            currents, lon, lat, options.at, options.hours, members=options.members, seed=options.seed
        )
        save_trajectories(paths, options.out)
        save_figure(plot_drift(currents, paths), outputs["picture"])
    x, y, radius = drifting.destination(paths)
    end = f"x = {x:.0f} m, y = {y:.0f} m" if "x" in paths else f"{x:.4f}, {y:.4f}"
    table(outputs | {"ends near": end, "90 % within": f"{radius / 1e3:.3g} km of there"})


@collecting_seldom()
def validate(options: Namespace) -> None:
    """score the map on withheld drifters, beside simple baselines"""
    tracks = _selected(options)

    from torchlda.products import validation
    from torchlda.products.currents import map_currents

    with tuned_for_small_matrices(), TemporaryDirectory() as folder:
        mapper = partial(map_currents, out=Path(folder, "map.nc"), **_settings(options))
        result = validation.validate(tracks, mapper, fold=options.fold)
    if options.json:
        print(json.dumps(asdict(result)))
        return
    print(f"Mapped from {result.mapped} drifters; scored on {result.scored} velocities of {result.withheld} others.")
    table({name.replace("_", " "): f"{error:.4f} m/s RMS error" for name, error in result.error.items()}, 18)
    print(f"The map's 90 % intervals hold {100 * result.cover90:.0f} % of them.")


def _outputs(out: Path, name: str, beside: list[str], inputs: list[Path]) -> dict[str, Path]:
    """`out` and the files that go `beside` it, once it is known that all can be written."""
    check_output(out, inputs)
    if out.suffix.lower() in SUFFIXES.values():
        raise InputError(f"--out names the NetCDF file, such as {out.with_suffix('.nc')}, not its picture.")
    others = {kind: out.with_suffix(SUFFIXES[kind]) for kind in beside}
    for path in others.values():
        check_output(path, inputs)
    return {name: out} | others


def _selected(options: Namespace) -> "Tracks":
    from torchlda.data.selection import select

    return select(read(options), options.region, options.period)


def _settings(options: Namespace) -> dict:
    from torchlda.analysis.settings import MapSettings

    names = "resolution", "step", "wind", "rotation", "device", "prior"
    return {name: getattr(options, name) for name in names} | {
        "settings": MapSettings(method=options.method),
        "progress": True,
    }
