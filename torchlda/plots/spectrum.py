"""The picture of a map's energy spectrum."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchlda.core.errors import InputError
from torchlda.core.units import METRES_PER_KM
from torchlda.geo.earth import EARTH
from torchlda.plots.canvas import WELL_KNOWN
from torchlda.plots.printing import figure_of, panels_on, set_title
from torchlda.plots.quantities import label_of

HEIGHT = 2.8  # inches
DECADES = 6  # The axis reaches at most this far below the spectrum's peak.


def plot_spectrum(currents: xr.Dataset, ax: Axes | None) -> Figure:
    """Return a figure of the energy at each wavelength, which marks those that the data decide."""
    if "spectrum" not in currents:
        raise InputError("This dataset has no spectrum. Only a map with eddies in it has one.")
    # Earlier releases stored wavelengths that are longer than their map.
    bands = currents.isel(wavenumber=2 * np.pi / currents.wavenumber <= _longer_side(currents))
    if not bands.sizes["wavenumber"]:
        raise InputError("Every wavelength of this spectrum is longer than the map is wide.")
    wavelength = 2 * np.pi / bands.wavenumber.values / METRES_PER_KM
    total = bands.spectrum.values
    of_mean = bands.spectrum_of_mean.values
    # They did not store this share either. It is what the mean has of the energy, on average.
    explained = bands.get("spectrum_explained", bands.spectrum_of_mean / bands.spectrum).values
    is_known = explained >= WELL_KNOWN

    with panels_on(ax, 1, HEIGHT) as (axes,):
        axes.loglog(wavelength, total, color="C0")
        kinds = [(is_known, "C0", "mostly from the data"), (~is_known, "white", "mostly the prior")]
        for chosen, fill, label in kinds:
            if chosen.any():
                style: dict = {"color": "C0", "markerfacecolor": fill, "markersize": 4}
                axes.plot(wavelength[chosen], total[chosen], "o", label=label, **style)
        axes.plot(wavelength, of_mean, "--", color="0.3", label="the mean alone")
        finest = float(currents.get("resolution", 0)) / METRES_PER_KM
        if finest > wavelength.min():
            axes.axvspan(wavelength.min(), finest, color="0.92", label="finer than the grid")
        axes.set_ylim(
            bottom=max(axes.get_ylim()[0], total.max() / 10**DECADES), top=2 * total.max()
        )
        axes.xaxis.set_inverted(True)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel="wavelength (km)", ylabel=label_of("energy per wavenumber", "m3 s-2"))
        axes.legend(loc="lower left", frameon=False)
        set_title(axes, "Kinetic energy among the observations")
    return figure_of(axes)


def _longer_side(currents: xr.Dataset) -> float:
    """Return the length of a map's longer side, in metres."""
    if "lon" not in currents.dims:
        return max(np.ptp(currents.x.values), np.ptp(currents.y.values))
    lon, lat = np.radians(currents.lon.values), np.radians(currents.lat.values)
    return EARTH.a * max(np.ptp(lon) * np.cos(lat.mean()), np.ptp(lat))
