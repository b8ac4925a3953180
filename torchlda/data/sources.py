"""Listing the sources of tracks, and reading all their rows into one table."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import union_categoricals

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.files import reading
from torchlda.io import netcdf
from torchlda.io.tracks import datasets, tables
from torchlda.io.tracks.clocks import times_of
from torchlda.io.tracks.columns import NotTracks, SourceColumns
from torchlda.io.tracks.hints import Hints
from torchlda.io.tracks.identities import identify, separate_namesakes
from torchlda.io.tracks.measurements import read_measurements
from torchlda.io.tracks.positions import read_positions, with_lon_lat

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | xr.Dataset
TRACK_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".nc", ".nc4", ".cdf", ".parquet", ".pq"}
COMPRESSED_SUFFIXES = {".gz", ".bz2", ".xz"}
HIDDEN_PREFIXES = (".", "~$")  # the second is that of a spreadsheet's lock file


@dataclass(frozen=True)
class ListedSource:
    """One file, data frame or dataset. One that was only found in a folder need not hold tracks."""

    content: Path | pd.DataFrame | xr.Dataset
    found_in_folder: bool = False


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
    sources: list[ListedSource], hints: Hints
) -> tuple[pd.DataFrame, bool, tuple[float, float] | None]:
    """Return every row of the sources, whether they are of ice, and the origin of any plane."""
    frames = []
    labels = []
    all_are_ice = True
    passed_over = []
    for number, source in enumerate(sources, start=1):
        content = source.content
        label = _uncompressed(content).stem if isinstance(content, Path) else f"source {number}"
        with reading(content if isinstance(content, Path) else label):
            try:
                columns = _read_columns(content, label, hints)
            except NotTracks as error:
                if not source.found_in_folder:
                    raise
                passed_over.append(f"{content}: {error}")
                continue
            frames.append(_fixes_of(columns, hints))
        labels.append(label)
        all_are_ice = all_are_ice and columns.ice
        del columns  # to free its memory before the next source is read

    if not sources:
        raise InputError("No track files were given.")
    if not frames:
        folder = Path(str(sources[0].content)).parent
        raise InputError(f"Cannot read {passed_over[0]}{_advice_on_subfolders(folder)}")
    for complaint in passed_over:
        warnings.warn(f"Passed over {complaint}", InputWarning, stacklevel=4)

    fixes = pd.concat([frame.drop(columns="id") for frame in frames], ignore_index=True)
    fixes.insert(0, "id", union_categoricals([frame.id for frame in frames], sort_categories=True))
    fixes, origin = with_lon_lat(fixes)
    if len(frames) > 1:
        source_of_row = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
        fixes["id"] = separate_namesakes(fixes, source_of_row, labels)
    ice = all_are_ice if hints.ice is None else hints.ice
    return fixes, ice, origin


def _list_path(path: Path) -> list[ListedSource]:
    """Return a file, or the track files in a folder. A Zarr folder is one file."""
    with reading(path):
        if not path.is_dir() or netcdf.is_zarr(path):
            return [ListedSource(path)]
        files = _track_files_in(path)
    if not files:
        raise InputError(f"The folder {path} has no CSV, NetCDF, Parquet or Zarr files.")
    return [ListedSource(file, found_in_folder=True) for file in files]


def _track_files_in(folder: Path) -> list[Path]:
    """Return a folder's track files or, if it has none, those of its subfolders."""
    entries = sorted(path for path in folder.iterdir() if not path.name.startswith(HIDDEN_PREFIXES))
    files = [path for path in entries if _may_hold_tracks(path)]
    if not files:
        for path in entries:
            if path.is_dir() and not path.is_symlink():
                files += _track_files_in(path)
    return files


def _may_hold_tracks(path: Path) -> bool:
    if netcdf.is_zarr(path):
        return True
    return path.is_file() and _uncompressed(path).suffix.lower() in TRACK_SUFFIXES


def _uncompressed(path: Path) -> Path:
    """Return `path` without a suffix such as ".gz"."""
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED_SUFFIXES else path


def _advice_on_subfolders(folder: Path) -> str:
    """Return a sentence that points to a subfolder with track files, or "" if there is none."""
    subfolders = [path for path in folder.iterdir() if path.is_dir() and _track_files_in(path)]
    if not subfolders:
        return ""
    return f" Folders beside a table are not read: for the tracks in {min(subfolders)}, name it."


def _read_columns(
    source: Path | pd.DataFrame | xr.Dataset, label: str, hints: Hints
) -> SourceColumns:
    """Return the columns of one source, from the reader that suits its content."""
    if isinstance(source, pd.DataFrame):
        return tables.from_frame(source, label, hints)
    if isinstance(source, xr.Dataset):
        return datasets.from_dataset(source, label, hints)
    if source.is_dir() or netcdf.is_netcdf(source):
        # Masking would turn whole numbers into floats, and long ids would lose digits.
        with netcdf.open_netcdf(source, decode_times=False, masked=False) as dataset:
            return datasets.from_dataset(dataset, label, hints)
    if tables.is_parquet(source):
        return tables.read_parquet(source, label, hints)
    return tables.read_text(source, label, hints)


def _fixes_of(source: SourceColumns, hints: Hints) -> pd.DataFrame:
    """Return the time, the place, the measurements and the id in each row of a source."""
    time = times_of(source.columns, hints.dates)
    positions = read_positions(source, hints)
    measurements = read_measurements(source, time, hints)
    fixes = pd.DataFrame({"time": time, **positions, **measurements})
    return fixes.assign(id=identify(source, fixes, hints))
