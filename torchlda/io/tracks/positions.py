"""Longitude and latitude, from degrees or from planar x and y."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyproj

from torchlda.core.errors import InputError
from torchlda.geo.earth import PLANE
from torchlda.io.parsing import names, units
from torchlda.io.parsing.numerals import as_degrees, as_numbers, as_words
from torchlda.io.tracks.columns import Column, Table
from torchlda.io.tracks.hints import Hints

WIDEST_PLANE = 2e7  # m
FILLS = (-999.0, -9999.0, -99999.0, -999999.0)
# For each axis: the role of a column of hemispheres, and the words for the positive and the negative one.
HEMISPHERES = {
    "lon": ("east_west", ("e", "east"), ("w", "west")),
    "lat": ("north_south", ("n", "north"), ("s", "south")),
}


def positions(table: Table, hints: Hints) -> dict[str, np.ndarray]:
    """`lon` and `lat`; or `x` and `y` in metres, if nothing says where on the Earth they are."""
    columns = table.columns
    geographic = "lon" in columns and "lat" in columns
    roles = ("lon", "lat") if geographic else ("x", "y")
    east, north = (columns[role] for role in roles)
    if not units.is_length(east.unit) if geographic else units.is_degrees(east.unit):
        return {axis: _degrees(columns, role, axis) for role, axis in zip(roles, HEMISPHERES, strict=True)}
    x, y = as_numbers(east.values), as_numbers(north.values)
    x, y = np.where((x == y) & np.isin(x, FILLS), np.nan, [x, y])
    stated = [east.unit or north.unit, north.unit or east.unit]
    if (crs := _projection(hints.crs) if hints.crs else table.crs) is None:
        if not east.unit + north.unit:
            raise InputError(
                f"{east.name} and {north.name} have no units. Give `units={{'x': 'm'}}`, or km or degrees, "
                "or their projection, like `crs='EPSG:3413'`."
            )
        return {"x": x * units.length(stated[0]), "y": y * units.length(stated[1])}
    if crs.is_projected and all(stated):
        own = crs.axis_info[0].unit_conversion_factor
        x, y = x * units.length(stated[0]) / own, y * units.length(stated[1]) / own
    try:
        lon, lat = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError:
        raise InputError(f"the projection {crs.name!r} does not lead to longitude and latitude.") from None
    return {"lon": np.where(np.isnan(x + y), np.nan, lon), "lat": lat}


def place(fixes: pd.DataFrame) -> tuple[pd.DataFrame, tuple[float, float] | None]:
    """`fixes` with `lon` and `lat` for any `x` and `y`, and the middle of those, which lands on (0, 0)."""
    if "x" not in fixes:
        return fixes, None
    if "lon" in fixes:
        raise InputError(
            "Some files have longitude and latitude, and others x and y. Give their projection with `crs`."
        )
    (x, width), (y, height) = _middle(fixes.x.dropna()), _middle(fixes.y.dropna())
    if max(width, height) > WIDEST_PLANE:
        raise InputError(f"The tracks span {max(width, height) / 1e3:.3g} km. Are the `units` of x and y right?")
    east, north = (np.where(abs(offset) > WIDEST_PLANE, np.inf, offset) for offset in (fixes.x - x, fixes.y - y))
    lon, lat = PLANE(east, north, inverse=True)
    return fixes.drop(columns=["x", "y"]).assign(lon=np.where(np.isnan(east + north), np.nan, lon), lat=lat), (x, y)


def _middle(values: pd.Series) -> tuple[float, float]:
    """The middle and the width of the range of `values`, wild ones aside."""
    if values.empty:
        return 0.0, 0.0
    low, high = values.quantile([0.1, 0.9], interpolation="nearest")
    values = values[values.between(low - 10 * (high - low), high + 10 * (high - low))]
    return float(values.min() + values.max()) / 2, float(values.max() - values.min())


def _projection(text: str) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise InputError(f"`crs` must be a projection, like EPSG:3413 or a PROJ string, not {text!r}.") from None


def _degrees(columns: Mapping[str, Column], role: str, axis: str) -> np.ndarray:
    """The column of this `role` as signed degrees along the `axis`, which is lon or lat."""
    column, (hemisphere, forward, backward) = columns[role], HEMISPHERES[axis]
    degrees, unit = as_degrees(column.values, (forward[0] + backward[0]).upper()), column.unit.lower()
    if unit in ("rad", "radian", "radians"):
        return np.degrees(degrees)
    if not np.nansum(degrees % 1):  # beside decimal degrees, lat_min is a minimum
        for part, size in (f"{axis}_minutes", 60), (f"{axis}_seconds", 3600):
            degrees = _with_part(degrees, columns[part], size) if part in columns else degrees
    if hemisphere in columns and (signs := _signs(columns[hemisphere], forward, backward)) is not None:
        return np.where(np.signbit(degrees), degrees, signs * degrees)
    bare = unit.removeprefix("degrees").removeprefix("degree").removeprefix("deg").strip("°_ ")
    turned = bare in backward or (not bare and names.compass(column.name) == {backward[0]})
    # A column headed "°W" that has negative numbers already follows the usual signs.
    return -degrees if turned and (degrees < 0).sum() <= (degrees > 0).sum() else degrees


def _with_part(degrees: np.ndarray, part: Column, size: int) -> np.ndarray:
    """`degrees` plus a `part`, of which `size` make a degree. A minus on either is that of the whole."""
    scale = re.search(r"\* ?1e(\d)", part.name)  # Spotter's minutes are whole numbers
    share = as_numbers(part.values, small=True) / size / 10 ** int(scale[1] if scale else 0)
    whole = abs(degrees) + np.where(abs(share) <= 1, abs(share), np.nan)
    return np.where(np.signbit(degrees) | (share < 0), -whole, whole)


def _signs(column: Column, forward: tuple[str, ...], backward: tuple[str, ...]) -> np.ndarray | None:
    """What a column of hemispheres says, with NaN where that is in doubt. One of numbers is something else."""
    labels = as_words(column.values)
    ahead, behind = labels.isin(forward).to_numpy(bool), labels.isin(backward).to_numpy(bool)
    words = labels[labels.notna() & np.isnan(as_numbers(column.values, small=True)) & ~ahead & ~behind]
    if len(words) > (ahead | behind).sum():
        found, plus, minus = (text.upper() for text in (words.iloc[0][:40], forward[0], backward[0]))
        raise InputError(f"the hemisphere {found!r}, under {column.name}, is not clear. Write {plus} or {minus}.")
    if behind.any():
        return np.select([ahead, behind], [1, -1], np.nan)
    return np.ones(len(labels)) if ahead.any() else None
