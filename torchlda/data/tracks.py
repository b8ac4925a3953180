"""Drifter tracks, from whatever holds them."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import union_categoricals

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.files import reading
from torchlda.data.cleaning import UNREADABLE, clean
from torchlda.data.legs import HOUR, Clock
from torchlda.geo.earth import PLANE
from torchlda.io import netcdf
from torchlda.io.tracks import layouts, tables
from torchlda.io.tracks.clocks import times_of
from torchlda.io.tracks.columns import NotTracks, Table
from torchlda.io.tracks.hints import Hints, rules_named
from torchlda.io.tracks.identities import identify, separate_namesakes
from torchlda.io.tracks.measurements import measurements
from torchlda.io.tracks.positions import place, positions

if TYPE_CHECKING:
    from torchlda.data.points import PointObservations
    from torchlda.geo.frame import Frame

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | xr.Dataset
SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".nc", ".nc4", ".cdf", ".parquet", ".pq"}
PACKED = {".gz", ".bz2", ".xz"}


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
        files: Those that were read, which no output may replace.
    """

    fixes: pd.DataFrame
    dropped: dict[str, int]
    ice: bool = False
    origin: tuple[float, float] | None = None
    files: tuple[Path, ...] = ()

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The fixes' longitudes and latitudes; or, for planar tracks, their x and y in metres."""
        lon, lat = self.fixes.lon.to_numpy(), self.fixes.lat.to_numpy()
        if self.origin is None:
            return lon, lat
        x, y = PLANE(lon, lat)
        return np.round(x + self.origin[0], 4), np.round(y + self.origin[1], 4)

    def to_points(self, frame: "Frame | None" = None, *, step: float | None = None) -> "PointObservations":
        """Return the velocity between each pair of fixes, which is what filters and `assimilate` read.

        Args:
            frame: The projection, epoch and units to use, such as a model's `frame`. By default it
                is in metres and seconds, around the tracks, with time zero at the first fix.
            step: The time between the two fixes, in hours. By default, the drifters' usual interval.

        >>> times = pd.date_range("2024-05-01", periods=4, freq="h")
        >>> tracks = read_tracks(pd.DataFrame({"time": times, "lon": [0, 0.01, 0.02, 0.03], "lat": 0.5}))
        >>> tracks.to_points().to_measurements().values.round(decimals=2)[0].abs().tolist()
        [0.31, 0.0]
        """
        # Reading tracks needs no PyTorch, so that is imported only here.
        from torchlda.data.conversion import frame_of, velocities_of

        if step is not None and not 0 < step < np.inf:
            raise InputError(f"The step must be positive, not {step}.")
        clock = Clock.of(self.fixes, step and HOUR * step)
        return velocities_of(self, frame or frame_of(self), clock, wind=True, rotation=True)

    def summary(self) -> dict[str, object]:
        """Return the counts of drifters and fixes, their ranges, and what cleaning dropped."""
        fixes = self.fixes
        ranges: dict[str, object] = dict.fromkeys(["start", "end", "lat_min", "lat_max"])
        if len(fixes):
            start, end = (f"{time.round('s').isoformat()}Z" for time in (fixes.time.min(), fixes.time.max()))
            ranges |= {"start": start, "end": end}
            x, y = self.coordinates()
            for name, values in ({"lat": y} if self.origin is None else {"x": x, "y": y}).items():
                ranges |= {f"{name}_min": float(values.min()), f"{name}_max": float(values.max())}
        return {"drifters": fixes.id.nunique(), "fixes": len(fixes), **ranges, "dropped": dict(self.dropped)}


def read_tracks(
    sources: Source | Iterable[Source],
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    dates: Literal["dmy", "mdy", "ymd"] | None = None,
    crs: str | None = None,
    ice: bool | None = None,
    keep: str | Iterable[str] = (),
) -> Tracks:
    """Read and clean tracks from text tables, Parquet, NetCDF or Zarr, folders of them, data frames or datasets.

    An id found in several sources is one drifter, unless that would put it in two places at once.

    Args:
        columns: The column or variable for a role, like `{"id": "tag"}`, where its name does not tell.
        units: The unit for a role, like `{"x": "km", "time": "days since 1950-01-01"}`. That of dates is their zone.
        dates: The order of day, month and year in dates like 01/02/2020.
        crs: The projection of x and y, like "EPSG:3413".
        ice: Whether the tracks are of sea ice. By default, whether all the sources say so.
        keep: Cleaning rules to switch off, by the names that `dropped` gives them, or "all".

    >>> times = ["2020-09-11 12:00", "2020-09-11 13:00", "2020-09-11 14:00"]
    >>> tracks = read_tracks(pd.DataFrame({"time": times, "lon": [-68.78, -68.79, None], "lat": 48.5}))
    >>> len(tracks.fixes), tracks.dropped
    (2, {'no position': 1})
    """
    tracks = inspect_tracks(sources, Hints(columns or {}, units or {}, dates, crs, ice), keep)
    if tracks.fixes.empty:
        raise InputError(why_empty(tracks))
    return tracks


def inspect_tracks(sources: Source | Iterable[Source], hints: Hints, keep: str | Iterable[str]) -> Tracks:
    """As `read_tracks`, but cleaning may leave no fixes, so long as some could be read."""
    rules = rules_named(keep)
    fixes, ice, origin = _gather(listed := _listed(sources), hints)
    fixes, dropped = clean(fixes, rules, ice, origin is not None)
    tracks = Tracks(fixes, dropped, ice, origin, tuple(x.absolute() for x, _ in listed if isinstance(x, Path)))
    if fixes.empty and dropped.keys() <= UNREADABLE.keys():
        raise InputError(why_empty(tracks))
    return tracks


def why_empty(tracks: Tracks) -> str:
    """Why no fix is left, and the argument that would keep the most."""
    if not tracks.dropped:
        return "No usable fixes were found: there are no rows."
    reasons = "; ".join(f"{reason}: {count}" for reason, count in tracks.dropped.items())
    worst = max(tracks.dropped, key=tracks.dropped.__getitem__)
    advice = "Are the right `columns` read?" if worst in UNREADABLE else f"`keep='{worst}'` switches that rule off."
    return f"No usable fixes were found ({reasons}). {advice}"


def expand(sources: Source | Iterable[Source]) -> list[Path | pd.DataFrame | xr.Dataset]:
    """`sources` as a list, with each folder replaced by its track files. A Zarr folder is one file."""
    return [source for source, _ in _listed(sources)]


def _listed(sources: Source | Iterable[Source]) -> list[tuple[Path | pd.DataFrame | xr.Dataset, bool]]:
    """Each source, and whether it was only found in a folder."""
    if isinstance(sources, pd.DataFrame | xr.Dataset):
        return [(sources, False)]
    if not isinstance(sources, str | PathLike):
        if not isinstance(sources, Iterable) or isinstance(sources, bytes | np.ndarray | xr.DataArray):
            raise InputError(f"Tracks come from paths, data frames or datasets, not from {type(sources).__name__}.")
        return [each for source in sources for each in _listed(source)]
    with reading(path := Path(sources)):
        if not path.is_dir() or netcdf.is_zarr(path):
            return [(path, False)]
        files = _files_in(path)
    if not files:
        raise InputError(f"The folder {path} has no CSV, NetCDF, Parquet or Zarr files.")
    return [(file, True) for file in files]


def _files_in(folder: Path) -> list[Path]:
    """Its track files; or, if it has none, those of its folders."""
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$")))
    files = [x for x in entries if netcdf.is_zarr(x) or (x.is_file() and _unpacked(x).suffix.lower() in SUFFIXES)]
    return files or [file for x in entries if x.is_dir() and not x.is_symlink() for file in _files_in(x)]


def _unpacked(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in PACKED else path


def _gather(
    sources: list[tuple[Path | pd.DataFrame | xr.Dataset, bool]], hints: Hints
) -> tuple[pd.DataFrame, bool, tuple[float, float] | None]:
    """Every row of `sources`, whether they are of ice, and the origin of their plane."""
    frames, labels, icy, passed = [], [], [], []
    for i, (source, optional) in enumerate(sources):
        label = _unpacked(source).stem if isinstance(source, Path) else f"source {i + 1}"
        with reading(source if isinstance(source, Path) else label):
            try:
                table = _table(source, label, hints)
            except NotTracks as error:
                if not optional:
                    raise
                passed.append(f"{source}: {error}")
                continue
            frames.append(_fixes(table, hints))
        labels.append(label)
        icy.append(table.ice)
        del table
    if not frames:
        if not passed:
            raise InputError("No track files were given.")
        below = [x for x in Path(str(sources[0][0])).parent.iterdir() if x.is_dir() and _files_in(x)]
        advice = f" Folders beside a table are not read: for the tracks in {min(below)}, name it." if below else ""
        raise InputError(f"Cannot read {passed[0]}{advice}")
    for complaint in passed:
        warnings.warn(f"Passed over {complaint}", InputWarning, 4)
    fixes = pd.concat([frame.drop(columns="id") for frame in frames], ignore_index=True)
    fixes.insert(0, "id", union_categoricals([frame.id for frame in frames], sort_categories=True))
    fixes, origin = place(fixes)
    if len(frames) > 1:
        fixes["id"] = separate_namesakes(fixes, np.repeat(np.arange(len(frames)), [len(x) for x in frames]), labels)
    return fixes, all(icy) if hints.ice is None else hints.ice, origin


def _table(source: Path | pd.DataFrame | xr.Dataset, label: str, hints: Hints) -> Table:
    if isinstance(source, pd.DataFrame):
        return tables.from_frame(source, label, hints)
    if isinstance(source, xr.Dataset):
        return layouts.from_dataset(source, label, hints)
    if source.is_dir() or netcdf.is_netcdf(source):
        # Masking would turn whole numbers into floats, and long ids would lose digits.
        with netcdf.opened(source, decode_times=False, masked=False) as dataset:
            return layouts.from_dataset(dataset, label, hints)
    return (tables.read_parquet if tables.is_parquet(source) else tables.read_text)(source, label, hints)


def _fixes(table: Table, hints: Hints) -> pd.DataFrame:
    time = times_of(table.columns, hints.dates)
    fixes = pd.DataFrame({"time": time, **positions(table, hints), **measurements(table, time, hints)})
    return fixes.assign(id=identify(table, fixes, hints))
