"""Choosing the figure of a diagnostic."""

from collections.abc import Callable

import xarray as xr
from matplotlib.figure import Figure

from torchlda.core.errors import InputError
from torchlda.data.selection import Region, Time
from torchlda.plots.diagnostics.components import plot_components
from torchlda.plots.diagnostics.connectivity import plot_connectivity
from torchlda.plots.diagnostics.eddies import plot_eddies
from torchlda.plots.diagnostics.gridded import plot_energy, plot_kinematics, plot_lyapunov
from torchlda.plots.diagnostics.tides import plot_tidal_ellipses
from torchlda.plots.diagnostics.tracks import plot_track_statistics
from torchlda.plots.diagnostics.transport import plot_transport
from torchlda.plots.printing import Panels

Plot = Callable[[xr.Dataset, Time | None, Region | None, Panels | None], Figure]
PLOTS: dict[str, Plot] = {
    "kinematics": plot_kinematics,
    "eddies": plot_eddies,
    "transport": plot_transport,
    "energy": plot_energy,
    "components": plot_components,
    "tidal_ellipses": plot_tidal_ellipses,
    "lyapunov": plot_lyapunov,
    "connectivity": plot_connectivity,
    "track_statistics": plot_track_statistics,
}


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
            By default, a new figure is as wide as a journal's page.

    Returns:
        The Matplotlib figure. Its `savefig` writes PNG, PDF or SVG.

    Raises:
        InputError: If `result` is not a diagnostic, or does not reach the time or the region. Also
            if a time or a region is given for a result that has none.

    Examples:
        >>> import numpy as np, pandas as pd, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> diagnostics = lda.CurrentDiagnostics(lda.assimilate(lda.read_tracks(eastward)))
        >>> transport = diagnostics.transport([(0.05, 0.499), (0.05, 0.501)])
        >>> lda.plot_diagnostic(transport).axes[1].get_ylabel()
        'transport (m² s⁻¹)'
    """
    if not isinstance(result, xr.Dataset) or result.attrs.get("diagnostic") not in PLOTS:
        raise InputError(
            "plot_diagnostic takes a result of CurrentDiagnostics, whose attribute 'diagnostic' is "
            f"one of {', '.join(PLOTS)}. To draw one variable of a map, use plot_map."
        )
    return PLOTS[result.attrs["diagnostic"]](result, time, region, ax)
