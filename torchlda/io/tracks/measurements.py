"""What a file says of each fix beside its time and its place, in SI units."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, InputWarning
from torchlda.io.parsing import names, units
from torchlda.io.parsing.numerals import as_numbers, as_words
from torchlda.io.tracks.columns import Column, SourceColumns
from torchlda.io.tracks.hints import Hints
from torchlda.io.tracks.quality import argos
from torchlda.io.tracks.quality.depths import warn_if_submerged
from torchlda.io.tracks.quality.drogues import drogue_losses
from torchlda.io.tracks.quality.flags import FILL_VALUES, FlagMeaning, worst
from torchlda.io.tracks.quality.verdicts import is_flagged_bad, verdicts_by_flag

MEASURED = ("u_wind", "v_wind", "rotation", "radius", "error")
MARKS = ("flagged", "interpolated", "undrogued", "time_of_loss")
WIND_ROLES = ("u_wind", "v_wind", "wind_speed", "wind_from", "wind_to")
STRONGEST_WIND = 90.0  # m/s: more is a fill value
LARGEST_BEARING = 6.3  # radians: more than a full turn is a fill value
COMPASS_POINTS = ["n", "nne", "ne", "ene", "e", "ese", "se", "sse"]
COMPASS_POINTS += ["s", "ssw", "sw", "wsw", "w", "wnw", "nw", "nnw"]
FILL_DECIMALS = 3  # numbers are rounded to so many, since single precision blurs a fill value
METRES_PER_DEGREE = 111_200.0  # of latitude
HALF_WIDTH_OF_95_PERCENT = 1.96  # of a normal distribution, in standard deviations


def read_measurements(
    source: SourceColumns, time: pd.Series, hints: Hints
) -> dict[str, np.ndarray]:
    """Return those of `MEASURED` that a source has, with a value for each row.

    If the source can mark fixes as bad, as interpolated or as taken without a drogue, the result
    also has those `MARKS`. They are masks, except for the time at which the drogue was lost.
    """
    columns = source.columns
    # Away from ice, a floe's names mean other things: zeta is a model's sea level.
    if source.ice or hints.ice:
        floe_columns = columns
    else:
        floe_columns = {role: columns[role] for role in hints.columns if role in columns}
    classes = argos.location_classes(columns, hints)
    error = _position_error(columns, classes, hints)
    wind = wind_components(columns, hints)
    if wind:
        is_bad_wind = is_flagged_bad(source, WIND_ROLES, len(time))
        wind = {name: np.where(is_bad_wind, np.nan, values) for name, values in wind.items()}
    measured = wind | error | _floe(floe_columns, hints)
    measured = {name: values for name, values in measured.items() if np.isfinite(values).any()}

    by_flag = verdicts_by_flag(source, [columns[role].name for role in classes], len(time))
    verdicts = worst(by_flag, len(time))
    for codes in classes.values():
        is_estimated = codes.isin([argos.ESTIMATED]).to_numpy() & (verdicts == FlagMeaning.USABLE)
        verdicts[is_estimated] = FlagMeaning.INTERPOLATED
        verdicts[codes.isin([argos.INVALID]).to_numpy()] = FlagMeaning.BAD
    is_undrogued, time_of_loss = drogue_losses(source, time, hints)
    if not np.isnat(time_of_loss).all():
        measured["time_of_loss"] = time_of_loss
    masks = {
        "flagged": verdicts == FlagMeaning.BAD,
        "interpolated": verdicts == FlagMeaning.INTERPOLATED,
        "undrogued": is_undrogued,
    }
    warn_if_submerged(source)
    # In an update, a flag that says "good" undoes an earlier "bad", but a missing flag does not.
    stated = {"flagged", "interpolated"} if by_flag or classes else set()
    if columns.keys() & {"drogue_on", "drogue_test", "drogue_lost"}:
        stated.add("undrogued")
    return measured | {name: mask for name, mask in masks.items() if name in stated or mask.any()}


def _numbers(column: Column) -> np.ndarray:
    """Return a column's numbers, with NaN for the usual fill values."""
    numbers = as_numbers(column.values, small=True)
    return np.where(np.isin(numbers.round(FILL_DECIMALS), FILL_VALUES), np.nan, numbers)


def _in_si_units(
    columns: Mapping[str, Column],
    role: str,
    size_of_unit: Callable[[str], float],
    hints: Hints,
    default_unit: str = "",
) -> np.ndarray:
    """Return the column for `role` in SI units.

    A column in an unknown unit becomes NaN, or is refused if the user asked for it.
    """
    column = columns[role]
    try:
        return _numbers(column) * size_of_unit(column.unit or default_unit)
    except InputError as error:
        if role in hints.columns or hints.unit_for(role):
            advice = f"Give `units={{{role!r}: 'UNIT'}}`."
            raise InputError(f"in {column.name}, {error} {advice}") from None
        if column.unit:
            message = f"The column {column.name} is not used: {error}"
            warnings.warn(message, InputWarning, stacklevel=2)
        return np.full(len(column.values), np.nan)


def wind_components(columns: Mapping[str, Column], hints: Hints) -> dict[str, np.ndarray]:
    """Return `u_wind` and `v_wind`, from components or from a speed and a direction, if given."""
    if "u_wind" in columns and "v_wind" in columns:
        u = _in_si_units(columns, "u_wind", units.speed, hints, "m/s")
        v = _in_si_units(columns, "v_wind", units.speed, hints, "m/s")
    elif "wind_speed" in columns and ("wind_to" in columns or "wind_from" in columns):
        u, v = _wind_from_bearing(columns, hints)
    else:
        return {}
    is_real = np.hypot(u, v) < STRONGEST_WIND
    return {"u_wind": np.where(is_real, u, np.nan), "v_wind": np.where(is_real, v, np.nan)}


def _wind_from_bearing(
    columns: Mapping[str, Column], hints: Hints
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eastward and the northward wind, from its speed and its angle from north."""
    speed = _in_si_units(columns, "wind_speed", units.speed, hints, "m/s")
    role = "wind_to" if "wind_to" in columns else "wind_from"
    bearing = _numbers(columns[role])
    if not columns[role].unit.startswith("rad"):
        bearing = np.radians(bearing)
    if np.isnan(bearing).any() and columns[role].values.dtype.kind not in "iuf":
        angles = np.linspace(0, 2 * np.pi, len(COMPASS_POINTS), endpoint=False)
        by_point = dict(zip(COMPASS_POINTS, angles, strict=True))
        named = as_words(columns[role].values).map(by_point).to_numpy(float, na_value=np.nan)
        bearing = np.where(np.isnan(bearing), named, bearing)
    speed = np.where((speed >= 0) & (np.abs(bearing) < LARGEST_BEARING), speed, np.nan)
    if role == "wind_from":
        speed = -speed
    return speed * np.sin(bearing), speed * np.cos(bearing)


def _floe(columns: Mapping[str, Column], hints: Hints) -> dict[str, np.ndarray]:
    """Return a floe's `rotation` and `radius`, if given. An area gives the radius of a disc."""
    found = {}
    if "rotation" in columns:
        default_unit = "rad/day" if columns["rotation"].name.lower() == "zeta" else ""
        found["rotation"] = _in_si_units(columns, "rotation", units.rotation, hints, default_unit)
    if "radius" in columns:
        found["radius"] = _positive(_in_si_units(columns, "radius", units.length, hints))
    has_radius = "radius" in found and not np.isnan(found["radius"]).all()
    if "area" in columns and not has_radius:
        area = _positive(_in_si_units(columns, "area", units.area, hints))
        found["radius"] = np.sqrt(area / np.pi)
    return found


def _position_error(
    columns: Mapping[str, Column], classes: Mapping[str, pd.Series], hints: Hints
) -> dict[str, np.ndarray]:
    """Return each fix's `error`, if given: the stated one, or else that of its Argos class."""
    is_stated = "error" in columns and "error" not in classes
    error = _stated_error(columns, hints) if is_stated else None
    for codes in classes.values():
        by_class = codes.map(argos.ERRORS).to_numpy(float, na_value=np.nan)
        error = by_class if error is None else np.where(np.isnan(error), by_class, error)
    return {} if error is None else {"error": error}


def _stated_error(columns: Mapping[str, Column], hints: Hints) -> np.ndarray:
    """Return the column of position errors, as standard deviations in metres."""
    column = columns["error"]
    spelling = next(iter(names.names_by_spelling("error", [column.name])), "")
    if "lat" in spelling:
        default_unit = "degrees"
    elif spelling == "error" and not hints.columns:
        default_unit = ""  # a bare "error" could be anything, such as a code
    else:
        default_unit = "m"
    error = _positive(_in_si_units(columns, "error", _metres_in, hints, default_unit))
    return error / HALF_WIDTH_OF_95_PERCENT if "95" in column.description else error


def _metres_in(unit: str) -> float:
    return METRES_PER_DEGREE if units.is_degrees(unit) else units.length(unit)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)
