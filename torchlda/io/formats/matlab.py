"""MATLAB files that hold plain arrays, perhaps inside structures or cells.

Longitudes and latitudes may be vectors, matrices of drifters and times in either order, or cells
with a vector for each drifter.
"""

import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.io import loadmat

from torchlda.core.errors import InputError
from torchlda.core.limits import require_memory
from torchlda.io.parsing.packing import File, on_disk
from torchlda.io.tracks.columns import (
    NotTracks,
    SourceColumns,
    assign_roles,
    list_names,
    missing_roles,
)
from torchlda.io.tracks.files import FileStart, TrackFormat
from torchlda.io.tracks.hints import Hints
from torchlda.io.tracks.records import advice_on_names
from torchlda.io.tracks.tables import from_frame

if TYPE_CHECKING:
    import h5py

HEADER_BYTES = 128
TAG_BYTES = 8  # each variable starts with its type and its size
COMPRESSED_TYPE = 15
PACKED_TAG_BYTES = 1024  # enough of a compressed variable to unpack its tag
DATENUMS = (6.9e5, 7.7e5)  # from 1889 to 2108
QUOTED_LENGTH = 80  # characters of a library's error that a message shows
# A header's text is free. It ends with a version, and with two letters that show the byte order.
HDF5_ENDING = b"\x00\x02IM"
HEADER_ENDINGS = (b"\x00\x01IM", b"\x01\x00MI", HDF5_ENDING)
_SMALLER = "Save only the times, the positions and the ids."
# Names that MATLAB's users give to their dates.
_TIME_NAMES = ("mtime", "dnum", "dn", "sdn", "matlabtime", "matlab_time", "mdate", "mday")


def _recognises(start: FileStart) -> bool:
    return start.raw[:HEADER_BYTES].endswith(HEADER_ENDINGS)


def _read(file: File, label: str, hints: Hints) -> Iterator[SourceColumns]:
    variables = _load(file)
    tables = list(_tables(variables, label, hints))
    if not tables:
        tables = [(label, _only_matrix(variables, hints))]
    for own_label, frame in tables:
        source = from_frame(frame, own_label if len(tables) > 1 else label, hints)
        yield _with_datenums(source)


def _load(file: File) -> dict:
    """Return a file's variables. Structures become dictionaries, and cells become lists."""
    with on_disk(file) as path, warnings.catch_warnings(action="ignore"):
        with path.open("rb") as content:
            is_hdf5 = content.read(HEADER_BYTES).endswith(HDF5_ENDING)
        try:
            if is_hdf5:
                return _load_hdf5(path)
            require_memory(_unpacked_size(path), "its variables", _SMALLER)
            variables = loadmat(path, appendmat=False, simplify_cells=True)
        except (InputError, MemoryError, RecursionError):
            raise
        except Exception as error:  # Damage shows as an error of almost any class.
            cause = str(error)[:QUOTED_LENGTH]
            raise NotTracks(f"it is a damaged MATLAB file ({cause!r}). Is it cut short?") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _unpacked_size(path: Path) -> int:
    """Return the bytes that the variables of a file of version 5 to 7 say that they take."""
    total = 0
    with path.open("rb") as file:
        layout = "<II" if file.read(HEADER_BYTES).endswith(b"IM") else ">II"
        while len(tag := file.read(TAG_BYTES)) == TAG_BYTES:
            kind, size = struct.unpack(layout, tag)
            end = file.tell() + size
            if kind == COMPRESSED_TYPE:
                tag = zlib.decompressobj().decompress(file.read(PACKED_TAG_BYTES), TAG_BYTES)
                _, size = struct.unpack(layout, tag)
            total += size
            file.seek(end)
    return total


def _load_hdf5(path: Path) -> dict:
    """Return the variables of a file of version 7.3, which is HDF5."""
    try:
        import h5py
    except ImportError:
        raise InputError("MATLAB 7.3 files need h5py. Install it with: pip install h5py") from None
    visited = set()

    def members(group: "h5py.Group") -> dict:
        # Any other link may lead to another file.
        own = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        return {name: value(group[name]) for name in own if not name.startswith("#")}

    def value(node: "h5py.Group | h5py.Dataset") -> object:
        if "MATLAB_empty" in node.attrs or node.id in visited:  # references may go in circles
            return np.empty(0)
        visited.add(node.id)
        if isinstance(node, h5py.Group):
            return members(node)
        if node.external or node.is_virtual or "MATLAB_object_decode" in node.attrs:
            return None
        require_memory(node.nbytes, f"its variable {node.name}", _SMALLER)
        array = node[()].T
        if h5py.check_ref_dtype(node.dtype):
            return [value(node.file[reference]) for reference in array.ravel()]
        if node.attrs.get("MATLAB_class") == b"char":
            return np.squeeze(["".join(map(chr, row)) for row in array])
        return np.squeeze(array)

    with h5py.File(path, "r") as file:
        return members(file)


def _tables(node: object, label: str, hints: Hints) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield a label and a table for each set of arrays in `node` that holds positions."""
    if isinstance(node, list) and _are_single_fixes(node, hints):
        node = {name: _single_values(node, name) for name in node[0]}
    if isinstance(node, list):
        for number, item in enumerate(node, start=1):
            yield from _tables(item, f"{label}:{number}", hints)
    if not isinstance(node, dict):
        return
    if "time" not in assign_roles(node, hints):
        node = {"time" if name.lower() in _TIME_NAMES else name: node[name] for name in node}
    roles = assign_roles(node, hints)
    if set(missing_roles(roles)) - {"time"}:
        for name, inner in node.items():
            yield from _tables(inner, f"{label}:{name}", hints)
        return
    east = node[roles.get("lon") or roles["x"]]
    if not _is_cell(east):
        yield label, _table(node, roles, label)
        return
    for index in range(len(east)):
        own = {name: _item(value, index, len(east)) for name, value in node.items()}
        if np.size(east[index]):
            yield f"{label}:{index + 1}", _table(own, roles, f"{label}:{index + 1}")


def _are_single_fixes(items: list, hints: Hints) -> bool:
    """Return whether an array has a structure for each fix, as the files of SWIFT buoys do."""
    if not items or not all(isinstance(item, dict) for item in items):
        return False
    east_name = assign_roles(items[0], hints).get("lon")
    return east_name is not None and all(np.size(item.get(east_name)) <= 1 for item in items)


def _single_values(structures: list[dict], name: str) -> np.ndarray:
    """Return one field of all the `structures`, with NaN where it is not one number or text."""
    arrays = [_plain_array(structure.get(name)) for structure in structures]
    return np.array([np.nan if each is None or each.size != 1 else each.item() for each in arrays])


def _is_cell(value: object) -> bool:
    return isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)


def _item(value: object, index: int, count: int) -> object:
    """Return one drifter's part of a variable, or all of it if the drifters share it."""
    has_one_each = isinstance(value, list | np.ndarray) and getattr(value, "ndim", 1) > 0
    return value[index] if has_one_each and len(value) == count else value  # type: ignore


def _table(variables: dict, roles: dict[str, str], label: str) -> pd.DataFrame:
    """Return a row for each position in some arrays, and none for a matrix's padding."""
    arrays = {name: _plain_array(value) for name, value in variables.items()}
    east_name, north_name = (roles.get("lon") or roles["x"]), (roles.get("lat") or roles["y"])
    east, north = arrays[east_name], arrays[north_name]
    time = arrays[roles["time"]] if "time" in roles else east
    if east is None or north is None or time is None:
        raise NotTracks(
            "its times and positions are not plain arrays. Save a datetime as its datenum."
        )
    if east.shape != north.shape or east.ndim > 2:
        raise NotTracks("it holds a grid, not tracks: its positions do not share a shape.")
    is_date_vector = east.ndim == 1 and time.shape == (len(east), 6)
    if is_date_vector:
        parts = ("year", "month", "day", "hour", "minute", "second")
        arrays |= dict(zip(parts, time.T, strict=True))
    if east.ndim == 2 and _time_axis(time, east, north) == 0:
        arrays = {name: None if array is None else array.T for name, array in arrays.items()}
        east = east.T

    columns = {}
    for name, array in arrays.items():
        if array is None:
            continue
        is_by_drifter = east.ndim == 2 and array.shape == east.shape[:1]
        if is_by_drifter and name != roles.get("time"):
            array = array[:, None]
        elif array.shape not in (east.shape, east.shape[-1:], ()):
            continue
        columns[name] = np.broadcast_to(array, east.shape).ravel()
    if "time" in roles and roles["time"] not in columns and not is_date_vector:
        raise NotTracks(f"its variable {roles['time']} does not have one value for each position.")
    table = pd.DataFrame(columns)
    if east.ndim < 2:
        return table
    if roles.get("id") not in table or table[roles["id"]].nunique() == 1:
        numbers = np.repeat(np.arange(len(east)) + 1, east.shape[1])
        table["id"] = pd.Categorical(numbers).rename_categories(lambda row: f"{label}:{row}")
    return table[table[east_name].notna() | table[north_name].notna()]


def _plain_array(value: object) -> np.ndarray | None:
    """Return numbers or texts as an array, or None for anything else, such as an object."""
    if _is_cell(value):
        items = np.asarray(value, object).ravel() if isinstance(value, np.ndarray) else value
        if any(isinstance(item, dict | list) or np.ndim(item) for item in items):  # type: ignore
            return None
        value = [np.asarray(item).item() for item in items]  # type: ignore
    array = np.asarray(value)
    return array if array.dtype.kind in "fiubU" else None


def _time_axis(time: np.ndarray, east: np.ndarray, north: np.ndarray) -> int:
    """Return the axis of a matrix of positions along which time runs."""
    if time.ndim == 1 and east.shape[0] != east.shape[1]:
        return 0 if len(time) == east.shape[0] else 1
    if time.ndim == 2 and time.dtype.kind in "fiu":
        rises = [np.mean(np.diff(time.astype(float), axis=axis) > 0) for axis in (0, 1)]
        if abs(rises[0] - rises[1]) > 1 / 4:
            return int(np.argmax(rises))
    # Otherwise a drifter's next position is taken to be nearer than another drifter's.
    steps = [np.hypot(np.diff(east, axis=axis), np.diff(north, axis=axis)) for axis in (0, 1)]
    return int(np.argmin([pd.Series(step.ravel()).median() for step in steps]))


def _only_matrix(variables: dict, hints: Hints) -> pd.DataFrame:
    """Return a file's one matrix as a table whose columns go by their numbers."""
    matrices = [value for value in variables.values() if getattr(value, "ndim", 0) == 2]
    if len(matrices) == 1 and hints.columns and all(map(str.isdecimal, hints.columns.values())):
        return pd.DataFrame(matrices[0]).rename(columns=lambda index: str(index + 1))
    raise NotTracks(
        f"it has no arrays named lon and lat. Its variables are: {list_names(variables)}. "
        f"Name them with {advice_on_names(variables, hints)}, or by number for the columns of its "
        "only matrix. A MATLAB table must be saved with writetable."
    )


def _with_datenums(source: SourceColumns) -> SourceColumns:
    """Return `source` with a unit for the times that can only be MATLAB's count of days."""
    columns = dict(source.columns)
    for role in columns.keys() & {"time", "date"}:
        column = columns[role]
        is_number = column.values.dtype.kind in "fiu"
        if is_number and not column.unit and DATENUMS[0] < column.values.median() < DATENUMS[1]:
            columns[role] = replace(column, unit="datenum")
    return replace(source, columns=columns)


FORMAT = TrackFormat((".mat",), _recognises, _read)
