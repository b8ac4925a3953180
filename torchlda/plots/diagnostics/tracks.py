"""The figure of the tracks' own statistics, beside those of simulated drifters."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from torchlda.core.errors import InputError
from torchlda.core.units import METRES_PER_KM
from torchlda.data.selection import Region, Time
from torchlda.plots.diagnostics.intervals import BAND_KEY, draw_band, draw_zero, label_series
from torchlda.plots.printing import Panels, figure_of, panels_on
from torchlda.plots.quantities import label_of
from torchlda.plots.selection import refuse_time

HEIGHT = 2.1  # inches, of a panel with its labels
ROOM_BELOW = 5  # A logarithmic axis ends this many times lower than its lowest curve.
NARROW_RANGE = 100  # A logarithmic axis that spans less than this factor also labels 2 and 5.


def plot_track_statistics(
    result: xr.Dataset, time: Time | None, region: Region | None, ax: Panels | None
) -> Figure:
    """Return a figure of the rotary spectra, the diffusivity and the dispersion of pairs."""
    refuse_time(time)
    if region is not None:
        raise InputError("These statistics have no map. Give the `region` to track_statistics.")
    painters = [partial(_draw_spectrum, result, sense) for sense in ("clockwise", "anticlockwise")]
    painters.append(partial(_draw_diffusivity, result.sel(axis="mean")))
    if "dispersion" in result:
        painters.append(partial(_draw_dispersion, result.sel(lag=result.lag > 0)))
    with panels_on(ax, len(painters), HEIGHT, heading=BAND_KEY) as panels:
        for axes, paint in zip(panels, painters, strict=False):
            paint(axes)
        panels[0].legend(loc="lower left", frameon=False)
    return figure_of(panels[0])


def _draw_curves(axes: Axes, x: np.ndarray, result: xr.Dataset, name: str, unit: float = 1) -> None:
    """Draw a statistic of all the tracks, of those that were simulated, and of the simulations."""
    draw_band(axes, x, result, name, unit, color="black", label="all real tracks")
    if f"{name}_simulated" in result:
        matched = result[f"{name}_matched"].values / unit
        axes.plot(x, matched, ":", color="C3", label="those that were simulated")
        draw_band(axes, x, result, f"{name}_simulated", unit, color="C3", label="their simulations")
    axes.margins(x=0)


def _make_logarithmic(axes: Axes, x: np.ndarray, curves: np.ndarray) -> None:
    """Give a panel logarithmic axes that hold its `curves`, even if an interval reaches zero."""
    positive = curves[curves > 0]
    if not positive.size:
        return
    axes.set(xscale="log", yscale="log")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], positive.min() / ROOM_BELOW))
    is_narrow = x.max() < NARROW_RANGE * x.min()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _both(result: xr.Dataset, name: str) -> np.ndarray:
    return np.stack([result[name].values, result.get(f"{name}_simulated", result[name]).values])


def _draw_spectrum(result: xr.Dataset, sense: str, axes: Axes) -> None:
    frequency = result.frequency.values
    _draw_curves(axes, frequency, result.sel(rotation=sense), "spectrum")
    _make_logarithmic(axes, frequency, _both(result, "spectrum"))
    # Inertial oscillations turn clockwise where f is positive.
    inertial = float(result.get("inertial_frequency", 0)) * (1 if sense == "clockwise" else -1)
    if frequency[0] <= inertial <= frequency[-1]:
        axes.axvline(inertial, color="C0", linewidth=0.6)
        top = inertial, 0.97
        axes.annotate(" inertial", top, xycoords=("data", "axes fraction"), va="top", color="C0")
    axes.set_xlabel(label_of("frequency", result.frequency.units))
    label_series(axes, f"{sense.capitalize()} spectrum", "density", result.spectrum.units)


def _draw_diffusivity(result: xr.Dataset, axes: Axes) -> None:
    _draw_curves(axes, result.lag.values, result, "diffusivity")
    draw_zero(axes)
    axes.set_xlabel("lag (h)")
    label_series(axes, "Diffusivity of single drifters", "diffusivity", result.diffusivity.units)


def _draw_dispersion(result: xr.Dataset, axes: Axes) -> None:
    _draw_curves(axes, result.lag.values, result, "dispersion", METRES_PER_KM**2)
    _make_logarithmic(axes, result.lag.values, _both(result, "dispersion") / METRES_PER_KM**2)
    axes.set_xlabel("lag (h)")
    title = f"Pairs that start within {result.attrs['separation_km']:.3g} km"
    label_series(axes, title, "mean squared separation", "km2")
