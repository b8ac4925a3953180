"""Cleaned drifter tracks, and the function that reads them from whatever holds them."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.units import HOUR
from torchlda.data.cleaning import UNREADABLE, clean
from torchlda.data.extras import ExtraColumns, are_large, stamps_of
from torchlda.data.legs import Clock
from torchlda.data.raw import RawRows, fingerprint
from torchlda.data.sources import InstrumentRows, Source, SourceRows, list_sources, read_sources
from torchlda.geo.earth import EQUATORIAL_PROJECTION
from torchlda.io.tracks.hints import Hints, rules_named

if TYPE_CHECKING:
    from torchlda.data.points import PointObservations
    from torchlda.geo.frame import Frame

PLANAR_DECIMALS = 4  # of a metre: this hides the rounding of the projection there and back


@dataclass(frozen=True)
class Tracks:
    """Cleaned drifter tracks, as `read_tracks` returns them.

    Args:
        fixes: A row for each fix, in order of drifter and time. The columns are `id` (text),
            `time` (UTC), `lon` and `lat` (degrees) and `segment`. A new segment starts where
            cleaning removed a stretch, and no velocity may be made across that hole. Where the
            files have them, there are also `u_wind` and `v_wind` (m/s), a floe's `rotation`
            (rad/s) and `radius` (m), and `error` (m, the standard deviation of one coordinate),
            with NaN where one is missing. If the files give the drifters' types, the column `type`
            has them as text, with "unknown" for a drifter that has none.
        dropped: How many rows were left out, by reason.
        ice: Whether the tracks are of sea ice.
        origin: For planar tracks with no place on the Earth, their middle `(x, y)` in metres.
            `lon` and `lat` then stand for the offsets from it, in the Mercator projection.
        files: The files that were read, which no output may replace.
        extra_source: Where `extras` finds its values. Only `read_tracks` sets it.
        raw: The rows before cleaning, which an update cleans again together with its own. Only
            `read_tracks` sets it.

    Examples:
        >>> times = pd.date_range("2024-05-01", periods=3, freq="h")
        >>> table = pd.DataFrame({"id": "a", "time": times, "lon": [5, 5.01, 5.02], "lat": 60})
        >>> tracks = read_tracks(table)
        >>> list(tracks.fixes.columns)
        ['id', 'time', 'lon', 'lat', 'segment']
        >>> tracks.summary()["end"]
        '2024-05-01T02:00:00Z'
    """

    fixes: pd.DataFrame
    dropped: dict[str, int]
    ice: bool = False
    origin: tuple[float, float] | None = None
    files: tuple[Path, ...] = ()
    extra_source: ExtraColumns | None = field(default=None, repr=False, compare=False)
    raw: RawRows | None = field(default=None, repr=False, compare=False)

    @cached_property
    def extras(self) -> pd.DataFrame:
        """The sources' other columns, such as a temperature, with a row for each row of `fixes`.

        They have the sources' own names and units. Those of sources over 10 MB are read when they
        are first asked for, so the files must still be there.

        Raises:
            InputError: If such files have changed since the tracks were read.

        Examples:
            >>> times = pd.date_range("2024-05-01", periods=3, freq="h")
            >>> table = pd.DataFrame({"time": times, "lon": [5, None, 5.02], "lat": 60})
            >>> read_tracks(table.assign(sst=[8.5, 8.6, 8.7])).extras.sst.tolist()
            [8.5, 8.7]
        """
        if self.extra_source is None:
            return pd.DataFrame(index=self.fixes.index)
        return self.extra_source.of(self.fixes)

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the fixes' longitudes and latitudes or, for planar tracks, x and y in metres."""
        lon = self.fixes.lon.to_numpy()
        lat = self.fixes.lat.to_numpy()
        if self.origin is None:
            return lon, lat
        east, north = EQUATORIAL_PROJECTION(lon, lat)
        x = np.round(east + self.origin[0], PLANAR_DECIMALS)
        y = np.round(north + self.origin[1], PLANAR_DECIMALS)
        return x, y

    def to_points(
        self, frame: "Frame | None" = None, *, step: float | None = None
    ) -> "PointObservations":
        """Return the velocity between each pair of fixes, which filters and `assimilate` read.

        Args:
            frame: The projection, epoch and units to use, such as a model's `frame`. By default it
                is in metres and seconds, around the tracks, with time zero at the first fix.
            step: The time between the two fixes, in hours. By default, it is the drifters' usual
                interval.

        Returns:
            The velocities in order of time, each at the middle of its two fixes.

        Raises:
            InputError: If the step is not positive, if the tracks give no velocity or never move,
                or if only one of the tracks and the frame has a place on the Earth.

        Examples:
            >>> times = pd.date_range("2024-05-01", periods=4, freq="h")
            >>> table = pd.DataFrame({"time": times, "lon": [0, 0.01, 0.02, 0.03], "lat": 0.5})
            >>> points = read_tracks(table).to_points()
            >>> points.velocity[0].abs().round(decimals=2).tolist()
            [0.31, 0.0]
        """
        # Reading tracks needs no PyTorch, so that is imported only here.
        from torchlda.data.conversion import frame_of, velocities_of

        if step is not None and not 0 < step < np.inf:
            raise InputError(f"The step must be positive, not {step}.")
        clock = Clock.of(self.fixes, None if step is None else HOUR * step)
        return velocities_of(self, frame or frame_of(self), clock, wind=True, rotation=True)

    def summary(self) -> dict[str, object]:
        """Return the counts of drifters and fixes, their ranges, and what cleaning dropped."""
        fixes = self.fixes
        summary: dict[str, object] = {"drifters": fixes.id.nunique(), "fixes": len(fixes)}
        summary |= dict.fromkeys(["start", "end", "lat_min", "lat_max"])
        if len(fixes):
            summary["start"] = iso_8601(fixes.time.min())
            summary["end"] = iso_8601(fixes.time.max())
            x, y = self.coordinates()
            coordinates = {"lat": y} if self.origin is None else {"x": x, "y": y}
            for name, values in coordinates.items():
                summary[f"{name}_min"] = float(values.min())
                summary[f"{name}_max"] = float(values.max())
        summary["dropped"] = dict(self.dropped)
        return summary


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
    """Read drifter tracks, and drop the fixes that cannot be right.

    Args:
        sources: One or several files, folders of them, data frames or datasets. A file may be a
            text table, a workbook, Parquet, NetCDF, Zarr, GPX, KML, JSON, NMEA or a MATLAB file.
            An id that is found in several is one drifter, unless that would put it in two places
            at once.
        columns: The column or variable for a role, like `{"id": "tag"}`, where its name does not
            tell.
        units: The unit for a role, like `{"x": "km", "time": "days since 1950-01-01"}`. The unit
            of dates is their time zone.
        dates: The order of day, month and year in dates like 01/02/2020.
        crs: The projection of x and y, like "EPSG:3413".
        ice: Whether the tracks are of sea ice. By default, they are if all the sources say so.
        keep: The cleaning rules to switch off, by the names that `Tracks.dropped` gives them, or
            "all". With "drogue lost", the fixes after a loss get a `type` of their own.

    Returns:
        The fixes that are left, and a count of those that each rule dropped.

    Raises:
        InputError: If a source cannot be read, if it could be read in more than one way, or if no
            fix is left. Where an argument would help, the message names it. The file of another
            instrument is refused too, since it is for `read_observations`.

    Examples:
        >>> times = ["2020-09-11 12:00", "2020-09-11 13:00", "2020-09-11 14:00"]
        >>> table = pd.DataFrame({"time": times, "lon": [-68.78, -68.79, None], "lat": 48.5})
        >>> tracks = read_tracks(table)
        >>> len(tracks.fixes), tracks.dropped
        (2, {'no position': 1})
    """
    hints = Hints(columns or {}, units or {}, dates, crs, ice)
    return inspect_tracks(sources, hints, keep, refuse)


def refuse(complaint: str) -> None:
    """Raise the complaint that nothing is left as an error."""
    raise InputError(complaint)


def inspect_tracks(
    sources: Source | Iterable[Source],
    hints: Hints,
    keep: str | Iterable[str],
    report: Callable[[str], None] = lambda _: None,
) -> Tracks:
    """Return the tracks as `read_tracks` does, even if optional cleaning rules leave no fix.

    In that case `report` is called with the reason.
    """
    tracks, _ = read_and_clean(sources, replace(hints, only_tracks=True), rules_named(keep), report)
    assert tracks is not None  # with `only_tracks`, sources without any have been refused
    return tracks


def read_and_clean(
    sources: Source | Iterable[Source],
    hints: Hints,
    rules_off: set[str],
    report: Callable[[str], None] | None,
) -> tuple[Tracks | None, list[InstrumentRows]]:
    """Return the cleaned tracks, if there are any, and the rows of the other instruments.

    If optional cleaning rules leave no fix, `report` is called with the reason. Without a `report`
    the sources are a delivery for an update, which may well leave no fix, or have no row.
    """
    listed = list_sources(sources)
    hints = replace(hints, all_columns=not are_large(listed))
    stamps = stamps_of(listed)
    read, others = read_sources(listed, hints, may_grow=report is None)
    if read is None:
        return None, others
    # Each fix carries the number of its row through the cleaning, to find its other columns by.
    read.fixes["row"] = np.arange(len(read.fixes), dtype=np.min_scalar_type(-len(read.fixes)))
    fixes, dropped = clean(read.fixes, rules_off, read.ice, planar=read.origin is not None)
    rows = fixes.pop("row").to_numpy()
    if fixes.empty:
        is_unreadable = all(reason in UNREADABLE for reason in dropped)
        if report is not None:
            (refuse if is_unreadable else report)(_why_empty(read, dropped, rules_off))
        elif is_unreadable and dropped:
            warnings.warn(_why_empty(read, dropped, rules_off), InputWarning, stacklevel=2)

    located = [
        replace(source, content=source.content.absolute())
        if isinstance(source.content, Path)
        else source
        for source in listed
    ]
    paths = [source.content for source in located if isinstance(source.content, Path)]
    of_others = {part.path.absolute() for part in others if part.path}
    files = tuple(path for path in paths if path not in of_others)
    tables, to_read = (read.extras, []) if hints.all_columns else (None, located)
    extras = ExtraColumns(fixes[["id", "time"]], rows, tables, to_read, hints, stamps)
    raw = RawRows(read.fixes.drop(columns="row"), frozenset(rules_off), fingerprint(fixes), hints)
    return Tracks(fixes, dropped, read.ice, read.origin, files, extras, raw), others


def _why_empty(read: SourceRows, dropped: dict[str, int], rules_off: set[str]) -> str:
    """Return a message that says why no fix is left, and which argument would keep some."""
    if not dropped:
        return "No usable fixes were found: there are no rows."
    reasons = "; ".join(f"{reason}: {count}" for reason, count in dropped.items())
    start = f"No usable fixes were found ({reasons})."
    commonest = max(dropped, key=lambda reason: dropped[reason])
    if commonest == "position out of range":
        return (
            f"{start} Are the right `columns` read? "
            "For positions in metres, give `units={'lon': 'm'}`. "
            "If 4830.0 means 48 degrees and 30 minutes, give `units={'lon': 'ddmm'}`."
        )
    if commonest in UNREADABLE:
        return f"{start} Are the right `columns` read?"
    if commonest == "single fix" and len(read.fixes) > 1 and read.fixes.id.is_unique:
        start += (
            " Every row has another id. If they are the latest fixes, give their file or table "
            "straight to an analysis's update, or to a command that keeps a `state`."
        )
        if read.fixes.time.nunique() > 1:
            start += " If the ids only label the rows, remove their column."
    # A later rule may drop the fixes that this one would leave, so the advice is tried first.
    with warnings.catch_warnings(action="ignore"):
        left, _ = clean(read.fixes, rules_off | {commonest}, read.ice, read.origin is not None)
    if left.empty:
        return f"{start} No one rule is the cause, but `keep='all'` switches them all off."
    return f"{start} `keep='{commonest}'` switches that rule off."


def expand_folders(sources: Source | Iterable[Source]) -> list[Path | pd.DataFrame | xr.Dataset]:
    """Return `sources` as a list, with each folder but a Zarr store replaced by its track files."""
    return [source.content for source in list_sources(sources)]


def iso_8601(time: pd.Timestamp) -> str:
    """Return a time in UTC as text, to the second."""
    return f"{time.round('s').isoformat()}Z"
