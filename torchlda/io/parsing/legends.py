"""The names of columns, for tables that have no row of them."""

import re
from collections.abc import Sequence

_ENTRY = re.compile(r"(?i)[#%\s]*col(?:umn)?\.?\s*(\d{1,3})\s*[:=]\s*(\S.*)")
# The Global Drifter Program's buoydata files. Seven columns of temperature, velocity and variances follow these.
_BUOYDATA_NAMES = ["id", "month", "day", "year", "latitude", "longitude"]
_BUOYDATA_ROW = re.compile(r"\d+\s+\d\d?\s+\d\d?\.\d{3}\s+(?:19|20)\d\d(?:\s+-?\d*\.\d+(?:[Ee][-+]\d+)?){9}")


def implied_names(lines: Sequence[str]) -> list[str]:
    """Those of the first columns, from a legend above the rows or from a layout that is known. Otherwise none.

    >>> implied_names(["% Column 1: time", "% Column 3: latitude (deg)", "0.5 7 48.2"])
    ['time', '', 'latitude (deg)']
    """
    if _BUOYDATA_ROW.fullmatch(next(filter(None, map(str.strip, lines)), "")):
        return _BUOYDATA_NAMES
    legend = {int(entry[1]): entry[2].strip() for entry in map(_ENTRY.match, lines) if entry}
    return [legend.get(number + 1, "") for number in range(max(legend, default=0))]


def is_legend(line: str) -> bool:
    """Whether `line` names one column."""
    return bool(_ENTRY.match(line))
