"""Drifter tracks, from whatever holds them."""

from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from torchlda.errors import InputError
from torchlda.files import reading
from torchlda.io import netcdf, tables
from torchlda.io.cleaning import clean

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | xr.Dataset
SUFFIXES = {".csv", ".tsv", ".nc", ".nc4"}


@dataclass(frozen=True)
class Tracks:
    """Cleaned drifter tracks.

    Attributes:
        fixes: The columns `id` (text), `time` (UTC), `lon` and `lat` (degrees) and `segment`, by drifter and time.
            A new segment starts where cleaning removed a stretch: no velocity may be made across that hole.
            Where the files have them, also `u_wind` and `v_wind` (m/s), a floe's `rotation` (rad/s) and `radius`
            (m), and `error` (m, the standard deviation of one coordinate), with NaN where one is missing.
        dropped: How many rows were left out, by reason.
        ice: Whether the tracks are of sea ice.
        origin: For planar tracks with no place on the Earth, their middle `(x, y)` in metres. `lon` and `lat` then
            stand for the offsets from it, in the Mercator projection.
    """

    fixes: pd.DataFrame
    dropped: dict[str, int]
    ice: bool = False
    origin: tuple[float, float] | None = None

    def summary(self) -> dict[str, object]:
        """What `torchlda inspect --json` prints."""
        fixes = self.fixes
        return {
            "drifters": fixes.id.nunique(),
            "fixes": len(fixes),
            "start": f"{fixes.time.min().round('s').isoformat()}Z",
            "end": f"{fixes.time.max().round('s').isoformat()}Z",
            "lat_min": float(fixes.lat.min()),
            "lat_max": float(fixes.lat.max()),
            "dropped": dict(self.dropped),
        }


def read_tracks(sources: Source | Iterable[Source]) -> Tracks:
    """Read and clean tracks from CSV or NetCDF files, folders of them, data frames or datasets.

    An id found in several sources is one drifter, unless that would put it in two places at once.

    >>> times = ["2020-09-11 12:00", "2020-09-11 13:00", "2020-09-11 14:00"]
    >>> tracks = read_tracks(pd.DataFrame({"time": times, "lon": [-68.78, -68.79, None], "lat": 48.5}))
    >>> len(tracks.fixes), tracks.dropped
    (2, {'no position': 1})
    """
    found = expand(sources)
    if not found:
        raise InputError("No track files were given.")
    labels = [source.stem if isinstance(source, Path) else f"source {i + 1}" for i, source in enumerate(found)]
    frames = [
        _read(source, label).assign(source=i) for i, (source, label) in enumerate(zip(found, labels, strict=True))
    ]
    fixes, dropped = clean(_separate_namesakes(pd.concat(frames, ignore_index=True).astype({"id": "string"})))
    if fixes.empty:
        reasons = ", ".join(f"{count} with {reason}" for reason, count in dropped.items())
        raise InputError(f"No usable fixes were found: {'dropped ' + reasons if dropped else 'there are no rows'}.")
    return Tracks(fixes.assign(segment=0), dropped)


def expand(sources: Source | Iterable[Source]) -> list[Path | pd.DataFrame | xr.Dataset]:
    """`sources` as a list, with each folder replaced by its track files."""
    if isinstance(sources, pd.DataFrame | xr.Dataset):
        return [sources]
    if not isinstance(sources, str | PathLike):
        return [each for source in sources for each in expand(source)]
    if not (path := Path(sources)).is_dir():
        return [path]
    files = sorted(file for file in path.iterdir() if file.suffix.lower() in SUFFIXES and file.name[0] != ".")
    if not files:
        raise InputError(f"The folder {path} has no CSV or NetCDF files.")
    return list(files)


def _read(source: Path | pd.DataFrame | xr.Dataset, label: str) -> pd.DataFrame:
    with reading(source if isinstance(source, Path) else label):
        if isinstance(source, pd.DataFrame):
            return tables.from_frame(source, label)
        if isinstance(source, xr.Dataset):
            return netcdf.from_dataset(source, label)
        return netcdf.read_netcdf(source) if netcdf.is_netcdf(source) else tables.read_table(source)


def _separate_namesakes(fixes: pd.DataFrame) -> pd.DataFrame:
    """Number by source the ids whose sources overlap in time without sharing their fixes."""
    fixes, source = fixes.drop(columns="source"), fixes.source
    if source.nunique() > 1:
        fresh = fixes.round({"lon": 3, "lat": 3}).dropna().drop_duplicates()
        spans = fresh.groupby(["id", source]).time.agg(["min", "max"]).sort_values("min")
        ended = spans["max"].groupby("id").cummax().groupby("id").shift()
        shared = fixes.id.isin(spans.index[spans["min"] < ended].get_level_values("id"))
        fixes["id"] = fixes.id.mask(shared, fixes.id + " (" + (source + 1).astype(str) + ")")
    return fixes
