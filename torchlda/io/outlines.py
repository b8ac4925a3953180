"""The outlines of floes, from a table."""

from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError
from torchlda.core.files import reading
from torchlda.io.parsing import names
from torchlda.io.parsing.numerals import as_labels, as_numbers
from torchlda.io.parsing.text import read_cells
from torchlda.io.tracks.tables import column

IN_KM = {"m": 1e-3, "km": 1.0}


def read_outlines(path: str | PathLike[str], *, units: Literal["m", "km"] = "m") -> list[np.ndarray]:
    """Each floe's vertices `[vertices, 2]` in km, for `Floes`, from a text table with the columns floe, x and y.

    A floe's rows must be in order around it. Without a column of ids, the table is one floe.

    Args:
        units: Those of x and y, unless their names give others, like `x_km`.
    """
    if units not in IN_KM:
        raise InputError(f"units must be 'm' or 'km', not {units!r}.")
    with reading(path := Path(path)):
        cells = read_cells(path, ["x", "y"])
        axes = [column(cells, role) for role in "xy"]
        points = np.stack([as_numbers(x) * IN_KM.get(names.unit(str(x.name)).lower(), IN_KM[units]) for x in axes], -1)
        if not len(points):
            raise InputError("it has no vertices.")
        if len(bad := np.flatnonzero(~np.isfinite(points).all(-1))):
            raise InputError(f"vertex {bad[0] + 1} of the table lacks a number for x or y.")
        if names.find("id", cells.columns) is None:
            return [points]
        ids = pd.Series(as_labels(column(cells, "id")).codes)
        return [points[rows] for rows in sorted(ids.groupby(ids).indices.values(), key=lambda rows: rows[0])]
