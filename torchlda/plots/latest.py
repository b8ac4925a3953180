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
from torchlda.plots.currents import is_forecast, time_in_words
from torchlda.plots.quantities import SPEED_LABEL

SCALE = 1.3  # times the size of a panel in the picture of a whole map
LEFT, RIGHT, BELOW, ABOVE = 1.0, 1.2, 0.6, 0.8  # the margins, in inches
BAR = 0.15  # inches: the width of the colour bar, and of the gap before it


def plot_latest(currents: xr.Dataset, sources: Sequence[Tracks | Readings]) -> Figure:
    """Return a figure of the current at the time of the last observation, with the drifters.

    If the map has a forecast, a second panel shows its end.
    """
    last_observed = pd.Timestamp(currents.attrs["time_coverage_end"]).tz_localize(None)
    forecast = is_forecast(currents)
    observed = currents.time[~forecast].sel(time=[last_observed], method="ffill")
    times = [*observed.values, *currents.time.values[forecast][-1:]]
    shown = thinned(currents.sel(time=times), len(times))
    canvas = Canvas(shown)
    velocity = velocity_of(shown)
    explained = explained_variance(shown)
    opacity = opacity_for(explained)
    scale = speed_scale(np.abs(velocity), opacity)

    # Fixed margins take half the time that a layout engine does, and this is drawn at every run.
    width, height = (SCALE * side for side in canvas.size)
    figure = Figure((len(times) * (LEFT + width) + RIGHT, BELOW + height + ABOVE))
    figure.suptitle(currents.attrs["title"], parse_math=False, fontsize="medium", wrap=True)
    for row in range(len(times)):
        inches = np.array([[LEFT + row * (LEFT + width), BELOW], [width, height]])
        axes = figure.add_axes(tuple((inches / figure.get_size_inches()).ravel()))
        canvas.draw_current(axes, velocity[row], explained[row], scale)
        for each in sources:
            if isinstance(each, Tracks):
                canvas.draw_tails(axes, each.fixes, pd.Timestamp(times[0]), "crimson")
        axes.set_title(f"At {time_in_words(shown, row)}", loc="left")
        canvas.finish(axes)
    bar = axes.inset_axes((1 + BAR / width, 0, BAR / width, 1))
    figure.colorbar(scale, bar, label=SPEED_LABEL)
    return figure
