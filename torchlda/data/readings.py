"""What radars, altimeters and current meters measured, and the function that reads any mix."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pandas as pd

from torchlda.core.errors import InputError, InputWarning
from torchlda.data.passes import with_passes
from torchlda.data.screening import VALUES, screen
from torchlda.data.sources import InstrumentRows, Source
from torchlda.data.tracks import Tracks, iso_8601, read_and_clean, refuse
from torchlda.io.tracks.hints import ALTIMETER, INSTRUMENTS, Hints, instrument_named, rules_named

COLUMNS = ("id", "time", "lon", "lat", *VALUES, "error", "depth")  # in the order of a table


@dataclass(frozen=True)
class Readings:
    """The measurements of one kind of instrument, as `read_observations` returns them.

    Args:
        instrument: "radar", "radar totals", "altimeter" or "current meter".
        table: A row for each measurement, in order of `id` and time. Every table has `id` (text),
            `time` (UTC), and `lon` and `lat` (degrees). The id names a radar's site, a
            satellite's pass, a ship or a mooring. A radar has `speed` (m/s), which is the
            current's component toward `heading` (degrees clockwise from true north, at the cell).
            Totals and current meters have `u` and `v` (m/s, east and north). An altimeter has
            `height` (m). Where the files give them, there are also `error` (a standard deviation,
            in the value's unit) and a current meter's `depth` (m), with NaN where one is missing.
        dropped: How many rows were left out, by reason.
        files: The files that were read, which no output may replace.
        anomalies: Whether the heights are only anomalies, which lack the mean current. Otherwise
            they are absolute dynamic topography.

    Examples:
        >>> times = pd.date_range("2024-05-01", periods=3, freq="h")
        >>> table = pd.DataFrame({"time": times, "lon": 5, "lat": 60, "u": 0.2, "v": -0.1})
        >>> (mooring,) = read_observations(table)
        >>> list(mooring.table.columns)
        ['id', 'time', 'lon', 'lat', 'u', 'v']
        >>> mooring.summary()["readings"]
        3
    """

    instrument: Literal["radar", "radar totals", "altimeter", "current meter"]
    table: pd.DataFrame
    dropped: dict[str, int]
    files: tuple[Path, ...] = ()
    anomalies: bool = False

    def summary(self) -> dict[str, object]:
        """Return the counts of ids and readings, their ranges, and what was dropped."""
        table = self.table
        summary: dict[str, object] = {"instrument": self.instrument}
        summary |= {"ids": table.id.nunique(), "readings": len(table)}
        summary |= dict.fromkeys(["start", "end", "lat_min", "lat_max"])
        if len(table):
            summary["start"] = iso_8601(table.time.min())
            summary["end"] = iso_8601(table.time.max())
            for name in table.columns.intersection(["lat", "depth"]):
                summary[f"{name}_min"] = float(table[name].min())
                summary[f"{name}_max"] = float(table[name].max())
        if self.instrument == ALTIMETER:
            summary["anomalies"] = self.anomalies
        summary["dropped"] = dict(self.dropped)
        return summary


def read_observations(
    sources: Source | Iterable[Source],
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    dates: Literal["dmy", "mdy", "ymd"] | None = None,
    crs: str | None = None,
    ice: bool | None = None,
    keep: str | Iterable[str] = (),
    instrument: str | None = None,
) -> list[Tracks | Readings]:
    """Read any mix of drifter tracks, HF radar files, along-track sea level and current meters.

    Args:
        sources: One or several files, folders of them, data frames or datasets. The instrument of
            each is recognised from its content.
        columns: The column or variable for a role, as in `read_tracks`. The further roles are `u`,
            `v`, `speed`, `direction`, `height` and `depth`.
        units: The unit for a role, like `{"u": "cm/s"}`.
        dates: The order of day, month and year in dates like 01/02/2020.
        crs: The projection of x and y, like "EPSG:3413".
        ice: Whether the tracks are of sea ice. By default, they are if all the sources say so.
        keep: The cleaning rules to switch off, as in `read_tracks`.
        instrument: "tracks", or an instrument of `Readings`. It replaces the guess for every
            table that has that instrument's columns.

    Returns:
        The `Tracks`, if there are any, and then one `Readings` for each other instrument.

    Raises:
        InputError: If a source cannot be read, if it could be read in more than one way, or if
            nothing is left of an instrument. Where an argument would help, the message names it.

    Examples:
        >>> times = pd.date_range("2024-05-01", periods=3, freq="h")
        >>> drifter = pd.DataFrame({"time": times, "lon": [5, 5.01, 5.02], "lat": 60})
        >>> mooring = pd.DataFrame({"time": times, "lon": 5, "lat": 60.1, "u": 0.2, "v": 0.0})
        >>> tracks, readings = read_observations([drifter, mooring])
        >>> len(tracks.fixes), readings.instrument
        (3, 'current meter')
    """
    hints = Hints(
        columns or {}, units or {}, dates, crs, ice, instrument=instrument_named(instrument)
    )
    return inspect_observations(sources, hints, keep, refuse)


def inspect_observations(
    sources: Source | Iterable[Source],
    hints: Hints,
    keep: str | Iterable[str],
    report: Callable[[str], None] | None,
) -> list[Tracks | Readings]:
    """Return what `read_observations` does.

    If nothing is left of a kind, `report` is told why. An update, which can wait, gives none.
    """
    rules_off = rules_named(keep)
    tracks, others = read_and_clean(sources, hints, rules_off, report)
    found: list[Tracks | Readings] = [] if tracks is None else [tracks]
    for instrument in INSTRUMENTS:
        if parts := [part for part in others if part.instrument == instrument]:
            readings = _joined(parts, rules_off)
            if readings.table.empty and report is not None:
                report(_why_empty(readings))
            found.append(readings)
    return found


def _joined(parts: list[InstrumentRows], rules_off: set[str]) -> Readings:
    """Return the usable rows of all the sources of one instrument."""
    instrument = parts[0].instrument
    tables = [part.rows for part in parts if len(part.rows)] or [parts[0].rows]
    rows, dropped = screen(pd.concat(tables, ignore_index=True), rules_off)
    anomalies = False
    if instrument == ALTIMETER and len(rows):
        anomalies = _are_anomalies(parts)
        rows = with_passes(rows)
    rows = rows.sort_values(["id", "time"], kind="stable", ignore_index=True)
    unstated = [name for name in rows.filter(["error", "depth"]) if rows[name].isna().all()]
    table = rows.filter(COLUMNS).drop(columns=unstated).astype({"id": "string"})
    files = dict.fromkeys(part.path.absolute() for part in parts if part.path)
    return Readings(instrument, table, dropped, tuple(files), anomalies)  # type: ignore[arg-type]


def _are_anomalies(parts: list[InstrumentRows]) -> bool:
    """Return whether an altimeter's heights are anomalies, and say so. Refuse a mix."""
    labels = {bool(part.rows.is_anomaly.any()): part.label for part in parts if len(part.rows)}
    if len(labels) > 1:
        raise InputError(
            f"{labels[True]} has sea-level anomalies, but {labels[False]} has absolute dynamic "
            "topography. Leave one out, or add a column mdt to the anomalies."
        )
    if True in labels:
        message = (
            f"The heights in {labels[True]} are anomalies, so they lack the mean current. A column "
            "mdt, of the mean dynamic topography, would be added to them."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return True in labels


def _why_empty(readings: Readings) -> str:
    reasons = "; ".join(f"{reason}: {count}" for reason, count in readings.dropped.items())
    start = f"No usable readings of the {readings.instrument} were found"
    if not reasons:
        return f"{start}: there are no rows."
    if {"flagged bad", "poor geometry"} & readings.dropped.keys():
        return f"{start} ({reasons}). `keep='flagged-bad'` ignores the flags."
    return f"{start} ({reasons}). Are the right `columns` read?"
