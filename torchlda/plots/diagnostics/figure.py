"""Choosing the figure of a diagnostic."""

from collections.abc import Callable

import xarray as xr
from matplotlib.figure import Figure

from torchlda.core.errors import InputError
from torchlda.data.selection import Region, Time
from torchlda.plots.diagnostics.gridded import plot_gridded
from torchlda.plots.printing import Panels

Plot = Callable[[xr.Dataset, Time | None, Region | None, Panels | None], Figure]
# A result of any other kind gets a map of each of its quantities.
PLOTS: dict[str, Plot] = {}


def plot_diagnostic(
    result: xr.Dataset,
    *,
    time: Time | None = None,
    region: Region | None = None,
    ax: Panels | None = None,
) -> Figure:
    """Draw the usual figure of a result of `CurrentDiagnostics`, with its errors.

    Curves have their 90 % intervals. Maps are hatched where the data explain less than half of the
    prior's variance.

    Args:
        result: What a method of `CurrentDiagnostics` returned, or its file as xarray opens it.
        time: A map shows the nearest of the result's times, and a series marks it. By default, a
            map shows the best known time.
        region: West, east, south and north, in degrees. On a plain x and y, they are in metres.
        ax: The Matplotlib axes to draw on. Several axes get the figure's first panels, in order.
            By default, a new figure is as wide as a journal's column or page.

    Returns:
        The Matplotlib figure. Its `savefig` writes PNG, PDF or SVG.

    Raises:
        InputError: If `result` is not a diagnostic, or does not reach the time or the region. Also
            if a time or a region is given for a result that has none.

    Examples:
        >>> import numpy as np, torchlda as lda
        >>> strain = ("lat", "lon"), np.full((2, 2), 3e-5), {"units": "s-1"}
        >>> grid = {"lon": [4.0, 5.0], "lat": [40.0, 41.0]}
        >>> result = xr.Dataset({"strain": strain}, grid, {"diagnostic": "kinematics"})
        >>> lda.plot_diagnostic(result).axes[1].get_ylabel()
        'strain (10⁻⁵ s⁻¹)'
    """
    if not isinstance(result, xr.Dataset) or "diagnostic" not in result.attrs:
        raise InputError(
            "plot_diagnostic takes a result of CurrentDiagnostics, which has the attribute "
            "'diagnostic'. To draw one variable of a map, use plot_map."
        )
    return PLOTS.get(result.attrs["diagnostic"], plot_gridded)(result, time, region, ax)
