"""Curves and points with their 90 % intervals."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import binary_dilation

from torchlda.data.selection import Time
from torchlda.plots.canvas import HATCH, WELL_KNOWN
from torchlda.plots.printing import set_title
from torchlda.plots.quantities import label_of
from torchlda.plots.selection import nearest_time

BAND_OPACITY = 0.2
HATCH_OPACITY = 0.4
DODGE = 0.6  # The points of one site share this much of the gap between sites.
BAND_KEY = "Bands are 90 % intervals, hatched where they are mostly the prior."
BAR_KEY = "Bars are 90 % intervals. Open marks are mostly the prior."


def with_interval(result: xr.Dataset, name: str, unit: float = 1.0) -> np.ndarray:
    """Return a quantity and the two ends of its interval, as multiples of a `unit`, `[3, ...]`."""
    return np.stack([result[name + suffix].values for suffix in ("", "_low", "_high")]) / unit


def is_prior(result: xr.Dataset, name: str) -> np.ndarray:
    """Return where the data explain less than half of a quantity's prior variance."""
    return result[f"{name}_explained"].values < WELL_KNOWN


def draw_band(
    axes: Axes, x: np.ndarray, result: xr.Dataset, name: str, unit: float = 1.0, **style: object
) -> Line2D:
    """Draw a quantity along `x` as a line in its interval, which is hatched where it is prior."""
    middle, low, high = with_interval(result, name, unit)
    (line,) = axes.plot(x, middle, **style)  # type: ignore[arg-type]
    colour = line.get_color()
    axes.fill_between(x, low, high, color=colour, alpha=BAND_OPACITY, linewidth=0)
    # A single point has no width to hatch, so the hatching reaches to its neighbours.
    is_hatched = binary_dilation(is_prior(result, name))
    if is_hatched.any():
        hatching: dict = {"facecolor": "none", "edgecolor": colour, "hatch": HATCH, "linewidth": 0}
        axes.fill_between(x, low, high, is_hatched, alpha=HATCH_OPACITY, **hatching)
    return line


def draw_bars(
    axes: Axes,
    x: np.ndarray,
    result: xr.Dataset,
    name: str,
    colour: str,
    unit: float = 1.0,
    label: str = "",
) -> None:
    """Draw a quantity at each `x` as a mark on its interval. It is open where it is prior."""
    middle, low, high = with_interval(result, name, unit)
    # The mean of a skewed quantity may lie outside its interval, which `errorbar` cannot draw.
    axes.vlines(x, low, high, colour, linewidth=0.8, label=label)
    fills = ["white" if each else colour for each in is_prior(result, name)]
    axes.scatter(x, middle, s=9, facecolors=fills, edgecolors=colour, linewidths=0.7, zorder=3)


def draw_by_site(axes: Axes, result: xr.Dataset, name: str, kinds: str) -> None:
    """Draw a quantity at each site, in a colour for each value along the axis `kinds`."""
    count = result.sizes[kinds]
    for index, kind in enumerate(result[kinds].values):
        x = result.site.values + DODGE * ((index + 0.5) / count - 0.5)
        words = str(kind).replace("_", "-")
        draw_bars(axes, x, result.isel({kinds: index}), name, f"C{index}", label=words)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.set_xlabel("site")


def label_series(axes: Axes, title: str, words: str, units: str) -> None:
    """Give a panel of curves or points its title, and the label of its vertical axis."""
    set_title(axes, title)
    axes.set_ylabel(label_of(words, units))


def label_times(axes: Axes, result: xr.Dataset, time: Time | None) -> None:
    """Give a panel's horizontal axis the result's dates, and mark the one nearest to a `time`."""
    locator = AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    axes.set_xlabel(f"time (UTC), from {pd.Timestamp(result.time.values[0]):%Y-%m-%d}")
    axes.margins(x=0)
    if time is not None:
        axes.axvline(result.time.values[nearest_time(result, time)], color="black", linewidth=0.6)


def draw_zero(axes: Axes) -> None:
    """Draw the line at which a quantity changes its sign."""
    axes.axhline(0, color="0.5", linewidth=0.4, zorder=0)


def legend_beside_title(axes: Axes) -> None:
    """Put a panel's legend in a row above its right corner, where it hides nothing."""
    handles, labels = axes.get_legend_handles_labels()
    spacing: dict = {"borderaxespad": 0, "handlelength": 1, "columnspacing": 0.8}
    place: dict = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": len(handles)}
    axes.legend(handles, labels, frameon=False, handletextpad=0.3, **place, **spacing)


def period_in_words(result: xr.Dataset) -> str:
    """Return the period that a result sums up."""
    start, end = (pd.Timestamp(result.attrs[f"time_coverage_{end}"]) for end in ("start", "end"))
    return f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC"
