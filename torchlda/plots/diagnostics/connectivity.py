"""The figure of the chance that water from one region reaches another."""

import json
from functools import partial

import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch, Rectangle

from torchlda.data.selection import Region, Time
from torchlda.plots.canvas import HATCH, HATCH_COLOUR
from torchlda.plots.diagnostics.intervals import draw_band, is_prior, label_series, with_interval
from torchlda.plots.diagnostics.locator import NAME_STYLE, LocatorMap, with_axis
from torchlda.plots.fields import when
from torchlda.plots.land import polygons_path
from torchlda.plots.printing import Panels, colour_bar, set_title
from torchlda.plots.quantities import SPEED_COLOURS
from torchlda.plots.selection import nearest_time

PERCENT = 0.01
MOST_WRITTEN = 5  # A table with more rows or columns than this has colours but no numbers.
MOST_CURVES = 4
ROW_HEIGHT = 0.14  # inches for each row of a table without numbers
KEY = "Bands and ranges are 90 % intervals. What is hatched is mostly the prior."
EDGE_PIECES = 200  # An outline is cut into this many pieces, so that it bends with the projection.


def plot_connectivity(
    result: xr.Dataset, time: Time | None, region: Region | None, ax: Panels | None
) -> Figure:
    """Return a table of the chances, the likeliest journeys through time, and the regions."""
    locator = LocatorMap(result, region)
    for axis in "time", "source", "target":
        result = with_axis(result, axis)
    result = result.isel(time=0 if time is None else nearest_time(result, time))
    result = _with_retention(result.transpose("source", "target", ...))
    painters = [
        partial(_draw_table, result.isel(lag=-1)),
        partial(_draw_journeys, result),
        partial(_draw_regions, locator, result),
    ]
    height = max(2.0, 1 + ROW_HEIGHT * result.sizes["source"])
    return locator.figure(ax, painters, -1, f"Water that starts at {when(result)}\n{KEY}", height)


def _with_retention(result: xr.Dataset) -> xr.Dataset:
    """Return the result with the chance of staying where it had the sure one of arriving."""
    is_journey = result.source != result.target
    names = [str(name) for name in result if str(name).startswith("probability")]
    staying = {name: result[name.replace("probability", "occupancy")] for name in names}
    return result.assign({name: result[name].where(is_journey, staying[name]) for name in names})


def _draw_table(end: xr.Dataset, axes: Axes) -> None:
    chance, low, high = with_interval(end, "probability", PERCENT)
    style: dict = {"vmin": 0, "vmax": 100, "aspect": "auto", "interpolation": "nearest"}
    image = axes.imshow(chance, SPEED_COLOURS, **style)
    for row, column in np.argwhere(is_prior(end, "probability")):
        corner = column - 0.5, row - 0.5
        axes.add_patch(Rectangle(corner, 1, 1, fill=False, hatch=HATCH, color=HATCH_COLOUR, lw=0))
    if max(chance.shape) <= MOST_WRITTEN:
        for cell in np.ndindex(chance.shape):
            words = f"{chance[cell]:.0f}\n{low[cell]:.0f}–{high[cell]:.0f}"
            axes.text(cell[1], cell[0], words, ha="center", va="center", fontsize="x-small")
    slant: dict = {"rotation": 90} if chance.shape[1] > MOST_WRITTEN else {}
    axes.set_xticks(range(chance.shape[1]), end.target.values, parse_math=False, **slant)
    axes.set_yticks(range(chance.shape[0]), end.source.values, parse_math=False)
    axes.set(xlabel="to", ylabel="from")
    set_title(axes, f"Chance of arriving, or staying, in {float(end.lag):.3g} h")
    colour_bar(axes, image, "chance (%)")


def _draw_journeys(result: xr.Dataset, axes: Axes) -> None:
    """Draw the likeliest journeys. If no water arrives anywhere, draw how much of it stays."""
    chance = result.probability.transpose("source", "target", "lag").values
    gain = chance[..., -1] - chance[..., 0]
    has_journeys = (gain > 0).any()
    change = gain if has_journeys else -gain
    likeliest = np.argsort(-change, axis=None)[: np.clip((change > 0).sum(), 1, MOST_CURVES)]
    lines, labels = [], []
    for source, target in zip(*np.unravel_index(likeliest, gain.shape), strict=True):
        pair = result.isel(source=source, target=target)
        lines.append(draw_band(axes, result.lag.values, pair, "probability", PERCENT))
        labels.append(f"{pair.source.item()} to {pair.target.item()}".replace("$", r"\$"))
    axes.set(xlabel="time since the start (h)", ylim=(0, None))
    axes.margins(x=0)
    axes.legend(lines, labels, frameon=False)
    label_series(
        axes, "The likeliest journeys" if has_journeys else "The water that stays", "chance", "%"
    )


def _draw_regions(locator: LocatorMap, result: xr.Dataset, axes: Axes) -> None:
    """Draw the sources filled, and the targets in outline."""
    outlines = json.loads(result.attrs["regions"])
    styles: dict[str, dict] = {
        "source": {"color": "C0", "alpha": 0.3, "linewidth": 0, "zorder": 1},
        "target": {"fill": False, "color": "black", "linewidth": 0.7, "zorder": 2},
    }
    named = set()
    for role, style in styles.items():
        for name in result[role].values:
            area = shapely.from_wkt(outlines[role][name])
            bent = area.segmentize(area.length / EDGE_PIECES)
            axes.add_artist(PathPatch(polygons_path(bent, locator.to_axes), **style))
            named.add((name, *area.representative_point().coords[0]))
    for name, *place in sorted(named):
        (middle,) = locator.to_axes(np.array([place]))
        axes.annotate(name, middle, ha="center", va="center", **NAME_STYLE)
    locator.canvas.finish(axes)
    set_title(axes, "Sources in blue, and targets in outline")
