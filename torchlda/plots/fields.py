"""One panel of a gridded variable, of a map or of a diagnostic."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from torchlda.core.errors import InputError
from torchlda.data.selection import Region, Time
from torchlda.plots.canvas import (
    Canvas,
    clearly_shown,
    coarsened,
    explained_variance,
    opacity_for,
    thinned,
    velocity_of,
)
from torchlda.plots.printing import figure_of, panels_on, set_title
from torchlda.plots.quantities import add_colour_bar, colour_scale, long_name, turn_of
from torchlda.plots.selection import at_time, in_region, refuse_empty
from torchlda.plots.spectrum import plot_spectrum
from torchlda.stored.conventions import FIELDS, VELOCITY
from torchlda.stored.lookup import dimensions

CANDIDATE_TIMES = 40  # The best known time is sought among at most this many.
NEARBY = 2  # points of the grid, which is about the size of the eddies that it resolves


def plot_map(
    dataset: xr.Dataset,
    name: str = "speed",
    *,
    time: Time | None = None,
    region: Region | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw one variable of a map or of a gridded diagnostic, with its land and its colour bar.

    The water is hatched where the data explain less than half of the prior's variance, and the
    colours fade as they explain still less.

    Args:
        dataset: A map, from `map_currents` or `open_map`, or a result of `CurrentDiagnostics`.
        name: A variable on the grid, such as `"vorticity"` or `"u_std"`. A map also offers
            `"speed"`, which is drawn with arrows, and `"spectrum"`.
        time: The nearest of the dataset's times is shown. By default, it is the best known one.
        region: West, east, south and north, in degrees. On a plain x and y, they are in metres.
        ax: The Matplotlib axes to draw on. By default, a new figure is a journal's column wide.

    Returns:
        The Matplotlib figure. Its `savefig` writes PNG, PDF or SVG.

    Raises:
        InputError: If the dataset has no such variable, or does not reach the time or the region.

    Examples:
        >>> import torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> currents = lda.map_currents(lda.read_tracks(eastward))
        >>> figure = lda.plot_map(currents, "u", time="2024-05-01 06:30")
        >>> print(figure.axes[0].get_title(loc="left"))
        Eastward ocean current
        2024-05-01 06:30 UTC
    """
    if not isinstance(dataset, xr.Dataset):
        raise InputError(
            "plot_map takes a map or a diagnostic, as an xarray Dataset, "
            f"but this is of the class {type(dataset).__name__}."
        )
    if name == "spectrum":
        if time is not None or region is not None:
            raise InputError("A spectrum is of the whole map, so leave out `time` and `region`.")
        return plot_spectrum(dataset, ax)
    canvas = canvas_for(dataset, name, time, region)
    with panels_on(ax, 1, canvas.printed_height) as (axes,):
        draw_variable(canvas, axes, name)
    return figure_of(axes)


def canvas_for(dataset: xr.Dataset, name: str, time: Time | None, region: Region | None) -> Canvas:
    """Return a canvas of a `region` at a `time`, which by default is when `name` is best known."""
    _require_gridded(dataset, name)
    if time is not None:
        dataset = at_time(dataset, time)
    elif "time" in dataset.dims:
        part, _ = in_region(dataset, region)
        dataset = dataset.sel(time=best_time(thinned(part, CANDIDATE_TIMES), name))
    part, corners = in_region(_with_gradients_explained(dataset), region)
    return Canvas(coarsened(part), corners)


def _with_gradients_explained(snapshot: xr.Dataset) -> xr.Dataset:
    """Return a map at one time with the shares of its vorticity and divergence that are explained.

    A map does not store their prior variance. By the law of total variance, that is the average of
    `mean² + variance`, which is taken here over the whole grid. An energetic patch, such as a jet,
    has a larger prior variance than that, so it takes the average around itself instead.
    """
    if not _is_map(snapshot):
        return snapshot
    of_current = explained_variance(snapshot)
    shares = {}
    for name in "vorticity", "divergence":
        if {name, f"{name}_std"} <= snapshot.keys():
            variance = snapshot[f"{name}_std"].astype(float) ** 2
            total = snapshot[name].astype(float) ** 2 + variance
            nearby = gaussian_filter(total.fillna(total.mean()).values, NEARBY)
            prior_variance = nearby.clip(min=float(total.mean()))
            # Where the current itself is unknown, a small variance only tells of quiet water.
            share = (1 - variance / prior_variance).fillna(1)
            shares[f"{name}_explained"] = share.clip(0, of_current)
    return snapshot.assign(shares)


def _is_map(dataset: xr.Dataset) -> bool:
    return {*VELOCITY, "prior_std"} <= dataset.keys()


def best_time(candidates: xr.Dataset, name: str) -> np.datetime64:
    """Return the time at which the variable `name` is known over the largest area."""
    times = candidates.time.values
    explained = explained_share(candidates, name.removesuffix("_std").removesuffix("_explained"))
    if explained is None or "time" not in explained.dims:
        return times[len(times) // 2]
    # The square lets a small area that is well known outweigh a large one that is hardly known.
    knowledge = (explained**2).sum([axis for axis in explained.dims if axis != "time"])
    return times[knowledge.values.argmax()]


def explained_share(dataset: xr.Dataset, name: str) -> xr.DataArray | None:
    """Return how far the data decide a variable, from 0 to 1, or None if that is not known."""
    if name.endswith(("_std", "_explained")):
        return None
    stated = f"{name.removesuffix('_low').removesuffix('_high')}_explained"
    if stated in dataset:
        return dataset[stated]
    if _is_map(dataset) and name in (*FIELDS, "speed"):
        return xr.DataArray(explained_variance(dataset), dims=dataset.u.dims)
    return None


def gridded_names(dataset: xr.Dataset) -> list[str]:
    """Return the names of the variables that can be drawn as a map."""
    grid = set(dimensions(dataset)[1:])
    names = [str(name) for name, values in dataset.items() if grid <= set(values.dims)]
    has_velocity = {"u", "v"} <= set(names)
    return ["speed", *names] if has_velocity and "speed" not in names else names


def draw_variable(
    canvas: Canvas,
    axes: Axes,
    name: str,
    title: str | None = None,
    scale: ScalarMappable | None = None,
) -> None:
    """Draw a whole panel of one variable of the canvas's dataset, which is at a single time."""
    dataset = canvas.currents
    variable = _speed(dataset) if name not in dataset else dataset[name]
    values = canvas.on_grid(variable)
    if turn := turn_of(name):
        values = values % turn
    share = explained_share(dataset, name)
    explained = np.ones(values.shape) if share is None else canvas.on_grid(share)
    if share is not None:
        explained = np.where(np.isnan(values), 0, explained)
    opacity = opacity_for(explained)
    scale = scale or colour_scale(name, values[clearly_shown(opacity)])

    image = canvas.draw_field(axes, values, scale, opacity)
    if name == "speed" and {"u", "v"} <= dataset.keys():
        velocity = velocity_of(dataset[["u", "v"]].transpose(*dimensions(dataset)[1:]))
        canvas.draw_arrows(axes, velocity, explained, scale.get_clim()[1])
    canvas.hatch(axes, explained)
    canvas.finish(axes)
    set_title(axes, f"{long_name(variable)}\n{when(dataset)}" if title is None else title)
    add_colour_bar(axes, image, name, variable.attrs.get("units", ""), values[opacity > 0])


def when(snapshot: xr.Dataset) -> str:
    """Return the time of a dataset that is at one time, and say so if it is a forecast."""
    if "time" not in snapshot.coords:
        return ""
    words = f"{pd.Timestamp(snapshot.time.values):%Y-%m-%d %H:%M} UTC"
    is_forecast = "forecast" in snapshot and snapshot.forecast.max() == 1
    return f"{words}, a forecast" if is_forecast else words


def _speed(dataset: xr.Dataset) -> xr.DataArray:
    speed = (dataset.u**2 + dataset.v**2) ** 0.5
    speed.attrs = {
        "long_name": dataset.attrs.get("maps", "current"),
        "units": dataset.u.attrs.get("units", "m s-1"),
    }
    return speed.rename("speed")


def _require_gridded(dataset: xr.Dataset, name: str) -> None:
    names = gridded_names(dataset)
    if name not in names:
        choice = f"Choose from {', '.join(names)}." if names else "It has none."
        raise InputError(f"The dataset has no variable {name!r} on a grid. {choice}")
    refuse_empty(dataset[[name if name in dataset else "u"]])
