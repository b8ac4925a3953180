"""What a page says of itself: where it comes from, and how it differs from its map."""

import numpy as np
import xarray as xr

from torchlda._version import __version__
from torchlda.core.units import in_three_digits
from torchlda.plots.canvas import WELL_KNOWN
from torchlda.products.view.packing import LOG_STEP
from torchlda.products.view.sheets import PackedSheet
from torchlda.stored.conventions import LAND_MASK


def subtitle(window: xr.Dataset, observations: dict, packed: PackedSheet) -> str:
    """Return the line under the title: the sources, the days, and any thinning of the map."""
    count = len(observations["tracks"]["names"]) if observations["tracks"] else 0
    sources = [f"{count} {observations['platform'].lower()}{'s' * (count > 1)}"] * bool(count)
    sources += [each["name"] for each in observations["instruments"]]
    sources += ["a background"] * ("background_gain" in window)
    days = dict.fromkeys(np.datetime_as_string(window.time.values[[0, -1]], "D"))
    line = ", ".join([*sources, " to ".join(days)])
    line = f"{line[0].upper()}{line[1:]}. Water is pale and stippled where the data say little."
    kept = packed.thinning.in_words()
    return f"{line} To stay small, this page holds {kept}." if kept else line


def caveat(packed: list[PackedSheet]) -> str:
    """Return the line that opens the notes, which a reader sees without opening them."""
    of_map = packed[0].content
    done = "thinned and rounded" if any(x.thinning.in_words() for x in packed) else "rounded"
    tolerance = in_three_digits(of_map["fields"]["u"]["step"] / 2)
    return f"About this page. Its values are {done}, the current to within {tolerance} m/s."


def general_notes(window: xr.Dataset, packed: list[PackedSheet]) -> list[str]:
    """Return the notes on how to read the page, on its precision and on its sources."""
    notes = [
        f"Water is stippled where the current's variance is over {100 * (1 - WELL_KNOWN):g} % of "
        "what it would be with no data, and it grows paler as that share grows. With no data, one "
        f"component has a standard deviation of {float(window.prior_std):.2g} m/s, on average over "
        "the map. A diagnostic is stippled by its own variance.",
        "Particles and arrows show the estimated current at the slider's time. The particles move "
        "far faster than the water, and are not trajectories.",
        "A click gives the values at the nearest grid point in the water. The speed is that of the "
        "estimated velocity, and its direction is clockwise from north.",
        *map(_precision, packed),
        f"Standard deviations are kept to within {100 * LOG_STEP / 2:g} %, and are then written "
        "with the same decimals as their values. For exact numbers, use the map's NetCDF file.",
    ]
    coast = window[LAND_MASK].attrs.get("source", "none") if LAND_MASK in window else "none"
    notes.append("The map has no coast." if coast == "none" else f"The coast is from {coast}.")
    credit = "Its charts are drawn by uPlot, by Leon Sorokin, under the MIT licence."
    return [*notes, f"This page was made by torchlda {__version__}. {credit}"]


def _precision(packed: PackedSheet) -> str:
    """Return what the page keeps of a sheet's grid, and the largest error of each quantity."""
    times, rows, columns = map(len, packed.thinning.indices)
    grid = f"{rows} × {columns} points" + f" at {times} times" * (times > 1)
    kept = packed.thinning.in_words()
    grid += f", which is {kept}. A smaller region or period keeps more" if kept else ""
    tolerances = {}
    for layer in packed.content["layers"]:
        name, label = layer["quantities"][0].values()
        half_step = in_three_digits(packed.content["fields"][name]["step"] / 2)
        tolerance = f"{half_step} {layer['units']}".strip()
        tolerances["velocity" if layer["shows"] != "value" else label] = tolerance
    listed = ", ".join(f"{tolerance} for {name}" for name, tolerance in tolerances.items())
    return f"{packed.sheet.title}: {grid}. A value differs from the file's by at most {listed}."
