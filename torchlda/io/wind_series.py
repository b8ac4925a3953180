"""Reading a wind that is the same everywhere: a constant in words, or a table in time.

A wind is the complex number `u + iv` in m/s, which points to where the air goes. A bearing is in
degrees clockwise from true north.
"""

import re
import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.files import reading
from torchlda.io import netcdf
from torchlda.io.parsing import names, units
from torchlda.io.parsing.numerals import as_words
from torchlda.io.parsing.tables import text
from torchlda.io.tracks.columns import Column, assign_roles, list_names, missing_roles
from torchlda.io.tracks.hints import Hints
from torchlda.io.tracks.measurements import COMPASS_POINTS, STRONGEST_WIND, wind_components
from torchlda.io.tracks.times.clocks import times_of

# In a table of the wind, these short names leave no doubt either.
SHORT_NAMES = {
    "u_wind": ("u",),
    "v_wind": ("v",),
    "wind_speed": ("speed", "wind"),
    "wind_from": ("from", "windfrom", "fromdirection", "directionfrom", "direction", "dir"),
    "wind_to": ("to", "toward", "towards", "windto", "windtoward", "todirection", "directionto"),
}
PAIRS = ("u_wind", "v_wind"), ("wind_speed", "wind_to"), ("wind_speed", "wind_from")
CF_NAMES = (
    "eastward_wind",
    "northward_wind",
    "wind_speed",
    "wind_from_direction",
    "wind_to_direction",
)
# Reports write these in place of a bearing. Such a wind has no mean direction.
NO_DIRECTION = ("calm", "vrb", "var", "variable")
CONSTANT_ADVICE = "Give a constant like '15 knots from 270', '8 m/s from NW' or '8 m/s toward 135'."
# A speed, its unit, a sense and a bearing: "15 knots from 270".
_CONSTANT = re.compile(
    r"(?i)\s*(\d+\.?\d*)\s*([a-z].*?)\s+(from|to|towards?)\s+(\d+\.?\d*|[nesw]+)\s*(?:°|deg\w*)?\s*"
)
# The sense of a bearing in a column's name. The "from" of "degrees from north" is none.
_SENSE = re.compile(r"\b(from|to|towards?)\b(?! (true |magnetic )?n(orth)?\b)")


def constant_wind(words: str) -> complex | None:
    """Return the wind that some `words` state, or None if they are not of that form.

    >>> wind = constant_wind("10 m/s from W")
    >>> round(wind.real, 6), round(abs(wind.imag), 6)
    (10.0, 0.0)
    """
    match = _CONSTANT.fullmatch(words)
    if match is None:
        return None
    number, unit, sense, direction = (part.lower() for part in match.groups())
    speed = float(number) * units.speed(unit)
    if direction in COMPASS_POINTS:
        bearing = 360 * COMPASS_POINTS.index(direction) / len(COMPASS_POINTS)
    else:
        bearing = np.inf if direction.isalpha() else float(direction)
    if bearing > 360 or speed > STRONGEST_WIND:
        raise InputError(f"No wind is {words!r}. {CONSTANT_ADVICE}")
    toward = np.radians(bearing + 180 * (sense == "from"))
    return complex(speed * np.sin(toward), speed * np.cos(toward))


def wind_table(source: object) -> pd.Series | None:
    """Return the wind in a table by its ascending dates, or None if the `source` is a grid."""
    if isinstance(source, pd.DataFrame):
        with reading("the table of the `wind`"):
            frame = source.rename(columns=str)
            if isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame:
                frame = frame.rename_axis("time").reset_index()
            return _series_of(frame.reset_index(drop=True))
    if not isinstance(source, Path | xr.Dataset) or (isinstance(source, Path) and source.is_dir()):
        return None
    with reading(netcdf.source_name(source)):
        if isinstance(source, Path) and not netcdf.is_netcdf(source):
            return None if _is_grib(source) else _series_of(_read_text(source))
        with netcdf.open_source(source, decode_times=False) as dataset:
            table = _one_place(dataset)
        return None if table is None else _series_of(table)


def _is_grib(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"GRIB"


def _read_text(path: Path) -> pd.DataFrame:
    """Return, as text, the columns of a delimited file that give its time or its wind."""

    def count_roles(cells: list[str]) -> int:
        roles = _roles_of(cells)
        return ("time" not in missing_roles(roles)) + any(role in roles for role in SHORT_NAMES)

    header = text.find_header(path, count_roles, ("time", "wind"))
    _require_columns(_roles_of(header.names), header.names)
    return text.read_columns(path, header, _roles_of(header.names).values())


def _one_place(dataset: xr.Dataset) -> pd.DataFrame | None:
    """Return a dataset whose only axis is time as a table with units in its names, or else None."""
    series = dataset.squeeze()
    time = netcdf.variable_name_for_role(series, "time")
    if time is None or series[time].ndim != 1 or any(x.ndim > 1 for x in series.values()):
        return None
    columns = {"time": netcdf.decoded_times(series.variables[time]).values}
    standard_names = [values.attrs.get("standard_name") for values in series.values()]
    for (name, values), standard in zip(series.items(), standard_names, strict=True):
        if values.dims == series[time].dims and name != time:
            is_clear = standard in CF_NAMES and standard_names.count(standard) == 1
            label = standard if is_clear else name
            unit = units.stated_unit(values.attrs)
            columns[f"{label} ({unit})" if unit else str(label)] = values.values
    return pd.DataFrame(columns)


def _roles_of(all_names: Collection[str]) -> dict[str, str]:
    """Return the name of the column for each role."""
    roles = assign_roles(all_names, Hints())
    for role, spellings in SHORT_NAMES.items():
        for name in all_names:
            if names.without_unit(name) in spellings and name not in roles.values():
                roles.setdefault(role, name)
    if _senses_in(roles.get("wind_from", "")) == {"to"}:
        roles.setdefault("wind_to", roles.pop("wind_from"))
    # Beside a speed that is named as the wind's, a bare u and v may well be a current.
    has_bearing = "wind_from" in roles or "wind_to" in roles
    if has_bearing and names.without_unit(roles.get("wind_speed", "speed")) != "speed":
        roles = {
            role: name for role, name in roles.items() if names.without_unit(name) not in ("u", "v")
        }
    return roles


def _senses_in(name: str) -> set[str]:
    """Return which of "from" and "to" a column's name says of its bearing, in brackets or not."""
    words = " ".join(names.words_of(re.sub(r"[][()]", " ", name)))
    return {"from" if found[1] == "from" else "to" for found in _SENSE.finditer(words)}


def _require_columns(roles: Collection[str], all_names: Collection[str]) -> tuple[str, str]:
    """Return the two roles that give the wind, once it is known that there is a time as well."""
    pairs = [pair for pair in PAIRS if set(pair) <= set(roles)]
    if not pairs or "time" in missing_roles(roles):
        raise InputError(
            "a table of the wind needs the column time, and either u and v, or speed and one of "
            f"from and toward. Its columns are: {list_names(all_names)}."
        )
    return pairs[0]


def _series_of(table: pd.DataFrame) -> pd.Series:
    """Return the wind in a table by its ascending dates."""
    roles = _roles_of(list(table.columns))
    pair = _require_columns(roles, list(table.columns))
    columns = {
        role: Column(name, table[name], names.unit_in_name(name)) for role, name in roles.items()
    }
    first, second = (columns[role] for role in pair)
    for column in (first, second) if pair == PAIRS[0] else (first,):
        if column.unit:
            units.speed(column.unit)  # This refuses one that is not known.
    if pair != PAIRS[0] and not first.unit:
        raise InputError(
            f"its column {first.name} has no unit, and forecasts come in both knots and m/s. "
            f"Name it like '{first.name} (knots)' or '{first.name} (m/s)'."
        )
    if pair == PAIRS[0] and names.unit_in_name(first.name) != names.unit_in_name(second.name):
        raise InputError(f"its {first.name} and {second.name} have different units.")
    says_from = "from" in names.without_unit(second.name) or _senses_in(second.name) == {"from"}
    if pair[1] == "wind_from" and not says_from:
        _warn(f"The column {second.name} is read as the bearing that the wind comes from.")

    dates = pd.DatetimeIndex(times_of(columns))
    wind = pd.Series(_wind_of({role: columns[role] for role in pair}), dates)
    is_usable = wind.notna().to_numpy() & dates.notna()
    wind = wind[is_usable].sort_index()
    if wind.index.nunique() < 2:
        raise InputError(f"it has a wind at fewer than two times. {CONSTANT_ADVICE}")
    if not is_usable.all():
        _warn(f"The wind's table lacks a time or a wind in {_rows(~is_usable)}.")
    is_repeat = wind.index.duplicated()
    differs = is_repeat & (wind.to_numpy() != np.roll(wind.to_numpy(), 1))
    if differs.any():
        raise InputError(f"it has two winds at {wind.index[differs][0]}. Give one for each time.")
    return wind[~is_repeat]


def _wind_of(pair: dict[str, Column]) -> np.ndarray:
    """Return the wind in each row of two columns. A calm or a variable wind is zero."""
    components = wind_components(pair, Hints())
    wind = components["u_wind"] + 1j * components["v_wind"]
    if "wind_speed" not in pair:
        return wind
    speeds, bearings = pair.values()
    north = Column("north", pd.Series(0.0, speeds.values.index), "")
    speed = wind_components({"wind_speed": speeds, "wind_to": north}, Hints())["v_wind"]
    is_calm = (speed == 0) | as_words(speeds.values).isin(["calm"]).to_numpy(bool)
    has_no_direction = as_words(bearings.values).isin(NO_DIRECTION).to_numpy(bool)
    is_variable = has_no_direction & (speed > 0)
    if is_variable.any():
        _warn(
            f"The wind's table has a speed but a calm or variable direction in "
            f"{_rows(is_variable)}. The mean wind there is taken to be zero."
        )
    return np.where(is_calm | has_no_direction, 0, wind)


def _rows(is_counted: np.ndarray) -> str:
    return "1 row" if is_counted.sum() == 1 else f"{is_counted.sum()} rows"


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)
