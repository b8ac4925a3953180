"""A launch plan on a page: its sites, and what its table says of each."""

from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError
from torchlda.core.files import reading
from torchlda.io.netcdf import is_netcdf
from torchlda.io.parsing import names
from torchlda.io.parsing.numerals import as_degrees, as_numbers, as_texts
from torchlda.io.parsing.tables.text import find_header, read_columns
from torchlda.io.tracks.tables import column_for_role
from torchlda.products.view.axes import PageAxes
from torchlda.stored.plans import PLAN, SHARES, TIME_FORMAT

Plan: TypeAlias = pd.DataFrame | str | PathLike[str]
MOST_SITES = 1000
SPREADSHEETS = (".xlsx", ".xlsm", ".xls", ".ods")
DIGITS = 8  # of a number that is not already text


def plan_content(source: Plan, axes: PageAxes) -> dict[str, list]:
    """Return the places of a plan's sites on the axes, and its table as text."""
    with reading(str(source) if isinstance(source, str | PathLike) else "the plan"):
        table = _table_of(source, axes)
        places = axes.places(*_positions(table, axes))
        if PLAN.key in table:
            version = np.nan_to_num(as_numbers(table[PLAN.key])).max()
            PLAN.refuse_newer({PLAN.key: int(version)})
        site_names = _site_names(table)
        for name, place in zip(site_names, places, strict=True):
            axes.require_near(place, f"site {name}")
    shown = [column for name, column in table.items() if not _is_hidden(name, column)]
    return {
        "places": axes.listed(places),
        "names": site_names,
        "columns": [str(column.name).replace("_", " ") for column in shown],
        "rows": [list(row) for row in zip(*map(_as_text, shown), strict=True)],
    }


def _table_of(source: object, axes: PageAxes) -> pd.DataFrame:
    """Return a table of sites. One from a file has every column, as the text that was written."""
    if isinstance(source, pd.DataFrame):
        return source.reset_index() if source.index.name == "site" else source
    if not isinstance(source, str | PathLike):
        raise InputError(f"it must be a table of sites or its file, not {type(source).__name__}.")
    path = Path(source)
    if path.suffix.lower() in SPREADSHEETS:
        raise InputError("it is a workbook. Save the sheet of sites as CSV.")
    if is_netcdf(path):
        raise InputError("it is NetCDF, and not a CSV table such as torchlda plan writes.")

    def count_axes(cells: list[str]) -> int:
        return sum(names.name_for_role(axis, cells) is not None for axis in axes.names)

    header = find_header(path, count_axes, axes.names)
    return read_columns(path, header, header.names)


def _positions(table: pd.DataFrame, axes: PageAxes) -> np.ndarray:
    """Return the two coordinates of the sites, `[2, N]`."""
    if not all(names.name_for_role(axis, table.columns) for axis in axes.names):
        found = ", ".join(map(str, table))
        raise InputError(f"this map needs the columns {' and '.join(axes.names)}. It has {found}.")
    if not 0 < len(table) <= MOST_SITES:
        raise InputError(f"it has {len(table)} sites, and a page shows 1 to {MOST_SITES}.")
    east, north = (column_for_role(table, axis) for axis in axes.names)
    if axes.kind == "plain":
        if {names.unit_in_name(str(axis.name)) for axis in (east, north)} - {"", "m"}:
            raise InputError("its x and y must be in metres.")
        positions = np.stack([as_numbers(east), as_numbers(north)])
    else:
        positions = np.stack([as_degrees(east, "EW"), as_degrees(north, "NS")])
    is_place = np.isfinite(positions).all(0)
    if axes.kind != "plain":
        is_place &= np.abs(positions[1]) <= 90
    if not is_place.all():
        raise InputError(f"site {is_place.argmin() + 1} has no valid {' and '.join(axes.names)}.")
    return positions


def _site_names(table: pd.DataFrame) -> list[str]:
    """Return the name of each site, which is its rank if the table has no column of names."""
    for name, column in table.items():
        if str(name).lower() == "site":
            return as_texts(column).fillna("?").tolist()
    return [str(rank) for rank in range(1, len(table) + 1)]


def _is_hidden(name: object, column: pd.Series) -> bool:
    """Return whether a column says nothing more to a reader. A spreadsheet may add blank ones."""
    is_blank = not name and as_texts(column).isna().all()
    return is_blank or str(name).lower() in ("site", PLAN.key)


def _as_text(column: pd.Series) -> list[str]:
    """Return a column as it was written, but for the plan's own shares, which become per cent."""

    def text(value: object) -> str:
        if isinstance(value, float):
            return np.format_float_positional(value, DIGITS, fractional=False, trim="-")
        return value.strftime(TIME_FORMAT) if isinstance(value, pd.Timestamp) else str(value)

    if column.name in SHARES:
        shares = as_numbers(column, small=True)
        if (np.abs(shares) <= 1).all():
            return [f"{100 * share:.1f} %" for share in shares]
    return ["" if pd.isna(value) else text(value) for value in column]
