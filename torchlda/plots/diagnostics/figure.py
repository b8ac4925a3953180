"""Choosing the figure of a diagnostic."""

from collections.abc import Callable
from dataclasses import dataclass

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
from torchlda.plots.selection import refuse_empty
from torchlda.stored.coasts import OUTLINE

Plot = Callable[[xr.Dataset, Time | None, Region | None, Panels | None], Figure]
SUFFIXES = "", "_std", "_low", "_high", "_explained"


@dataclass(frozen=True)
class UsualFigure:
    """The figure of one diagnostic, with what a result must still have if its user has cut it.

    Attributes:
        plot: The function that draws it.
        quantities: The variables that it needs, each with its errors.
        others: The other variables and coordinates that it needs.
        curves: The axes along which it draws curves, and so needs at least two.
    """

    plot: Plot
    quantities: tuple[str, ...]
    others: tuple[str, ...] = ()
    curves: tuple[str, ...] = ()

    def check(self, result: xr.Dataset) -> None:
        """Refuse a result that lacks any of these."""
        refuse_empty(result.drop_vars(OUTLINE, errors="ignore"), may_be_empty=["eddy"])
        names = [name + suffix for name in self.quantities for suffix in SUFFIXES]
        lacks = [f"its {name}" for name in [*names, *self.others] if name not in result.variables]
        lacks += [f"more than one {axis}" for axis in self.curves if result.sizes.get(axis, 0) < 2]
        if lacks:
            raise InputError(
                f"The figure of {result.attrs['diagnostic']} needs {lacks[0]}, which this result "
                "no longer has. Draw it uncut, with a `time` or a `region`."
            )


GRADIENTS = "vorticity", "divergence", "strain", "okubo_weiss"
ENERGIES = "mean_kinetic_energy", "eddy_kinetic_energy"
TRANSPORTS = "transport", "mean_transport", "mean_velocity"
ELLIPSE = "semi_major", "semi_minor", "inclination", "phase"
PLOTS = {
    "kinematics": UsualFigure(plot_kinematics, GRADIENTS),
    "eddies": UsualFigure(plot_eddies, ("radius", "vorticity"), ("time", "sense", "centre_std")),
    "transport": UsualFigure(plot_transport, TRANSPORTS, curves=("time", "distance")),
    "energy": UsualFigure(plot_energy, (*ENERGIES, *(f"area_{name}" for name in ENERGIES))),
    "components": UsualFigure(plot_components, ("u", "v", "speed"), ("part",), ("time",)),
    "tidal_ellipses": UsualFigure(plot_tidal_ellipses, ELLIPSE, ("constituent",)),
    "lyapunov": UsualFigure(plot_lyapunov, ("forward", "backward")),
    "connectivity": UsualFigure(
        plot_connectivity, ("probability",), ("source", "target"), ("lag",)
    ),
    "track_statistics": UsualFigure(
        plot_track_statistics, ("spectrum", "diffusivity"), curves=("rotation", "lag")
    ),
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
            if a time or a region is given for a result that has none, or if something that the
            figure needs was cut from the result.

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
    usual = PLOTS[result.attrs["diagnostic"]]
    usual.check(result)
    return usual.plot(result, time, region, ax)
