"""The figures that are maps of a few quantities: kinematics, energy and Lyapunov exponents."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from torchlda.core.units import DAY
from torchlda.data.selection import Region, Time
from torchlda.plots.canvas import Canvas
from torchlda.plots.diagnostics.intervals import period_in_words
from torchlda.plots.fields import canvas_for, draw_variable, when
from torchlda.plots.printing import Panels, figure_of, panels_on
from torchlda.plots.quantities import in_words, long_name

HATCH_KEY = "Hatched water is poorly known."
STD_TITLE = "Its standard deviation"


def plot_kinematics(
    result: xr.Dataset, time: Time | None, region: Region | None, ax: Panels | None
) -> Figure:
    """Return maps of the vorticity, the divergence, the strain and the Okubo-Weiss parameter."""
    canvas = canvas_for(result, "vorticity", time, region)
    snapshot = canvas.currents
    # Near the equator, and on a plain x and y, f is no unit.
    has_f = "vorticity_over_f" in snapshot
    has_f = has_f and bool(snapshot.vorticity_over_f.count() == snapshot.vorticity.count())
    names = [name + "_over_f" * has_f for name in ("vorticity", "divergence", "strain")]
    titles = {name: _with_typical_error(snapshot, name) for name in [*names, "okubo_weiss"]}
    heading = f"{when(snapshot)}, at a scale of {result.attrs['scale_km']:.3g} km"
    return _draw_maps(canvas, titles, heading, ax)


def plot_energy(
    result: xr.Dataset, time: Time | None, region: Region | None, ax: Panels | None
) -> Figure:
    """Return maps of the mean and the eddy kinetic energy, over maps of their errors."""
    names = ["mean_kinetic_energy", "eddy_kinetic_energy"]
    canvas = canvas_for(result, names[0], time, region)
    titles = {}
    for name in names:
        mean, std = (float(result[f"area_{name}{suffix}"]) for suffix in ("", "_std"))
        of_area = f"area mean {in_words(mean, '')} ± {in_words(std, result[name].units)}"
        titles[name] = f"{long_name(result[name])}\n{of_area}"
    titles |= {f"{name}_std": STD_TITLE for name in names}
    return _draw_maps(canvas, titles, period_in_words(result), ax)


def plot_lyapunov(
    result: xr.Dataset, time: Time | None, region: Region | None, ax: Panels | None
) -> Figure:
    """Return maps of the forward and the backward exponents per day, over maps of their errors."""
    titles = {
        "forward": "Forward exponent: its ridges repel",
        "backward": "Backward exponent: its ridges attract",
        "forward_std": STD_TITLE,
        "backward_std": STD_TITLE,
    }
    per_day = {name: (DAY * result[name]).assign_attrs(units="day-1") for name in titles}
    canvas = canvas_for(result.assign(per_day), "forward", time, region)
    heading = f"Lyapunov exponents over {result.attrs['hours']:.3g} h from {when(canvas.currents)}"
    is_blank = np.isnan(canvas.on_grid(canvas.currents.forward + canvas.currents.backward))
    if (is_blank & ~canvas.is_land).any():
        heading += ".\nWater without colour strands or leaves the map"
    return _draw_maps(canvas, titles, heading, ax)


def _with_typical_error(snapshot: xr.Dataset, name: str) -> str:
    """Return the title of a quantity's map, with the median of its standard deviation."""
    std = snapshot[f"{name}_std"]
    if not std.count():
        return long_name(snapshot[name])
    typical = in_words(np.nanmedian(std.values), std.units)
    return f"{long_name(snapshot[name])}\nmedian std {typical}"


def _draw_maps(canvas: Canvas, titles: dict[str, str], heading: str, ax: Panels | None) -> Figure:
    """Return a figure with a map of each variable that has one of the `titles`."""
    heading = f"{heading}. {HATCH_KEY}"
    with panels_on(ax, len(titles), canvas.printed_height, heading=heading) as panels:
        for axes, (name, title) in zip(panels, titles.items(), strict=False):
            draw_variable(canvas, axes, name, title)
    return figure_of(panels[0])
