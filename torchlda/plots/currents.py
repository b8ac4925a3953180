"""The pictures of a current map."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.animation import PillowWriter
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from torchlda.core.errors import InputError
from torchlda.core.files import replacing
from torchlda.data.tracks import Tracks
from torchlda.plots.canvas import Canvas, known, label, opacity, speed_scale, thinned

MOST_TIMES, MOST_FRAMES, FRAMES_A_SECOND = 100, 120, 8
MOST_PATHS = 200
REGION_90 = 2 * np.sqrt(-2 * np.log(0.1))  # the width of a Gaussian's 90 % ellipse, in standard deviations


def plot_currents(currents: xr.Dataset, tracks: Tracks) -> Figure:
    """The current at the best observed time, its uncertainty, vorticity and divergence, its mean, and the tracks.

    Fields fade out where the drifters say little. The mean weights each time by what is known then.
    """
    if not (isinstance(currents, xr.Dataset) and isinstance(tracks, Tracks)):
        raise InputError("plot_currents takes a map and then its tracks, from map_currents and read_tracks.")
    canvas, share = Canvas(shown := thinned(currents, MOST_TIMES)), known(shown)
    solid, velocity = opacity(share), shown.u.values + 1j * shown.v.values
    best, weight = int((solid * share).sum((1, 2)).argmax()), (solid * share) ** 2 + 1e-9
    fixes, time = _during(currents, tracks), pd.Timestamp(shown.time.values[best])

    figure = Figure((2 * canvas.size[0] + 3, 3 * canvas.size[1] + 2))
    figure.set_layout_engine("compressed", wspace=0.06)
    now, spread, curl, outflow, average, paths = panels = figure.subplots(3, 2, sharex=True, sharey=True).ravel()
    days = " to ".join(dict.fromkeys(f"{day:%Y-%m-%d}" for day in (fixes.time.min(), fixes.time.max())))
    many = (count := fixes.id.nunique()) > 1
    source = f"{count} tracks, {days}; faded where they say" if many else f"one track, {days}; faded where it says"
    heading = f"{currents.attrs['title']}\nfrom {source} little"
    figure.suptitle(heading, parse_math=False)
    canvas.current(now, velocity[best], solid[best], scale := speed_scale(np.abs(velocity[best]), solid[best]))
    canvas.tails(now, fixes, time, "crimson")
    label(now, f"At {time:%Y-%m-%d %H:%M} UTC", scale, "speed (m/s)")

    scale = ScalarMappable(Normalize(0, float(currents.prior_std)), "viridis")
    canvas.image(spread, np.hypot(shown.u_std[best].values, shown.v_std[best].values) / np.sqrt(2), scale)
    canvas.tails(spread, fixes, time, "white")
    label(spread, "Its uncertainty", scale, "standard deviation (m/s)")

    slopes = [86400 * shown[name][best].values for name in ("vorticity", "divergence")]
    top = max(float(np.quantile(np.abs(slopes)[:, solid[best] >= 0.5 * solid[best].max()], 0.995)), 1e-9)
    for axes, values, name in zip((curl, outflow), slopes, ("vorticity", "divergence"), strict=True):
        canvas.image(axes, values, scale := ScalarMappable(Normalize(-top, top), "RdBu_r"), solid[best])
        label(axes, f"Its {name}", scale, "per day")

    mean = (weight * velocity).sum(0) / weight.sum(0)
    observed = np.clip(solid.sum(0) / max(1, 0.05 * len(solid)), 0, 1) * solid.max(0)
    canvas.current(average, mean, observed, scale := speed_scale(np.abs(mean), observed))
    label(average, "Mean while observed", scale, "speed (m/s)")
    canvas.tracks(paths, fixes)
    for axes in panels:
        canvas.frame(axes)
    return figure


def animate_currents(currents: xr.Dataset, tracks: Tracks, path: Path) -> None:
    """Write the current and the drifters over time as a GIF."""
    canvas, solid = Canvas(shown := thinned(currents, MOST_FRAMES)), opacity(known(shown))
    velocity, fixes = shown.u.values + 1j * shown.v.values, _during(currents, tracks)
    figure = Figure((1.3 * canvas.size[0] + 1.8, 1.3 * canvas.size[1] + 1.2), layout="compressed")
    figure.suptitle(currents.attrs["title"], parse_math=False, fontsize="medium", wrap=True)
    label(axes := figure.subplots(), "", scale := speed_scale(np.abs(velocity), solid), "speed (m/s)")
    with replacing(path) as temporary, (writer := PillowWriter(FRAMES_A_SECOND)).saving(figure, temporary, dpi=80):
        for row, time in enumerate(pd.DatetimeIndex(shown.time.values)):
            axes.clear()
            canvas.current(axes, velocity[row], solid[row], scale)
            canvas.tails(axes, fixes, time, "crimson")
            canvas.frame(axes)
            axes.set_title(f"{time:%Y-%m-%d %H:%M} UTC", loc="left")
            writer.grab_frame()
            figure.set_layout_engine("none")  # so that the frames do not jitter


def plot_drift(currents: xr.Dataset, paths: xr.Dataset) -> Figure:
    """The paths from one place, where they end, and the ellipse that would hold 90 % if the ends were Gaussian."""
    paths = paths.isel(time=np.argsort(np.abs(paths.hours.values)))
    start, end = pd.DatetimeIndex(paths.time.values[[0, -1]])
    canvas = Canvas(shown := thinned(currents, currents.sizes["time"]))
    if "lon" in paths:
        lines = canvas.places(pd.DataFrame({axis: paths[axis].values.ravel() for axis in ("lon", "lat")}))
    else:
        lines = np.stack([paths.x, paths.y], -1) / canvas.unit
    lines, near = lines.reshape(-1, len(paths.time), 2), shown.sel(time=start, method="nearest")

    axes = (figure := Figure((8, 6.5), layout="compressed")).subplots()
    speed, solid = np.hypot(near.u.values, near.v.values), opacity(known(near))
    canvas.image(axes, speed, scale := speed_scale(speed, solid), solid)
    axes.add_collection(LineCollection(list(lines[:MOST_PATHS]), colors="black", linewidths=0.4, alpha=0.3))
    x, y = lines[:, -1].T
    axes.scatter(x, y, s=7, color="crimson", linewidths=0, zorder=3, label=f"{end:%Y-%m-%d %H:%M} UTC")
    axes.plot(*lines[0, 0], "*", color="gold", mec="black", ms=14, zorder=4, label=f"{start:%Y-%m-%d %H:%M} UTC")
    if len(lines) > 2:
        variances, ways = np.linalg.eigh(np.cov(lines[:, -1].T))
        sizes, angle = REGION_90 * np.sqrt(variances.clip(0)), np.degrees(np.arctan2(*ways[::-1, 0]))
        axes.add_patch(Ellipse(lines[:, -1].mean(0), *sizes, angle=angle, fill=False, color="crimson", label="90 %"))
    canvas.frame(axes)
    low, high = lines.min((0, 1)), lines.max((0, 1))
    reach = 0.7 * max(((high - low) * [1, canvas.aspect]).max(), 1e-6) / np.array([1, canvas.aspect])
    axes.set(
        **dict(zip(("xlim", "ylim"), np.stack([low + high - 2 * reach, low + high + 2 * reach], 1) / 2, strict=True))
    )
    axes.legend(loc="best")
    title = "Where it goes" if end > start else "Where it came from"
    label(axes, title, scale, f"speed at {pd.Timestamp(near.time.values):%Y-%m-%d %H:%M} (m/s)")
    return figure


def _during(currents: xr.Dataset, tracks: Tracks) -> pd.DataFrame:
    return tracks.fixes[tracks.fixes.time.between(*currents.time.values[[0, -1]])]
