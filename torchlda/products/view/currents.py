"""The map's own fields as layers of a page."""

import numpy as np
import xarray as xr

from torchlda.core.errors import InputError
from torchlda.plots.canvas import WELL_KNOWN, explained_variance
from torchlda.products.view.axes import kind_of_axes
from torchlda.products.view.layers import PageLayer
from torchlda.products.view.packing import pack_floats
from torchlda.products.view.sheets import Sheet
from torchlda.products.view.window import Thinning
from torchlda.stored.conventions import VELOCITY
from torchlda.stored.lookup import GAP, dimensions, eastward
from torchlda.stored.maps import MAP

EXPLAINED = "explained"
PRIORITY = 6  # The map may take as much of a page as this many diagnostics.
STATISTICS = ["prior_std", "speed_share"]  # which say how well the current is known
SENSES = {"vorticity": "anticlockwise", "divergence": "where it spreads"}


class MapSheet(Sheet):
    """The sheet of the map itself, which also carries the particles and sets the page's times."""

    def read(self, thinning: Thinning) -> dict[str, np.ndarray]:
        fields = super().read(thinning)
        velocity = {name: (dimensions(self.gridded), fields[name]) for name in VELOCITY}
        statistics = {name: float(self.gridded[name]) for name in STATISTICS}
        explained = explained_variance(xr.Dataset(velocity | statistics))
        return fields | {EXPLAINED: np.where(np.isfinite(fields["u"]), explained, np.nan)}

    def describe(self, thinning: Thinning, fields: dict[str, np.ndarray]) -> dict[str, object]:
        currents = self.gridded
        times, rows, columns = thinning.indices
        grid = super().describe(thinning, fields)
        if kind_of_axes(currents) == "polar":
            kept = currents.isel(y=rows, x=columns)
            east = eastward(kept, kept.lon.values, kept.lat.values)
            grid["eastAngle"] = pack_floats(np.angle(east))

        # Times in one stretch have no silence between them, so a curve may join them.
        seconds = np.diff(currents.time.values) / np.timedelta64(1, "s")
        is_silence = seconds > GAP * currents.attrs["time_step_seconds"]
        grid["stretches"] = np.cumsum([0, *is_silence])[times].tolist()
        is_forecast = np.zeros(currents.sizes["time"], bool)
        if "forecast" in currents:
            is_forecast = currents.forecast.values == 1
        grid["forecast"] = is_forecast[times].tolist()
        knowledge = np.nansum((fields[EXPLAINED] - WELL_KNOWN).clip(min=0) ** 2, axis=1)
        grid["bestKnownTime"] = int(knowledge.argmax())
        return grid


def map_sheet(currents: xr.Dataset) -> MapSheet:
    """Return the speed, the uncertainty, and whichever gradients a map has."""
    mapped = currents.attrs.get("maps", "ocean current")
    components = {"u": "eastward", "v": "northward"}
    if kind_of_axes(currents) == "plain":
        components = {"u": "along x", "v": "along y"}
    of_error = f"Standard deviation of one component of the {mapped}"
    layers = [
        PageLayer("Speed", f"Speed of the {mapped}", components, EXPLAINED, "speed"),
        PageLayer("Uncertainty", of_error, components, EXPLAINED, "uncertainty"),
    ]
    for name, sense in SENSES.items():
        if name in currents:
            about = f"{name.capitalize()} of the {mapped}, positive {sense}"
            layers.append(PageLayer(name.capitalize(), about, {name: name}, EXPLAINED))
    return MapSheet("The map", currents, layers, PRIORITY)


def require_map(currents: xr.Dataset) -> None:
    """Refuse a dataset that is not a map, or a slice of one that has kept all three axes."""
    MAP.check(currents.attrs, all(name in currents for name in [*VELOCITY, *STATISTICS]))
    axes = dimensions(currents)
    if any(currents[name].dims != axes for name in VELOCITY):
        raise InputError(f"its current must be on ({', '.join(axes)}). Select with slices.")
    if any(currents[name].ndim for name in STATISTICS):
        raise InputError("it has been masked as a whole. Mask only its fields, such as u and v.")
    if not currents.sizes["time"] or min(currents.u.shape[1:]) < 2:
        raise InputError("it needs at least one time, and two points along each axis.")
    for axis in axes:
        if not (currents[axis].values[1:] > currents[axis].values[:-1]).all():
            raise InputError(f"its {axis} must ascend.")
