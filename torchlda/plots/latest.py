"""The picture of a map that is kept up to date."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks
from torchlda.plots.canvas import (
    Canvas,
    explained_variance,
    opacity_for,
    speed_scale,
    thinned,
    velocity_of,
)

SCALE = 1.3  # times the size of a panel in the picture of a whole map
LEFT, RIGHT, BELOW, ABOVE = 1.0, 1.2, 0.6, 0.8  # the margins, in inches
BAR = 0.15  # inches: the width of the colour bar, and of the gap before it


def plot_latest(currents: xr.Dataset, sources: Sequence[Tracks | Readings]) -> Figure:
    """Return a figure of the current at the time of the last observation, with the drifters."""
    last_observed = pd.Timestamp(currents.attrs["time_coverage_end"]).tz_localize(None)
    shown = thinned(currents.sel(time=[last_observed], method="ffill"), times=1)
    canvas = Canvas(shown)
    time = pd.Timestamp(shown.time.values[0])
    velocity = velocity_of(shown)[0]
    opacity = opacity_for(explained_variance(shown))[0]
    scale = speed_scale(np.abs(velocity), opacity)

    # Fixed margins take half the time that a layout engine does, and this is drawn at every run.
    width, height = (SCALE * side for side in canvas.size)
    figure = Figure((LEFT + width + RIGHT, BELOW + height + ABOVE))
    whole_width, whole_height = figure.get_size_inches()
    figure.suptitle(currents.attrs["title"], parse_math=False, fontsize="medium", wrap=True)
    axes = figure.add_axes(
        (LEFT / whole_width, BELOW / whole_height, width / whole_width, height / whole_height)
    )
    canvas.draw_current(axes, velocity, opacity, scale)
    for each in sources:
        if isinstance(each, Tracks):
            canvas.draw_tails(axes, each.fixes, time, "crimson")
    axes.set_title(f"At {time:%Y-%m-%d %H:%M} UTC", loc="left")
    bar = axes.inset_axes((1 + BAR / width, 0, BAR / width, 1))
    figure.colorbar(scale, bar, label="speed (m/s)")
    canvas.finish(axes)
    return figure
