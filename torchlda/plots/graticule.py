"""The longitudes and latitudes of a panel: on its axes, or as lines across a polar map."""

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

TICK_GAPS = 0.062, 0.031  # inches between labels for each point of the font, across and up
MOST_TICKS = 7
LINES = 4  # about this many parallels, and as many meridians
SEAM = 165  # degrees from the middle meridian, beyond which no meridian is drawn
LINE_STYLE: dict = {"colors": "0.45", "linewidths": 0.3, "linestyles": "solid", "zorder": 1}


def longitude_in_words(lon: float, _: object = None) -> str:
    """Return a longitude as on a chart.

    >>> [longitude_in_words(lon) for lon in (179.5, 180, 180.5, -68, 360)]
    ['179.5°E', '180°', '179.5°W', '68°W', '0°']
    """
    lon = round((lon + 180) % 360 - 180, 6)
    side = "" if lon % 180 == 0 else "E" if lon > 0 else "W"
    return f"{abs(lon):.9g}°{side}"


def latitude_in_words(lat: float, _: object = None) -> str:
    """Return a latitude as on a chart."""
    lat = round(lat, 6)
    side = "" if lat == 0 else "N" if lat > 0 else "S"
    return f"{abs(lat):.9g}°{side}"


def label_axes(axes: Axes, is_planar: bool, width: float, height: float) -> None:
    """Give a map of this size in inches its ticks, in kilometres or in degrees."""
    for axis, inches, gap in zip((axes.xaxis, axes.yaxis), (width, height), TICK_GAPS, strict=True):
        intervals = int(np.clip(inches / (gap * rcParams["font.size"]), 1, MOST_TICKS))
        fewest = min(intervals, 2)  # It takes two ticks to show the scale.
        axis.set_major_locator(MaxNLocator(intervals, steps=[1, 2, 4, 5, 10], min_n_ticks=fewest))
    if is_planar:
        axes.set(xlabel="x (km)", ylabel="y (km)")
        axes.ticklabel_format(useOffset=False, style="plain")
        return
    axes.xaxis.set_major_formatter(longitude_in_words)
    axes.yaxis.set_major_formatter(latitude_in_words)


def draw_graticule(
    axes: Axes, x: np.ndarray, y: np.ndarray, lon: np.ndarray, lat: np.ndarray
) -> None:
    """Draw some parallels and meridians, given the `lon` and `lat` of a grid, `[ny, nx]`."""
    # Longitudes are counted from the middle meridian, so that they jump only on the far side.
    middle = lon[len(y) // 2, len(x) // 2]
    from_middle = (lon - middle + 180) % 360 - 180
    lon = np.ma.masked_where(np.abs(from_middle) > SEAM, middle + from_middle)
    lines = (
        (lat, latitude_in_words, [1, 2, 5, 10]),
        (lon, longitude_in_words, [1, 1.5, 3, 6, 9, 10]),
    )
    for degrees, in_words, steps in lines:
        levels = MaxNLocator(LINES, steps=steps).tick_values(degrees.min(), degrees.max())
        contours = axes.contour(x, y, degrees, levels, **LINE_STYLE)
        axes.clabel(contours, fmt=in_words, fontsize="x-small", zorder=1)
