"""A launch plan on a page: its sites, and what its table says of each."""

from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError
from torchlda.core.files import reading
from torchlda.products.view.axes import PageAxes
from torchlda.stored.plans import PLAN, TIME_FORMAT

Plan: TypeAlias = pd.DataFrame | str | PathLike[str]
MOST_SITES = 1000
POSITION_DIGITS = 8
DIGITS = 3  # of a site's other numbers


def plan_content(source: Plan, axes: PageAxes) -> dict[str, list]:
    """Return the places of a plan's sites on the axes, and its table as text."""
    with reading(str(source) if isinstance(source, str | PathLike) else "the plan"):
        table = _table_of(source)
        east, north = _positions(table, axes)
        PLAN.refuse_newer({name: table[name].iloc[0] for name in table})
    numbers = table["site"] if "site" in table else range(1, len(table) + 1)
    table = table.drop(columns=["site", PLAN.key], errors="ignore")
    columns = [_as_text(table[name], is_position=name in axes.names) for name in table]
    return {
        "places": axes.listed(axes.places(east, north)),
        "names": [str(number) for number in numbers],
        "columns": [str(name).replace("_", " ") for name in table],
        "rows": [list(row) for row in zip(*columns, strict=True)],
    }


def _table_of(source: object) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source.reset_index() if source.index.name == "site" else source
    if not isinstance(source, str | PathLike):
        raise InputError(f"it must be a table of sites or its file, not {type(source).__name__}.")
    try:
        with Path(source).open(encoding="utf-8-sig") as file:
            is_tabbed = "\t" in file.readline()
            file.seek(0)
            return pd.read_csv(file, sep="\t" if is_tabbed else ",")
    except ValueError:  # Errors of decoding and of parsing are both of this kind.
        raise InputError("it is not a CSV table, such as torchlda plan writes.") from None


def _positions(table: pd.DataFrame, axes: PageAxes) -> np.ndarray:
    """Return the two coordinates of the sites, `[2, N]`."""
    if not set(axes.names) <= set(table):
        found = ", ".join(map(str, table))
        raise InputError(f"this map needs the columns {' and '.join(axes.names)}. It has {found}.")
    if not 0 < len(table) <= MOST_SITES:
        raise InputError(f"it has {len(table)} sites, and a page shows 1 to {MOST_SITES}.")
    positions = table[list(axes.names)].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    is_place = np.isfinite(positions).all(1)
    if axes.kind != "plain":
        is_place &= np.abs(positions[:, 1]) <= 90
    if not is_place.all():
        raise InputError(f"site {is_place.argmin() + 1} has no valid {' and '.join(axes.names)}.")
    return positions.T


def _as_text(column: pd.Series, is_position: bool) -> list[str]:
    def text(value: object) -> str:
        if isinstance(value, float):
            digits = POSITION_DIGITS if is_position else DIGITS
            return np.format_float_positional(value, digits, fractional=False, trim="-")
        return value.strftime(TIME_FORMAT) if isinstance(value, pd.Timestamp) else str(value)

    return ["" if pd.isna(value) else text(value) for value in column]
