"""Tracks in tables: delimited text, Parquet, or a data frame."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from torchlda.core.errors import InputError
from torchlda.io.parsing import names, text
from torchlda.io.tracks.columns import Column, Table, assign, lacking, require
from torchlda.io.tracks.hints import Hints

NEEDED = ("time", "lon", "lat")
_NUMERIC = ("lon", "lat", "x", "y", "u_wind", "v_wind", "wind_speed", "wind_from", "rotation", "area", "error")
_ADVICE = (
    " Name them with `columns={'time': 'NAME', 'lon': 'NAME', 'lat': 'NAME'}`, or by number if there is no header."
)


def read_text(path: Path, label: str, hints: Hints) -> Table:
    """The tracks in delimited text."""
    if hints.columns and all(wish.isdecimal() for wish in hints.columns.values()):
        header = text.numbered_header(path, max(map(int, hints.columns.values())))
    else:
        header = text.find_header(path, lambda cells: 3 - len(lacking(assign(cells, hints))), NEEDED, _ADVICE)
    roles, ids = _choose(header.names, hints)
    numeric = {name for role, name in roles.items() if role in _NUMERIC}
    return _table(text.read_columns(path, header, [*roles.values(), *ids], numeric), header.names, label, hints, {})


def is_parquet(path: Path) -> bool:
    """Whether the file starts as Parquet does."""
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def read_parquet(path: Path, label: str, hints: Hints) -> Table:
    """The tracks in a Parquet file."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError("Parquet needs pyarrow. Install it with: pip install 'torchlda[parquet]'") from None
    try:
        with path.open("rb") as content:
            file = parquet.ParquetFile(content)
            schema = file.schema_arrow
            roles, ids = _choose(schema.names, hints)
            table = file.read(list(dict.fromkeys([*roles.values(), *ids])))
        # As objects, long ids keep their digits beside missing ones.
        frame = table.replace_schema_metadata().to_pandas(integer_object_nulls=True)
        stated = {field.name: (field.metadata or {}).get(b"units", b"").decode() for field in schema}
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"it cannot be read as Parquet ({str(error).strip()[:80]!r}). Is it cut short?") from None
    return _table(frame, schema.names, label, hints, stated)


def from_frame(frame: pd.DataFrame, label: str, hints: Hints) -> Table:
    """The tracks in a data frame, whose index counts as columns."""
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    listed = [str(name) for name in frame.columns]
    return _table(frame.set_axis(listed, axis=1), listed, label, hints, {})


def column(frame: pd.DataFrame, role: str) -> pd.Series:
    """The one column that is named for `role`."""
    if (name := names.find(role, frame.columns)) is None:
        raise InputError(f"no column is named {role}.")
    return _only(frame, name)


def _only(frame: pd.DataFrame, name: str) -> pd.Series:
    first, *copies = (frame.iloc[:, i] for i, title in enumerate(frame.columns.tolist()) if title == name)
    if not all(map(first.equals, copies)):
        raise InputError(f"more than one column is named {name}.")
    return first


def _choose(listed: list[str], hints: Hints) -> tuple[dict[str, str], list[str]]:
    """The name for each role, and the names that could be ids."""
    roles = assign(listed, hints)
    require(roles, listed, hints, "column")
    if "id" in hints.columns:
        return roles, [roles["id"]]
    ids = [name for _, name in names.every("id", listed)] + [name for name in listed if names.is_numbering(name)]
    return roles, list(dict.fromkeys(ids))


def _table(frame: pd.DataFrame, listed: list[str], label: str, hints: Hints, stated: Mapping[str, str]) -> Table:
    def pick(name: str, role: str) -> Column:
        values = _only(frame, name)
        if values.dtype == object and len(values) and not pd.api.types.is_scalar(values.iloc[0]):
            raise InputError(f"its column {name} holds lists or objects. It needs one row for each fix.")
        return Column(name, values, hints.unit(role) or stated.get(name) or names.unit(name))

    roles, ids = _choose(listed, hints)
    ice = any(map(names.is_floe, listed)) or "day_of_fix" in roles  # only the Arctic buoy programme has POS_DOY
    columns = {role: pick(name, role) for role, name in roles.items()}
    return Table(columns, [pick(name, "id") for name in ids], label, listed, ice=ice)
