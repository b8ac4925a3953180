"""The figures that are maps of a few quantities."""

import xarray as xr
from matplotlib.figure import Figure

from torchlda.core.errors import InputError
from torchlda.data.selection import Region, Time
from torchlda.plots.fields import canvas_for, draw_variable, gridded_names, when
from torchlda.plots.printing import Panels, figure_of, panels_on
from torchlda.plots.quantities import SUFFIXES, long_name
from torchlda.stored.conventions import LAND_MASK

MOST_PANELS = 4


def plot_gridded(
    result: xr.Dataset, time: Time | None, region: Region | None, ax: Panels | None
) -> Figure:
    """Return a figure with a map of each of the result's first quantities."""
    names = [name for name in gridded_names(result) if not name.endswith((*SUFFIXES, LAND_MASK))]
    if not names:
        raise InputError(f"There is no figure of the diagnostic {result.attrs['diagnostic']!r}.")
    names = names[:MOST_PANELS]
    canvas = canvas_for(result, names[0], time, region)
    with panels_on(ax, len(names), canvas.printed_height, heading=when(canvas.currents)) as panels:
        for axes, name in zip(panels, names, strict=False):
            draw_variable(canvas, axes, name, long_name(result[name]))
    return figure_of(panels[0])
