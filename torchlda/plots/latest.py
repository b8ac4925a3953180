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
    label_panel,
    opacity_for,
    speed_scale,
    thinned,
    velocity_of,
)


def plot_latest(currents: xr.Dataset, sources: Sequence[Tracks | Readings]) -> Figure:
    """Return a figure of the current at the time of the last observation, with the drifters."""
    last_observed = pd.Timestamp(currents.attrs["time_coverage_end"]).tz_localize(None)
    shown = thinned(currents.sel(time=[last_observed], method="ffill"), times=1)
    canvas = Canvas(shown)
    time = pd.Timestamp(shown.time.values[0])
    velocity = velocity_of(shown)[0]
    opacity = opacity_for(explained_variance(shown))[0]
    scale = speed_scale(np.abs(velocity), opacity)

    width, height = canvas.size
    figure = Figure((1.3 * width + 1.8, 1.3 * height + 1.2), layout="compressed")
    figure.suptitle(currents.attrs["title"], parse_math=False, fontsize="medium", wrap=True)
    axes = figure.subplots()
    canvas.draw_current(axes, velocity, opacity, scale)
    for each in sources:
        if isinstance(each, Tracks):
            canvas.draw_tails(axes, each.fixes, time, "crimson")
    label_panel(
        axes, f"At {time:%Y-%m-%d %H:%M} UTC; faded where little is known", scale, "speed (m/s)"
    )
    canvas.finish(axes)
    return figure
