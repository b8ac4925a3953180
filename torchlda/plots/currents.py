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
from torchlda.data.readings import Readings
from torchlda.data.selection import Region, Time
from torchlda.data.tracks import Tracks
from torchlda.plots.canvas import (
    WELL_KNOWN,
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
from torchlda.plots.fields import best_time, canvas_for, draw_variable, when
from torchlda.plots.printing import TALL, Panels, figure_of, panels_on, set_title
from torchlda.plots.quantities import SHARE_COLOURS, SPEED_LABEL, colour_scale, label_of
from torchlda.plots.selection import in_region, require_map
from torchlda.stored.conventions import VELOCITY
from torchlda.stored.sources import stored_sources

MOST_TIMES = 100  # a still picture is made from at most this many of the map's times
MOST_FRAMES = 120
FRAMES_PER_SECOND = 8
# The mean current is shown in full where it is observed for this share of the times.
WELL_OBSERVED = 0.05
Sources = Tracks | Readings | Sequence[Tracks | Readings]
MOST_MARKS = 20_000  # of one instrument's places
MARK_AREA = 1000  # square points, which the marks of one instrument share
PANELS = 6
NARROW_PANEL = 1.5  # the width in inches of each of three maps in a row
TITLE_HEIGHT = 0.6  # inches
SHARED_LABELS = 0.18  # the inches of height that a panel saves by sharing its labels


def plot_currents(
    currents: xr.Dataset,
    tracks: Sources | None = None,
    *,
    time: Time | None = None,
    region: Region | None = None,
    ax: Panels | None = None,
) -> Figure:
    """Return a figure that sums up a current map in six panels.

    Four panels show one time: the current, its uncertainty, its vorticity and its divergence. The
    fifth shows the mean current, in which each time is weighted by how well it is known, and the
    sixth shows the tracks. Water that is poorly known is hatched and faded, as in `plot_map`.

    Args:
        currents: The map, from `map_currents` or `open_map`.
        tracks: Tracks from `read_tracks`, or the list from `read_observations`. The sixth panel
            marks where each other instrument measured. By default, they are those that the map
            carries. If there are none, that panel shows how often each place is well known.
        time: The nearest of the map's times is shown. By default, it is the best known one, or the
            end of a forecast.
        region: West, east, south and north, in degrees. On a plain x and y, they are in metres.
        ax: The Matplotlib axes to draw on. Several axes get the first panels, in order. By
            default, a new figure is as wide as a journal's page.

    Returns:
        The Matplotlib figure. Its `savefig` writes PNG, PDF or SVG.

    Raises:
        InputError: If the arguments are not a map and then tracks, or if the map does not reach the
            time or the region.

    Examples:
        >>> import pandas as pd
        >>> import torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> lon = [0.01 * hour for hour in range(12)]
        >>> tracks = lda.read_tracks(pd.DataFrame({"time": time, "lon": lon, "lat": 0.5}))
        >>> figure = lda.plot_currents(lda.map_currents(tracks))
        >>> figure.axes[1].get_title(loc="left")
        'Its uncertainty'
    """
    sources = [] if tracks is None else _listed(tracks)
    are_sources = all(isinstance(each, Tracks | Readings) for each in sources)
    if not (isinstance(currents, xr.Dataset) and are_sources):
        raise InputError(
            "plot_currents takes a map and then its tracks, from map_currents and read_tracks."
        )
    require_map(currents, "plot_currents")
    if tracks is None:
        sources = _carried_sources(currents)
    fixes = _fixes_during(currents, sources)
    readings = [each for each in sources if isinstance(each, Readings)]

    part, _ = in_region(currents, region)
    shown = thinned(part[[*VELOCITY, "prior_std", "speed_share"]], MOST_TIMES).load()
    if time is None:
        time = part.time.values[-1] if is_forecast(part)[-1] else best_time(shown, "speed")
    canvas = canvas_for(currents, "speed", time, region)
    snapshot = canvas.currents
    tails_end = pd.Timestamp(snapshot.time.values)
    if snapshot.get("forecast", np.zeros(())).max() == 1 and len(fixes):
        tails_end = fixes.time.max()

    def draw_now(axes: Axes) -> None:
        draw_variable(canvas, axes, "speed", f"At {when(snapshot)}")
        canvas.draw_tails(axes, fixes, tails_end, "crimson")

    def draw_uncertainty(axes: Axes) -> None:
        _draw_uncertainty(canvas, axes)
        canvas.draw_tails(axes, fixes, tails_end, "white")

    gradients = _gradient_scale(canvas.currents)
    painters = [
        draw_now,
        draw_uncertainty,
        lambda axes: draw_variable(canvas, axes, "vorticity", "Its vorticity", gradients),
        lambda axes: draw_variable(canvas, axes, "divergence", "Its divergence", gradients),
        lambda axes: _draw_mean(canvas, axes, shown),
        lambda axes: _draw_sources(canvas, axes, shown, fixes, readings),
    ]
    heading = _heading(currents, fixes, readings)
    height, columns = canvas.printed_height - SHARED_LABELS, 2
    if canvas.width_over_height < TALL:  # three rows of these would not fit on a page
        height, columns = min(height, NARROW_PANEL / canvas.width_over_height + TITLE_HEIGHT), 3
    with panels_on(ax, PANELS, height, columns, heading) as panels:
        for axes, paint in zip(panels, painters, strict=False):
            paint(axes)
            if ax is None:
                axes.label_outer()
    return figure_of(panels[0])


def _carried_sources(currents: xr.Dataset) -> list[Tracks | Readings]:
    """Return the tracks and readings in a map. A choice of its variables may have lost them."""
    try:
        return list(stored_sources(currents))
    except KeyError:
        return []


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
    origin = f"from {', '.join(sources)}, " if sources else ""
    return f"{currents.attrs.get('title', '')}\n{origin}{days}; hatched where it is poorly known"


def _draw_uncertainty(canvas: Canvas, axes: Axes) -> None:
    snapshot = canvas.currents
    scale = ScalarMappable(Normalize(0, float(snapshot.prior_std.max())), "viridis")
    std = np.hypot(snapshot.u_std.values, snapshot.v_std.values) / np.sqrt(2)
    canvas.draw_field(axes, std, scale)
    canvas.finish(axes)
    label_panel(axes, "Its uncertainty", scale, label_of("std", "m s-1"))


def _draw_sources(
    canvas: Canvas, axes: Axes, shown: xr.Dataset, fixes: pd.DataFrame, readings: list[Readings]
) -> None:
    """Draw where the observations are, or without any, how often each place is well known."""
    if len(fixes):
        canvas.draw_tracks(axes, fixes)
    if readings:
        _draw_readings(canvas, axes, readings)
    if not len(fixes) and not readings:
        percent = 100 * (explained_variance(shown) >= WELL_KNOWN).mean(0)
        scale = ScalarMappable(Normalize(0, 100), SHARE_COLOURS)
        canvas.draw_field(axes, percent, scale)
        label_panel(axes, "How often it is well known", scale, "% of the times")
    canvas.finish(axes)


def _draw_readings(canvas: Canvas, axes: Axes, readings: list[Readings]) -> None:
    """Mark where each instrument measured, under any tracks."""
    for each in readings:
        places = each.table.drop_duplicates(["lon", "lat"])
        x, y = canvas.places(places.iloc[:: 1 + len(places) // MOST_MARKS]).T
        area = np.clip(MARK_AREA / len(x), 0.4, 15)
        marks = axes.scatter(x, y, s=area, linewidths=0, alpha=0.6, label=each.instrument, zorder=1)
        marks.set_rasterized(True)
    legend = axes.legend(loc="upper right", fontsize="small")
    for handle in legend.legend_handles:
        handle.set(sizes=[20])  # type: ignore[union-attr]
    set_title(axes, "Measurements")


def _gradient_scale(snapshot: xr.Dataset) -> ScalarMappable:
    """Return one colour scale for the vorticity and the divergence, so that they compare."""
    is_clear = clearly_shown(opacity_for(explained_variance(snapshot)))
    gradients = np.stack([snapshot.vorticity.values, snapshot.divergence.values])
    return colour_scale("vorticity", np.abs(gradients).max(0)[is_clear])


def _draw_mean(canvas: Canvas, axes: Axes, shown: xr.Dataset) -> None:
    """Draw the mean of the current over time, weighted by how well it is known at each."""
    explained = explained_variance(shown)
    opacity = opacity_for(explained)
    # The square lets a few well-observed times outweigh many poorly observed ones.
    weight = (opacity * explained) ** 2 + 1e-9  # a place that is never observed still needs a mean
    mean = (weight * velocity_of(shown)).sum(0) / weight.sum(0)
    explained_at_best = np.quantile(explained, 1 - WELL_OBSERVED, axis=0)
    mean_opacity = opacity_for(explained_at_best)
    scale = speed_scale(np.abs(mean), mean_opacity)
    canvas.draw_current(axes, mean, explained_at_best, scale)
    canvas.finish(axes)
    label_panel(axes, "Mean while observed", scale, SPEED_LABEL)


def animate_currents(currents: xr.Dataset, tracks: Sources, path: Path) -> None:
    """Write the current and the drifters over time as a GIF."""
    shown = thinned(currents, MOST_FRAMES)
    canvas = Canvas(shown)
    fixes = _fixes_during(currents, tracks)
    velocity = velocity_of(shown)
    explained = explained_variance(shown)
    opacity = opacity_for(explained)
    scale = speed_scale(np.abs(velocity), opacity)

    width, height = canvas.size
    figure = Figure((1.3 * width + 1.8, 1.3 * height + 1.2), layout="compressed")
    figure.suptitle(currents.attrs["title"], parse_math=False, fontsize="medium", wrap=True)
    axes = figure.subplots()
    label_panel(axes, "", scale, SPEED_LABEL)
    writer = PillowWriter(FRAMES_PER_SECOND)
    with replacing(path) as temporary, writer.saving(figure, temporary, dpi=80):
        for row, time in enumerate(pd.DatetimeIndex(shown.time.values)):
            axes.clear()
            canvas.draw_current(axes, velocity[row], explained[row], scale)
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
    return when(currents.isel(time=row))


def _listed(sources: Sources) -> list:
    return list(sources) if isinstance(sources, list | tuple) else [sources]


def _fixes_during(currents: xr.Dataset, sources: Sources) -> pd.DataFrame:
    """Return the drifters' fixes from the map's first time to its last. There may be none."""
    first, last = currents.time.values[[0, -1]]
    tables = [each.fixes for each in _listed(sources) if isinstance(each, Tracks)]
    fixes = pd.concat(tables or [pd.DataFrame({"id": [], "time": currents.time.values[:0]})])
    return fixes[fixes.time.between(first, last)]
