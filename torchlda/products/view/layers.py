"""The layers of a page: what each shows, in which units, and in which colours."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from torchlda.core.units import DAY

# For the units of a file, those that the page shows and the factor from the first to the second.
SHOWN_UNITS = {
    "m s-1": ("m/s", 1),
    "m2 s-2": ("m²/s²", 1),
    "m2 s-1": ("m²/s", 1),
    "m3 s-1": ("m³/s", 1),
    "s-1": ("per day", DAY),
    "s-2": ("per day²", DAY**2),
    "degree": ("degrees", 1),
    "1": ("", 1),
}
# Each palette is part of a colour map of Matplotlib. Its darkest end would hide the particles.
PALETTES = {
    "speed": ("YlGnBu", 0.02, 0.72),
    "uncertainty": ("BuPu", 0.02, 0.8),
    "signed": ("RdBu_r", 0.06, 0.94),
    "positive": ("YlOrBr", 0.02, 0.85),
    "cyclic": ("twilight", 0.0, 1.0),
}
COLOURS = 33  # of a palette, between which the page interpolates
TOP_QUANTILE = 0.995  # Colours end at this quantile, so that a few points do not set them.
# Water is poorly known where the data remove less than this share of the prior's variance.
POORLY_KNOWN = 0.5


@dataclass(frozen=True)
class PageLayer:
    """One choice in the page's list of layers.

    Attributes:
        label: Its name in that list.
        about: What it is, for its legend.
        quantities: The variables that a click shows, each with its label. A variable `X` may come
            with `X_std`, and with the ends `X_low` and `X_high` of its 90 % interval.
        explained: The variable that has the share of the prior's variance which the data remove.
        shows: What the colours show: the `"value"` of the one quantity, or the `"speed"` or the
            `"uncertainty"` of a velocity's two components.
    """

    label: str
    about: str
    quantities: dict[str, str]
    explained: str | None
    shows: Literal["value", "speed", "uncertainty"] = "value"


def shown_units(units: str) -> tuple[str, float]:
    """Return how the page writes a variable's `units`, and the factor on its values."""
    return SHOWN_UNITS.get(units, (units, 1))


def colour_scale(layer: PageLayer, fields: dict[str, np.ndarray], units: str) -> dict[str, object]:
    """Return a layer's colours, and the values at their two ends. Well-known water sets those."""
    names = list(layer.quantities)
    if layer.shows == "uncertainty":
        values = np.hypot(*(fields[f"{name}_std"] for name in names)) / np.sqrt(2)
    elif layer.shows == "speed":
        values = np.hypot(*(fields[name] for name in names))
    else:
        values = fields[names[0]]
    counts = np.isfinite(values)
    if layer.explained is not None and layer.shows != "uncertainty":
        is_known = counts & (fields[layer.explained] >= POORLY_KNOWN)
        counts = is_known if is_known.any() else counts
    values = values[counts] if counts.any() else np.zeros(1)
    top = float(np.quantile(np.abs(values), TOP_QUANTILE) or np.abs(values).max() or 1)

    if units == "degrees":
        turn = 180 if np.ptp(values) <= 180 else 360  # An axis comes round again after half a turn.
        low = -turn / 2 if values.min() < 0 else 0
        return _scale("cyclic", low, low + turn)
    if layer.shows != "value":
        return _scale(layer.shows, 0, top)
    return _scale("signed", -top, top) if values.min() < 0 else _scale("positive", 0, top)


def _scale(palette: str, low: float, high: float) -> dict[str, object]:
    name, first, last = PALETTES[palette]
    colours = colormaps[name](np.linspace(first, last, COLOURS))
    return {"colours": [to_hex(colour) for colour in colours], "low": low, "high": high}
