"""The colours and the label that suit a quantity."""

import math
import re

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import FuncFormatter, MultipleLocator

from torchlda.plots.printing import colour_bar

# A scale ends at this quantile of the values, so that a few extreme points do not set it.
TOP_QUANTILE = 0.99
PLAIN_EXPONENTS = range(-2, 4)  # Other powers of ten go from the ticks into the label.
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

SPEED_LABEL = "speed (m s⁻¹)"
# This is light enough for black arrows to show on it.
SPEED_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0.02, 0.7, 256)))
SIZE_COLOURS = "YlOrBr"
SIGNED_COLOURS = "RdBu_r"
ANGLE_COLOURS = "twilight_shifted"
ERROR_COLOURS = "viridis"
SHARE_COLOURS = "cividis"

# A variable's name says what kind of quantity it is, by one of its words.
SIGNED = {"u", "v", "vorticity", "divergence", "okubo", "minor"}
SIZES = {"strain", "energy", "major", "forward", "backward"}
DEGREES_IN_A_TURN = {"phase": 360, "direction": 360, "inclination": 180}
SHORT_NAMES = {
    "okubo_weiss": "Okubo–Weiss",
    "mean_kinetic_energy": "energy",
    "eddy_kinetic_energy": "energy",
    "divergence_over_f": "divergence / |f|",
    "strain_over_f": "strain / |f|",
    "forward": "exponent",
    "backward": "exponent",
}
SUFFIXES = {
    "_std": "std",
    "_explained": "share explained",
    "_low": "5 % quantile",
    "_high": "95 % quantile",
}


def colour_scale(name: str, values: np.ndarray) -> ScalarMappable:
    """Return the colours for a variable, given those of its `values` that should set the scale."""
    words = set(name.split("_"))
    values = values[np.isfinite(values)]
    top = top_of(np.abs(values))
    if name.endswith(("_explained", "_afloat")):
        return ScalarMappable(Normalize(0, 1), SHARE_COLOURS)
    if name.endswith("_std"):
        return ScalarMappable(Normalize(0, top), ERROR_COLOURS)
    if turn := turn_of(name):
        return ScalarMappable(Normalize(0, turn), ANGLE_COLOURS)
    if "speed" in words:
        return ScalarMappable(Normalize(0, top), SPEED_COLOURS)
    if words & SIGNED or (not words & SIZES and (values < 0).any()):
        return ScalarMappable(Normalize(-top, top), SIGNED_COLOURS)
    return ScalarMappable(Normalize(0, top), SIZE_COLOURS)


def top_of(sizes: np.ndarray) -> float:
    """Return where a scale for these `sizes` ends. It is positive, even if they are all zero."""
    if not sizes.any():
        return 1.0
    return float(np.quantile(sizes, TOP_QUANTILE) or sizes.max())


def turn_of(name: str) -> int | None:
    """Return after how many degrees a variable repeats itself, or None if it is not an angle."""
    if name.endswith(("_std", "_explained")):
        return None
    return next((DEGREES_IN_A_TURN[x] for x in name.split("_") if x in DEGREES_IN_A_TURN), None)


def units_in_print(units: str) -> str:
    """Return CF units as a journal prints them.

    >>> [units_in_print(units) for units in ("m2 s-1", "1", "degree")]
    ['m² s⁻¹', '', '°']
    """
    plain = {"1": "", "degree": "°", "degrees": "°"}
    exponent = re.compile(r"(?<=[a-zA-Z])-?\d+")
    return plain.get(units, exponent.sub(lambda match: match[0].translate(SUPERSCRIPTS), units))


def label_of(words: str, units: str, exponent: int = 0) -> str:
    """Return the label of an axis whose ticks count `10 ** exponent` of these CF `units`."""
    power = f"10{str(exponent).translate(SUPERSCRIPTS)}" if exponent else ""
    bracket = f"{power} {units_in_print(units)}".strip()
    return f"{words} ({bracket})" if bracket else words


def in_words(value: float, units: str) -> str:
    """Return a value to two digits, with its CF `units`.

    >>> in_words(1.234e-5, "s-1"), in_words(0.456, "1")
    ('1.2×10⁻⁵ s⁻¹', '0.46')
    """
    digits, _, exponent = f"{value:.2g}".partition("e")
    power = f"×10{str(int(exponent)).translate(SUPERSCRIPTS)}" if exponent else ""
    return f"{digits}{power} {units_in_print(units)}".strip()


def short_name(name: str) -> str:
    """Return the few words that stand for a variable beside a colour bar."""
    for suffix, words in SUFFIXES.items():
        if name.endswith(suffix):
            return words
    return SHORT_NAMES.get(name, name.replace("_over_", " / ").replace("_", " "))


def long_name(variable: xr.DataArray) -> str:
    """Return what a variable is, as the start of a title."""
    words = str(variable.attrs.get("long_name", short_name(str(variable.name))))
    return words[:1].upper() + words[1:]


def add_colour_bar(
    axes: Axes, scale: ScalarMappable, name: str, units: str, values: np.ndarray, length: float = 1
) -> None:
    """Put a colour bar beside a panel. It ends in a point where some `values` lie beyond it."""
    low, high = scale.get_clim()
    extend = ("neither", "min", "max", "both")[(values < low).any() + 2 * (values > high).any()]
    exponent = math.floor(math.log10(high))
    exponent = 0 if exponent in PLAIN_EXPONENTS else exponent
    label = label_of(short_name(name), units, exponent)
    bar = colour_bar(axes, scale, label, extend, length)
    if exponent:
        bar.formatter = FuncFormatter(lambda x, _: f"{x / 10.0**exponent:g}".replace("-", "−"))
    if turn := turn_of(name):
        bar.locator = MultipleLocator(turn / 4)
