"""Listing the sources of observations, and reading all their rows."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import union_categoricals

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.files import reading
from torchlda.data.unfinished import unfinished_line, warn_of_unfinished, without_last_line
from torchlda.io import netcdf
from torchlda.io.instruments.recognition import instrument_of
from torchlda.io.instruments.requests import Requests
from torchlda.io.instruments.rows import read_rows
from torchlda.io.parsing import zones
from torchlda.io.parsing.packing import File, without_compression
from torchlda.io.tracks import datasets, tables
from torchlda.io.tracks.columns import TIME_PARTS, NotTracks, SourceColumns, refusal_of
from torchlda.io.tracks.files import Breadth, format_of, read_file, track_suffixes
from torchlda.io.tracks.hints import TRACKS, Hints
from torchlda.io.tracks.ids.cards import join_memory_cards, other_card_files
from torchlda.io.tracks.ids.identities import identify, separate_namesakes, warn_of_lookalikes
from torchlda.io.tracks.measurements import read_measurements
from torchlda.io.tracks.positions import read_positions, with_lon_lat
from torchlda.io.tracks.times.clocks import read_times
from torchlda.io.tracks.types import one_type_each, read_types

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | xr.Dataset
# Files with these suffixes usually hold data. Those of the other formats, such as JSON or a
# workbook, are as often notes on the data, or copies of it to look at.
DATA_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".nc", ".nc4", ".cdf", ".parquet", ".pq"}
BACKUP_SUFFIXES = (".bak", ".old", ".orig", ".tmp", ".part", "~")
HIDDEN_PREFIXES = (".", "~$")  # the second is that of a spreadsheet's lock file
_WHEN_AND_WHERE = {"id", "time", "date", "clock", "lon", "lat", *TIME_PARTS}


@dataclass(frozen=True)
class ListedSource:
    """One file, data frame or dataset. One that was only found in a folder need not hold tracks."""

    content: Path | pd.DataFrame | xr.Dataset
    found_in_folder: bool = False


@dataclass(frozen=True)
class SourceRows:
    """Every row of some sources.

    Attributes:
        fixes: The id, the time, the place and the measurements of each row.
        ice: Whether the tracks are of sea ice.
        origin: The middle of the plane, for tracks with no place on the Earth.
        extras: The other columns of each table, in the order of `fixes`. They are left out unless
            the hints ask for all columns.
    """

    fixes: pd.DataFrame
    ice: bool
    origin: tuple[float, float] | None
    extras: list[pd.DataFrame]


@dataclass(frozen=True)
class InstrumentRows:
    """Every row of one table from a radar, an altimeter or a current meter."""

    instrument: str
    rows: pd.DataFrame
    label: str
    path: Path | None


@dataclass(frozen=True)
class _TrackTable:
    """Every row of one table of tracks. Its `path` may lead on into an archive."""

    fixes: pd.DataFrame
    extras: pd.DataFrame | None
    label: str
    path: Path | None
    ice: bool
    instrument: str = TRACKS


def list_sources(sources: Source | Iterable[Source]) -> list[ListedSource]:
    """Return the sources one by one, with each folder replaced by its track files."""
    if isinstance(sources, pd.DataFrame | xr.Dataset):
        return [ListedSource(sources)]
    if isinstance(sources, str | PathLike):
        return _list_path(Path(sources))
    if not isinstance(sources, Iterable) or isinstance(sources, bytes | np.ndarray | xr.DataArray):
        raise InputError(
            f"Tracks come from paths, data frames or datasets, not from {type(sources).__name__}."
        )
    return [listed for source in sources for listed in list_sources(source)]


def read_sources(
    sources: list[ListedSource], hints: Hints, may_grow: bool = False
) -> tuple[SourceRows | None, list[InstrumentRows]]:
    """Return every row of the sources' tracks, if there are any, and of their other instruments.

    If the files `may_grow`, a last line that is half written is left for the next reading.
    """
    tables: list[_TrackTable] = []
    readings: list[InstrumentRows] = []
    passed_over = []
    originals: dict[Path, Path] = {}  # the data files that were read, by their names without suffix
    unmet = Requests(hints)
    for number, source in enumerate(sources, start=1):
        content = source.content
        path = content if isinstance(content, Path) else None
        label = without_compression(path).stem if path else f"source {number}"
        is_optional = source.found_in_folder
        if path and is_optional and not _is_data(path) and path.with_name(label) in originals:
            original = originals[path.with_name(label)].name
            passed_over.append(f"{path}: it is taken for a copy of {original}.")
            continue
        with reading(path or label):
            half_line = unfinished_line(path) if path and may_grow else b""
            finished = without_last_line(path) if path and half_line else content
            try:
                for columns in _read_tables(finished, label, hints):
                    table = _interpret(columns, label, path, hints)
                    if isinstance(table, InstrumentRows):
                        readings.append(table)
                    else:
                        tables.append(table)
                    unmet.note(columns, table.instrument)
                    del columns, table  # to free memory before the next table is read
            except NotTracks as error:
                if not is_optional:
                    raise
                passed_over.append(f"{content}: {error}")
                continue
        if path and half_line:
            warn_of_unfinished(path, half_line)
        if path and is_optional and _is_data(path):
            originals[path.with_name(label)] = path

    if not sources:
        raise InputError("No track files were given.")
    if not tables and not readings:
        folder = Path(str(sources[0].content)).parent
        raise InputError(f"Cannot read {passed_over[0]}{_advice_on_subfolders(folder)}")
    unmet.refuse()
    for complaint in passed_over:
        warnings.warn(f"Passed over {complaint}", InputWarning, stacklevel=4)
    return _joined(tables, hints) if tables else None, readings


def _interpret(
    source: SourceColumns, label: str, path: Path | None, hints: Hints
) -> _TrackTable | InstrumentRows:
    """Return the rows of one table, as those of the instrument that it is from."""
    time = read_times(_with_unit_of_time(source, hints), hints)
    places = pd.DataFrame({"time": time, **read_positions(source, hints)}, copy=False)
    instrument = instrument_of(source, places, hints)
    if instrument != TRACKS and hints.only_tracks:
        raise refusal_of(instrument)
    if instrument != TRACKS:
        return InstrumentRows(instrument, read_rows(instrument, source, places, hints), label, path)

    fixes = places.assign(**read_measurements(source, time, hints))
    ids = identify(source, fixes, hints)
    types = read_types(source, ids, is_named="type" in hints.columns)
    fixes = fixes.assign(id=ids) if types is None else fixes.assign(id=ids, type=types)
    extras = _extras_of(source, len(fixes)) if hints.all_columns else None
    member = path / source.member.lstrip("/") if path else None
    return _TrackTable(fixes, extras, label, member, source.ice)


def _joined(tables: list[_TrackTable], hints: Hints) -> SourceRows:
    """Return the rows of all the tables of tracks as one, with ids that tell the drifters apart."""
    frames = join_memory_cards([each.fixes for each in tables], [each.path for each in tables])
    unlabelled = [frame.drop(columns=["id", "type"], errors="ignore") for frame in frames]
    fixes = pd.concat(unlabelled, ignore_index=True)
    fixes.insert(0, "id", union_categoricals([frame.id for frame in frames], sort_categories=True))
    fixes, origin = with_lon_lat(fixes)
    if len(frames) > 1:
        source_of_row = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
        fixes["id"] = separate_namesakes(fixes, source_of_row, [each.label for each in tables])
    warn_of_lookalikes(fixes)
    if any("type" in frame for frame in frames):
        fixes["type"] = one_type_each(union_categoricals(list(map(_types_in, frames))), fixes.id)
    ice = all(each.ice for each in tables) if hints.ice is None else hints.ice
    extras = [each.extras for each in tables if each.extras is not None]
    return SourceRows(fixes, ice, origin, extras)


def _types_in(frame: pd.DataFrame) -> pd.Categorical:
    """Return the type in each row of a source's fixes, which is missing if it gives none."""
    if "type" in frame:
        return frame["type"].array
    return pd.Categorical.from_codes(np.full(len(frame), -1), pd.Index([], dtype="string"))


def _list_path(path: Path) -> list[ListedSource]:
    """Return a file, or the track files in a folder. A Zarr folder is one file."""
    with reading(path):
        if not path.is_dir() or netcdf.is_zarr(path):
            return [ListedSource(path)]
        files = _track_files_in(path)
    if not files:
        raise InputError(f"The folder {path} has no CSV, NetCDF or other track files.")
    return [ListedSource(file, found_in_folder=True) for file in files]


def _track_files_in(folder: Path) -> list[Path]:
    """Return a folder's track files, data files first. Without those, its subfolders' are added."""
    entries = sorted(path for path in folder.iterdir() if not path.name.startswith(HIDDEN_PREFIXES))
    skipped = other_card_files({path: path.stat().st_size for path in entries if path.is_file()})
    entries = [path for path in entries if path not in skipped]
    data = [path for path in entries if _is_data(path)]
    others = [path for path in entries if not _is_data(path) and _may_hold_tracks(path)]
    if not data:
        for path in entries:
            if path.is_dir() and not path.is_symlink():
                data += _track_files_in(path)
    # An archive beside a folder of the same name has been unpacked there.
    return data + [path for path in others if not path.with_suffix("").is_dir()]


def _is_data(path: Path) -> bool:
    has_suffix = without_compression(path).suffix.lower() in DATA_SUFFIXES
    return netcdf.is_zarr(path) or (has_suffix and path.is_file())


def _may_hold_tracks(path: Path) -> bool:
    """Return whether a file has the suffix of a format, or else the content of one."""
    if not path.is_file() or path.name.lower().endswith(BACKUP_SUFFIXES):
        return False
    if without_compression(path).suffix.lower() in track_suffixes():
        return True
    with suppress(InputError, OSError):
        found = format_of(path)
        return found.breadth == Breadth.SPECIFIC and DATA_SUFFIXES.isdisjoint(found.suffixes)
    return False


def _advice_on_subfolders(folder: Path) -> str:
    """Return a sentence that points to a subfolder with track files, or "" if there is none."""
    subfolders = [path for path in folder.iterdir() if path.is_dir() and _track_files_in(path)]
    if not subfolders:
        return ""
    return f" Folders beside a table are not read: for the tracks in {min(subfolders)}, name it."


def _read_tables(
    source: File | pd.DataFrame | xr.Dataset, label: str, hints: Hints
) -> Iterator[SourceColumns]:
    """Yield the columns of each table in a source, from the reader that suits its content."""
    if isinstance(source, pd.DataFrame):
        yield tables.from_frame(source, label, hints)
    elif isinstance(source, xr.Dataset):
        yield datasets.from_dataset(source, label, hints)
    else:
        yield from read_file(source, label, hints)


def _extras_of(source: SourceColumns, row_count: int) -> pd.DataFrame:
    """Return the columns of a source other than its id, its time and its position."""
    roles = _WHEN_AND_WHERE if "lon" in source.columns else _WHEN_AND_WHERE | {"x", "y"}
    used = {column.name for role, column in source.columns.items() if role in roles}
    columns = {column.name: column for column in (*source.unused, *source.columns.values())}
    values = {
        name: columns[name].values.array
        for name in source.all_names
        if name in columns and name not in used
    }
    return pd.DataFrame(values, index=pd.RangeIndex(row_count))


def _with_unit_of_time(source: SourceColumns, hints: Hints) -> SourceColumns:
    """Return `source` with the user's unit of time on its times of day, which have no other."""
    unit = hints.unit_for("time")
    if not unit or source.instrument:
        return source
    columns = dict(source.columns)
    if "clock" in columns:
        columns["clock"] = replace(columns["clock"], unit=unit)
    if zones.zone_named(unit):
        for role in columns.keys() & {"date", "hour"} - hints.units.keys():
            columns[role] = replace(columns[role], unit=unit)
    return replace(source, columns=columns)
