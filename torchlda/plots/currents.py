"""The pictures of a current map."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torchlda.core.errors import InputError
from torchlda.core.files import replacing
from torchlda.core.units import DAY
from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks
from torchlda.plots.canvas import (
    Canvas,
    clearly_shown,
    explained_variance,
    label_panel,
    opacity_for,
    speed_scale,
    thinned,
    velocity_of,
)
from torchlda.plots.drift import plot_drift as plot_drift  # The first release had it here.

MOST_TIMES = 100  # a still picture is made from at most this many of the map's times
MOST_FRAMES = 120
FRAMES_PER_SECOND = 8
# The colours of the vorticity and the divergence end at this quantile of their sizes.
GRADIENT_QUANTILE = 0.995
# The mean current is shown in full where it is observed for this share of the times.
WELL_OBSERVED = 0.05
Sources = Tracks | Readings | Sequence[Tracks | Readings]
MOST_MARKS = 20_000  # of one instrument's places
MARK_AREA = 3000  # square points, which the marks of one instrument share


def plot_currents(currents: xr.Dataset, tracks: Sources) -> Figure:
    """Return a figure that sums up a current map in six panels.

    Four panels show the best observed time: the current, its uncertainty, its vorticity and its
    divergence. If the map has a forecast, they show its end instead. The fifth shows the mean
    current, in which each time is weighted by how well it is known, and the sixth shows the tracks.
    Fields fade out where the drifters say little, and the land is drawn over them.

    Args:
        currents: The map, from `map_currents` or `open_map`.
        tracks: The tracks that it was made from, from `read_tracks`, or the list from
            `read_observations`. The sixth panel marks where each other instrument measured.

    Returns:
        A matplotlib figure, whose `savefig` writes it to a file.

    Raises:
        InputError: If the arguments are not a map and then tracks.

    Examples:
        >>> import pandas as pd
        >>> import torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> lon = [0.01 * hour for hour in range(12)]
        >>> tracks = lda.read_tracks(pd.DataFrame({"time": time, "lon": lon, "lat": 0.5}))
        >>> figure = lda.plot_currents(lda.map_currents(tracks), tracks)
        >>> figure.axes[1].get_title(loc="left")
        'Its uncertainty'
    """
    are_sources = all(isinstance(each, Tracks | Readings) for each in _listed(tracks))
    if not (isinstance(currents, xr.Dataset) and are_sources):
        raise InputError(
            "plot_currents takes a map and then its tracks, from map_currents and read_tracks."
        )
    shown = thinned(currents, MOST_TIMES)
    canvas = Canvas(shown)
    fixes = _fixes_during(currents, tracks)
    velocity = velocity_of(shown)
    explained = explained_variance(shown)
    opacity = opacity_for(explained)
    # This is the share of the variance that the drifters remove, or zero where the map is faded.
    knowledge = opacity * explained
    best = int(knowledge.sum((1, 2)).argmax())
    has_forecast = is_forecast(currents)[-1]
    moment = thinned(currents.isel(time=[-1]), 1) if has_forecast else shown.isel(time=[best])
    snapshot = moment.isel(time=0)
    time = pd.Timestamp(moment.time.values[0])
    tails_end = fixes.time.max() if has_forecast and len(fixes) else time
    current = velocity_of(moment)[0]
    current_opacity = opacity_for(explained_variance(moment))[0]

    width, height = canvas.size
    figure = Figure((2 * width + 3, 3 * height + 2))
    figure.set_layout_engine("compressed", wspace=0.06)
    panels = figure.subplots(3, 2, sharex=True, sharey=True).ravel()
    current_axes, uncertainty_axes, vorticity_axes, divergence_axes, mean_axes, track_axes = panels
    readings = [each for each in _listed(tracks) if isinstance(each, Readings)]
    figure.suptitle(_heading(currents, fixes, readings), parse_math=False)

    scale = speed_scale(np.abs(current), current_opacity)
    canvas.draw_current(current_axes, current, current_opacity, scale)
    canvas.draw_tails(current_axes, fixes, tails_end, "crimson")
    label_panel(current_axes, f"At {time_in_words(moment, 0)}", scale, "speed (m/s)")

    scale = ScalarMappable(Normalize(0, float(currents.prior_std)), "viridis")
    std = np.hypot(snapshot.u_std.values, snapshot.v_std.values) / np.sqrt(2)
    canvas.draw_field(uncertainty_axes, std, scale)
    canvas.draw_tails(uncertainty_axes, fixes, tails_end, "white")
    label_panel(uncertainty_axes, "Its uncertainty", scale, "standard deviation (m/s)")

    gradient_panels = {"vorticity": vorticity_axes, "divergence": divergence_axes}
    _draw_gradients(canvas, gradient_panels, snapshot, current_opacity)
    _draw_mean(canvas, mean_axes, velocity, knowledge, opacity)
    if len(fixes):
        canvas.draw_tracks(track_axes, fixes)
    if readings:
        _draw_readings(canvas, track_axes, readings)
    for axes in panels:
        canvas.finish(axes)
    return figure


def _heading(currents: xr.Dataset, fixes: pd.DataFrame, readings: list[Readings]) -> str:
    """Return the map's title, and under it a line that says what it comes from."""
    times = fixes.time if len(fixes) else currents.time.to_index()
    first_day = f"{times.min():%Y-%m-%d}"
    last_day = f"{times.max():%Y-%m-%d}"
    days = first_day if first_day == last_day else f"{first_day} to {last_day}"
    count = fixes.id.nunique()
    sources = [f"{count} tracks" if count > 1 else "one track"] * bool(count)
    sources += [each.instrument for each in readings]
    sources += ["a background"] * ("background_gain" in currents)
    faded = "it says" if count <= 1 == len(sources) else "they say"
    return (
        f"{currents.attrs['title']}\nfrom {', '.join(sources)}, {days}; faded where {faded} little"
    )


def _draw_readings(canvas: Canvas, axes: Axes, readings: list[Readings]) -> None:
    """Mark where each instrument measured, under any tracks."""
    for each in readings:
        places = each.table.drop_duplicates(["lon", "lat"])
        x, y = canvas.places(places.iloc[:: 1 + len(places) // MOST_MARKS]).T
        area = np.clip(MARK_AREA / len(x), 1, 30)
        axes.scatter(x, y, s=area, linewidths=0, alpha=0.6, label=each.instrument, zorder=1)
    legend = axes.legend(loc="upper right", fontsize="small")
    for handle in legend.legend_handles:
        handle.set(sizes=[20])  # type: ignore[union-attr]
    axes.set_title("Measurements", loc="left")


def _draw_gradients(
    canvas: Canvas, panels: dict[str, Axes], snapshot: xr.Dataset, opacity: np.ndarray
) -> None:
    """Draw the variables that name the `panels`, per day, all on one colour scale."""
    fields = [DAY * np.nan_to_num(snapshot[name].values) for name in panels]
    sizes = np.abs(fields)[:, clearly_shown(opacity)]
    top = max(float(np.quantile(sizes, GRADIENT_QUANTILE)), 1e-9)  # a scale cannot be empty
    for (name, axes), values in zip(panels.items(), fields, strict=True):
        scale = ScalarMappable(Normalize(-top, top), "RdBu_r")
        canvas.draw_field(axes, values, scale, opacity)
        label_panel(axes, f"Its {name}", scale, "per day")


def _draw_mean(
    canvas: Canvas, axes: Axes, velocity: np.ndarray, knowledge: np.ndarray, opacity: np.ndarray
) -> None:
    """Draw the mean of `velocity` over time, weighted by the square of the `knowledge` of it."""
    # The square lets a few well-observed times outweigh many poorly observed ones.
    weight = knowledge**2 + 1e-9  # a place that is never observed still needs a mean
    mean = (weight * velocity).sum(0) / weight.sum(0)
    times_needed = max(1, WELL_OBSERVED * len(opacity))
    mean_opacity = np.clip(opacity.sum(0) / times_needed, 0, 1) * opacity.max(0)
    scale = speed_scale(np.abs(mean), mean_opacity)
    canvas.draw_current(axes, mean, mean_opacity, scale)
    label_panel(axes, "Mean while observed", scale, "speed (m/s)")


def animate_currents(currents: xr.Dataset, tracks: Sources, path: Path) -> None:
    """Write the current and the drifters over time as a GIF."""
    shown = thinned(currents, MOST_FRAMES)
    canvas = Canvas(shown)
    fixes = _fixes_during(currents, tracks)
    velocity = velocity_of(shown)
    opacity = opacity_for(explained_variance(shown))
    scale = speed_scale(np.abs(velocity), opacity)

    width, height = canvas.size
    figure = Figure((1.3 * width + 1.8, 1.3 * height + 1.2), layout="compressed")
    figure.suptitle(currents.attrs["title"], parse_math=False, fontsize="medium", wrap=True)
    axes = figure.subplots()
    label_panel(axes, "", scale, "speed (m/s)")
    writer = PillowWriter(FRAMES_PER_SECOND)
    with replacing(path) as temporary, writer.saving(figure, temporary, dpi=80):
        for row, time in enumerate(pd.DatetimeIndex(shown.time.values)):
            axes.clear()
            canvas.draw_current(axes, velocity[row], opacity[row], scale)
            canvas.draw_tails(axes, fixes, time, "crimson")
            canvas.finish(axes)
            axes.set_title(time_in_words(shown, row), loc="left")
            writer.grab_frame()
            figure.set_layout_engine("none")  # so that the frames do not jitter


def is_forecast(currents: xr.Dataset) -> np.ndarray:
    """Return whether each of a map's times is after its last observation."""
    if "forecast" not in currents:
        return np.zeros(currents.sizes["time"], bool)
    # Masking a map with `where` gives its flags the axes of the mask.
    other_axes = [axis for axis in currents.forecast.dims if axis != "time"]
    return currents.forecast.max(other_axes).values == 1


def time_in_words(currents: xr.Dataset, row: int) -> str:
    """Return one of a map's times, and say so if it is a forecast."""
    words = f"{pd.Timestamp(currents.time.values[row]):%Y-%m-%d %H:%M} UTC"
    return f"{words}, a forecast" if is_forecast(currents)[row] else words


def _listed(sources: Sources) -> list:
    return list(sources) if isinstance(sources, list | tuple) else [sources]


def _fixes_during(currents: xr.Dataset, sources: Sources) -> pd.DataFrame:
    """Return the drifters' fixes from the map's first time to its last. There may be none."""
    first, last = currents.time.values[[0, -1]]
    tables = [each.fixes for each in _listed(sources) if isinstance(each, Tracks)]
    fixes = pd.concat(tables or [pd.DataFrame({"id": [], "time": currents.time.values[:0]})])
    return fixes[fixes.time.between(first, last)]
