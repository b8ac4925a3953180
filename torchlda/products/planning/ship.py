"""Reading the track of the ship from which drifters are launched."""

from os import PathLike
from pathlib import Path

import numpy as np
import shapely

from torchlda.core.errors import InputError
from torchlda.core.files import reading
from torchlda.core.suffixes import TABLE
from torchlda.data.conversion import require_same_kind
from torchlda.data.tracks import Tracks, read_tracks
from torchlda.geo.frame import Frame
from torchlda.geo.plane import Flat
from torchlda.io.parsing import names
from torchlda.io.parsing.numerals import as_degrees, as_numbers
from torchlda.io.parsing.tables.text import read_cells
from torchlda.io.shapes import DRAWN_SUFFIXES, read_shapes
from torchlda.io.tracks.tables import column_for_role
from torchlda.products.diagnostics.places import Shape, line_on_plane

NAME = "track to launch `along`"
GEOJSON = (".geojson", ".json")
# These cleaning rules know how a drifter moves. A ship is faster, and it stops and turns.
DRIFTER_RULES = ("drogue lost", "stale", "on deck", "spike", "aground", "far away")


def track_on_plane(frame: Frame, track: Shape | Tracks) -> shapely.LineString:
    """Return a ship's track, given a line, a table of waypoints, or any file of tracks."""
    if isinstance(track, str | PathLike) and Path(track).suffix.lower() not in GEOJSON:
        track = _read(Path(track), isinstance(frame.plane, Flat))
    if isinstance(track, Tracks):
        require_same_kind(frame, planar=track.origin is not None)
        if (ships := track.fixes.id.nunique()) > 1:
            raise InputError(f"The {NAME} must be of one ship, and there are {ships} ids.")
        track = np.stack(track.coordinates(), -1)
    return line_on_plane(frame, track, NAME)


def _read(path: Path, planar: bool) -> Tracks | np.ndarray | Path:
    """Return the tracks in a file, or the places `[N, 2]` in a table that has no times.

    The path of a route or of a drawn line is returned, to be read as a shape. Any times that it
    has say when its points were drawn, and not in which order the ship passes them.
    """
    if path.suffix.lower() in DRAWN_SUFFIXES:
        with reading(path):
            shapes, _ = read_shapes(path)
        if shapes:
            return path
    try:
        return read_tracks(path, keep=DRIFTER_RULES)
    except InputError:
        waypoints = _waypoints(path, planar) if path.suffix.lower() in TABLE else None
        if waypoints is None:
            raise
        return waypoints


def _waypoints(path: Path, planar: bool) -> np.ndarray | None:
    """Return a table's places in the order of its rows, or None if it has times."""
    roles = ["x", "y"] if planar else ["lon", "lat"]
    with reading(path):
        cells = read_cells(path, roles)
        if any(names.name_for_role(role, cells.columns) for role in ("date", "clock")):
            return None
        x, y = (column_for_role(cells, role) for role in roles)
        if planar and {names.unit_in_name(str(axis.name)) for axis in (x, y)} - {"", "m"}:
            raise InputError("its x and y must be in metres.")
        axes = map(as_numbers, (x, y)) if planar else map(as_degrees, (x, y), ("EW", "NS"))
        places = np.stack(list(axes), -1)
        for row in np.flatnonzero(~np.isfinite(places).all(-1)):
            raise InputError(f"waypoint {row + 1} lacks a number for {' or '.join(roles)}.")
    return places
