"""What a file says of each fix beside its time and place, in SI units."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, InputWarning
from torchlda.io.parsing import names, units
from torchlda.io.parsing.numerals import as_numbers, as_texts
from torchlda.io.parsing.times import parse_times
from torchlda.io.tracks.columns import Column, Table
from torchlda.io.tracks.hints import Hints

MEASURED = ("u_wind", "v_wind", "rotation", "radius", "error")
STRONGEST_WIND = 90.0  # m/s: more is a fill value
FILLS = (-9999.0, -999.0, -999.9, -99.0, -99.9, -99.99, 999.0, 999.9, 9999.0, 99999.0)
# In metres. Argos states the first four; it gives none for A and B, which rest on fewer messages.
ARGOS_ERRORS = {"3": 250.0, "2": 500.0, "1": 1500.0, "0": 3000.0, "A": 3000.0, "B": 6000.0, "G": 50.0}
DEGREE = 111_200.0  # m of latitude


def measurements(table: Table, time: pd.Series, hints: Hints) -> dict[str, np.ndarray]:
    """Those of `MEASURED` that `table` has, and which fixes it marks as `flagged` or `undrogued`."""
    columns = table.columns
    found = _wind(columns, hints) | _error(columns, hints)
    ice = table.ice if hints.ice is None else hints.ice
    # Elsewhere these names mean other things: zeta is a model's sea level.
    found |= _floe({role: x for role, x in columns.items() if ice or table.ice or role in hints.columns}, hints)
    found = {name: values for name, values in found.items() if np.isfinite(values).any()}
    marks = {"flagged": _flagged(columns, len(time)), "undrogued": _undrogued(columns, time, hints)}
    return found | {name: marked for name, marked in marks.items() if marked.any()}


def _numbers(column: Column) -> np.ndarray:
    numbers = as_numbers(column.values, small=True)
    return np.where(np.isin(numbers.round(3), FILLS), np.nan, numbers)


def _converted(
    columns: Mapping[str, Column], role: str, size: Callable[[str], float], hints: Hints, default: str = ""
) -> np.ndarray:
    """The column for `role` in SI units. One in an unknown unit is left out, unless the user asked for it."""
    column = columns[role]
    try:
        return _numbers(column) * size(column.unit or default)
    except InputError as error:
        if role in hints.columns or hints.unit(role):
            raise InputError(f"in {column.name}, {error} Give `units={{{role!r}: 'UNIT'}}`.") from None
        if column.unit:
            warnings.warn(f"The column {column.name} is not used: {error}", InputWarning, 2)
        return np.full(len(column.values), np.nan)


def _wind(columns: Mapping[str, Column], hints: Hints) -> dict[str, np.ndarray]:
    if "u_wind" in columns and "v_wind" in columns:
        u, v = (_converted(columns, role, units.speed, hints, "m/s") for role in ("u_wind", "v_wind"))
    elif "wind_speed" in columns and (role := next((x for x in ("wind_to", "wind_from") if x in columns), None)):
        speed, bearing = _converted(columns, "wind_speed", units.speed, hints, "m/s"), _numbers(columns[role])
        bearing = bearing if columns[role].unit.startswith("rad") else np.radians(bearing)
        speed = np.where((speed >= 0) & (np.abs(bearing) < 6.3), speed, np.nan) * (1 if role == "wind_to" else -1)
        u, v = speed * np.sin(bearing), speed * np.cos(bearing)
    else:
        return {}
    real = np.hypot(u, v) < STRONGEST_WIND
    return {"u_wind": np.where(real, u, np.nan), "v_wind": np.where(real, v, np.nan)}


def _floe(columns: Mapping[str, Column], hints: Hints) -> dict[str, np.ndarray]:
    found = {}
    if "rotation" in columns:
        default = "rad/day" if columns["rotation"].name.lower() == "zeta" else ""
        found["rotation"] = _converted(columns, "rotation", units.rotation, hints, default)
    if "radius" in columns:
        found["radius"] = _positive(_converted(columns, "radius", units.length, hints))
    if "area" in columns and np.isnan(found.get("radius", np.nan)).all():
        found["radius"] = np.sqrt(_positive(_converted(columns, "area", units.area, hints)) / np.pi)
    return found


def _error(columns: Mapping[str, Column], hints: Hints) -> dict[str, np.ndarray]:
    errors = []
    if column := columns.get("error"):
        # A bare "error" could be anything, such as a code.
        spelling = next(iter(names.matches("error", [column.name])), "")
        default = "degrees" if "lat" in spelling else "" if spelling == "error" and not hints.columns else "m"
        stated = _converted(
            columns, "error", lambda x: DEGREE if units.is_degrees(x) else units.length(x), hints, default
        )
        errors.append(_positive(stated) / (1.96 if "95" in column.description else 1))
    if column := columns.get("argos_class"):
        classes = _codes(column)
        if classes.dropna().isin([*ARGOS_ERRORS, "Z"]).sum() > 0.9 * classes.count():
            errors.append(classes.map(ARGOS_ERRORS).to_numpy(float, na_value=np.nan))
    return {"error": np.where(np.isnan(errors[0]), errors[-1], errors[0])} if errors else {}


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _codes(column: Column) -> pd.Series:
    return as_texts(column.values).str.upper()


def _among(columns: Mapping[str, Column], role: str, codes: list[str]) -> np.ndarray | bool:
    return role in columns and _codes(columns[role]).isin(codes).to_numpy()


def _flagged(columns: Mapping[str, Column], count: int) -> np.ndarray:
    """4 means bad in the flags of both OceanSITES and QARTOD."""
    return np.zeros(count, bool) | _among(columns, "quality", ["4"]) | _among(columns, "argos_class", ["Z"])


def _undrogued(columns: Mapping[str, Column], time: pd.Series, hints: Hints) -> np.ndarray:
    lost = np.zeros(len(time), bool) | _among(columns, "drogue_on", ["0", "FALSE", "NO", "OFF", "LOST"])
    if (column := columns.get("drogue_lost")) is None:
        return lost
    if _codes(column).dropna().isin(["0", "1", "TRUE", "FALSE", "YES", "NO"]).all() and "since" not in column.unit:
        return lost | _among(columns, "drogue_lost", ["1", "TRUE", "YES"])
    values = column.values.mask(column.values.isin([*FILLS, *(f"{fill:g}" for fill in FILLS)]))
    return lost | (time >= parse_times(values, column.unit, hints.dates, column.calendar)).to_numpy()
