"""How the paths of a drift are spread over places and times at their start."""

import math
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import shapely

from torchlda.core.errors import InputError
from torchlda.core.files import reading
from torchlda.data.selection import Time, parse_iso_time
from torchlda.io.coasts.outline import WGS84
from torchlda.io.coasts.vectors import geojson_geometries

Shape: TypeAlias = shapely.Geometry | str | PathLike[str]


@dataclass(frozen=True)
class Release:
    """A start that is not one place at one time. Give it to `drift`.

    Args:
        shape: A line, a polygon or some points, as a Shapely geometry or a GeoJSON file. The paths
            start evenly over its water. It takes the place of the `lon` and `lat` of `drift`, and
            is in the same coordinates.
        position_std: The standard deviation of each coordinate of the start, in metres.
        until: The paths start evenly from the `time` of `drift` until this time. That describes
            both a continuous release, and one object whose time is uncertain.
        moving: Whether the source moves along the line during that period, as a ship does.

    Raises:
        InputError: If an argument is of the wrong kind, or if they do not fit together.

    Examples:
        A leak that lasts six hours, at a place that is known to 500 m:

        >>> leak = Release(position_std=500.0, until="2024-05-01 08:00")

        Something that fell from a ship between two of its fixes:

        >>> track = shapely.LineString([(0.0, 0.5), (0.1, 0.6)])
        >>> overboard = Release(track, until="2024-05-01 03:00", moving=True)
    """

    shape: Shape | None = None
    position_std: float = 0.0
    until: Time | None = None
    moving: bool = False

    def __post_init__(self) -> None:
        if self.shape is not None:
            object.__setattr__(self, "shape", _as_geometry(self.shape))
        if self.until is not None:
            object.__setattr__(self, "until", parse_iso_time(self.until))
        if not (isinstance(self.position_std, Real) and 0 <= self.position_std < math.inf):
            raise InputError(
                f"`position_std` must be metres, 0 or more, not {self.position_std!r}."
            )
        if self.moving and not (isinstance(self.shape, shapely.LineString) and self.until):
            raise InputError("A source that is `moving` needs one line, and a time `until`.")


def _as_geometry(shape: Shape) -> shapely.Geometry:
    """Return a shape as one geometry, whose parts are all points, all lines or all polygons."""
    geometries = [shape]
    if isinstance(shape, str | PathLike):
        with reading(Path(shape)):
            geometries, crs = geojson_geometries(Path(shape))
            if crs is not None and not crs.equals(WGS84, ignore_axis_order=True):
                raise InputError(f"it is in {crs.name}. Convert it to longitudes and latitudes.")
    elif not isinstance(shape, shapely.Geometry):
        raise InputError(
            f"A release's shape must be a Shapely geometry or a GeoJSON file, not {shape!r}."
        )
    parts = shapely.force_2d(shapely.get_parts(shapely.get_parts(geometries)))
    parts = parts[~shapely.is_empty(parts)]
    if not (len(parts) and np.isfinite(shapely.get_coordinates(parts)).all()):
        raise InputError("The release's shape is empty, or has coordinates that are not numbers.")
    dimension, *others = set(shapely.get_dimensions(parts))
    if others:
        raise InputError("The release's shape mixes points, lines and polygons. Give one kind.")
    if len(parts) == 1:
        return parts[0]
    return (shapely.multipoints, shapely.multilinestrings, shapely.multipolygons)[dimension](parts)
