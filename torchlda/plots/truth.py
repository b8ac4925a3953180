"""A map beside the true current, where that is known."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torchlda.plots.canvas import Canvas, label_panel, speed_scale, velocity_of
from torchlda.plots.quantities import SPEED_LABEL, label_of

MARGINS = (2.5, 1.8)  # inches across and down, for the colour bars and the titles
LARGEST_ERROR = 1.5  # The colours reach this many times the largest error that the map expects.


def plot_beside_truth(
    currents: xr.Dataset, fixes: pd.DataFrame, truth: Callable[[pd.DataFrame], np.ndarray]
) -> Figure:
    """Draw the true and the mapped current at the middle time, and the actual and stated error.

    Args:
        currents: A map on longitude and latitude.
        fixes: The fixes that it was made from.
        truth: Returns the true `u` and `v`, `[N, 2]`, for a table with `time`, `lon` and `lat`.
    """
    shown = currents.isel(time=currents.sizes["time"] // 2)
    time = pd.Timestamp(shown.time.values)
    true_u, true_v = truth(shown.u.to_dataframe().reset_index()).T.reshape(2, *shown.u.shape)
    true_velocity = true_u + 1j * true_v
    mapped_velocity = velocity_of(shown)

    canvas = Canvas(currents)
    width, height = canvas.size
    figure = Figure((2 * width + MARGINS[0], 2 * height + MARGINS[1]), layout="compressed")
    figure.suptitle(f"{fixes.id.nunique()} made-up drifters at {time:%Y-%m-%d %H:%M} UTC")
    top, bottom = figure.subplots(2, 2, sharex=True, sharey=True)

    opaque = np.ones(shown.u.shape)
    speeds = speed_scale(abs(true_velocity), opaque)
    velocities = {
        "The true current": true_velocity,
        "The map, from the tracks alone": mapped_velocity,
    }
    for axes, (title, velocity) in zip(top, velocities.items(), strict=True):
        canvas.draw_current(axes, velocity, opaque, speeds)
        canvas.draw_tails(axes, fixes, time, "crimson")
        label_panel(axes, title, speeds, SPEED_LABEL)

    stated = np.hypot(shown.u_std.values, shown.v_std.values)
    sizes = ScalarMappable(Normalize(0, LARGEST_ERROR * np.nanmax(stated)), "viridis")
    errors = {
        "The map's error": abs(mapped_velocity - true_velocity),
        "The error that it expects": stated,
    }
    for axes, (title, error) in zip(bottom, errors.items(), strict=True):
        canvas.draw_field(axes, error, sizes)
        canvas.draw_tails(axes, fixes, time, "white")
        label_panel(axes, title, sizes, label_of("error", "m s-1"))
    for axes in (*top, *bottom):
        canvas.finish(axes)
        axes.label_outer()
    return figure
