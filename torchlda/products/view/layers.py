"""The layers of a page: what each shows, in which units, and in which colours."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_hex

from torchlda.plots import quantities
from torchlda.plots.canvas import WELL_KNOWN

COLOURS = 33  # of a scale, between which the page interpolates
UNCERTAINTY_COLOURS = "BuPu"
TRIMMED = 0.06  # This share is cut off each end of a colour map, as black would hide the particles.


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
    explained: str
    shows: Literal["value", "speed", "uncertainty"] = "value"


def scale_of(layer: PageLayer, fields: dict[str, np.ndarray]) -> ScalarMappable:
    """Return a layer's colours, as the printed figures choose them, from the well-known water."""
    first, *_ = names = list(layer.quantities)
    if layer.shows == "uncertainty":
        stds = np.hypot(*(fields[f"{name}_std"] for name in names)) / math.sqrt(2)
        top = quantities.top_of(stds[np.isfinite(stds)])
        return ScalarMappable(Normalize(0, top), colormaps[UNCERTAINTY_COLOURS])
    is_speed = layer.shows == "speed"
    values = np.hypot(*(fields[name] for name in names)) if is_speed else fields[first]
    is_known = fields[layer.explained] >= WELL_KNOWN
    known = values[is_known] if is_known.any() else values
    return quantities.colour_scale("speed" if is_speed else first, known)


def scale_content(scale: ScalarMappable, exponent: int) -> dict[str, object]:
    """Return the colours of a scale, and its two ends in units of `10 ** exponent`."""
    colours = scale.get_cmap()(np.linspace(TRIMMED, 1 - TRIMMED, COLOURS))
    low, high = (end / 10.0**exponent for end in scale.get_clim())
    return {"colours": [to_hex(colour) for colour in colours], "low": low, "high": high}


def exponent_of(layer: PageLayer, scale: ScalarMappable) -> int:
    """Return the power of ten that goes into a layer's units. A velocity is always in m/s."""
    exponent = math.floor(math.log10(scale.get_clim()[1]))
    return 0 if layer.shows != "value" or exponent in quantities.PLAIN_EXPONENTS else exponent


def units_text(units: str, exponent: int = 0) -> str:
    """Return how a page writes CF units, after a power of ten.

    >>> units_text("m s-1"), units_text("s-1", -5), units_text("1")
    ('m/s', '×10⁻⁵ s⁻¹', '')
    """
    power = f"×10{str(exponent).translate(quantities.SUPERSCRIPTS)}" if exponent else ""
    return f"{power} {'m/s' if units == 'm s-1' else quantities.units_in_print(units)}".strip()
