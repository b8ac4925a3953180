"""Delimited text, and the tracks in it or in a data frame."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import charset_normalizer
import numpy as np
import pandas as pd

from torchlda.errors import InputError
from torchlda.io import names
from torchlda.io.cleaning import is_interleaved
from torchlda.io.times import parse_times

SEPARATORS = [",", ";", "\t", "|", " "]
HEADER_SEARCH = 100
NEEDED = ("time", "lon", "lat")


def read_table(path: Path) -> pd.DataFrame:
    """The columns id, time, lon and lat of a text table."""
    return from_frame(read_cells(path, NEEDED), path.stem)


def read_cells(path: Path, roles: Sequence[str]) -> pd.DataFrame:
    """The text under the header that names these `roles`, with one row for each line that holds a number."""
    lines = re.split(r"\r\n|\r|\n", unicodedata.normalize("NFKC", _decode(path.read_bytes())))
    start, separator = _find_header(lines, roles)
    body = [line.strip(" ") for line in lines[start + 1 :] if line != lines[start] and not line.startswith("#")]
    header = _cells(lines[start], separator)
    try:
        rows = list(csv.reader(io.StringIO("\n".join(body)), delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise InputError(f"it is not a valid table ({error}). Is it cut short, or a quote left open?") from None
    rows = [row for row in rows if re.search(r"\d", "".join(row))]  # not empty rows, nor a row of units
    if long := next((row for row in rows if any(cell.strip() for cell in row[len(header) :])), None):
        line = separator.join(long)[:80]
        raise InputError(f"the row {line!r} has more values than the header's {len(header)} names.")
    # A row that ends early may end in the middle of a number, so its last value is not trusted.
    width = len(header) - next(i for i, name in enumerate(reversed(header)) if name)
    rows = [row[:width] if len(row) >= width else row[:-1] + [""] * (width + 1 - len(row)) for row in rows]
    return pd.DataFrame(rows, columns=header[:width], dtype="string")


def column(frame: pd.DataFrame, role: str) -> pd.Series:
    """The one column that is named for `role`."""
    if (name := names.find(role, frame.columns)) is None:
        raise InputError(f"no column is named {role}. The columns are: {', '.join(frame.columns[:20])}.")
    if list(frame.columns).count(name) > 1:
        raise InputError(f"more than one column is named {name}.")
    return frame[name]


def as_numbers(cells: pd.Series) -> np.ndarray:
    """Text as numbers, with a decimal point or comma, and NaN for anything else."""
    text = cells.str.strip().str.replace(",", ".").str.replace("\N{MINUS SIGN}", "-")
    return pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)


def from_frame(frame: pd.DataFrame, default_id: str) -> pd.DataFrame:
    """Pick out and convert the columns id, time, lon and lat. Without ids, all rows are `default_id`."""
    frame = frame.reset_index(drop=all(name is None or name in frame for name in frame.index.names))
    frame = frame.rename(columns=str)
    found = {role: names.find(role, frame.columns) for role in (*NEEDED, "id")}
    listed = ", ".join(frame.columns[:20])
    if missing := [role for role in NEEDED if found[role] is None]:
        raise InputError(f"no column is named {' or '.join(missing)}. The columns are: {listed}.")
    if repeated := [name for name in found.values() if list(frame.columns).count(name) > 1]:
        raise InputError(f"more than one column is named {repeated[0]}.")
    lon, lat = _degrees(frame[found["lon"]], "E", "W"), _degrees(frame[found["lat"]], "N", "S")
    fixes = pd.DataFrame({"id": default_id, "time": times_of(frame), "lon": lon, "lat": lat})
    if (name := found["id"] or _numbering(frame)) is not None:
        return fixes.assign(id=frame[name].astype("string").str.strip().replace("", pd.NA))
    if is_interleaved(fixes):
        raise InputError(f"it seems to hold several drifters, but no column is named id. The columns are: {listed}.")
    return fixes


def _numbering(frame: pd.DataFrame) -> str | None:
    """The column named like "unit_id" or "serial number", if just one is and its values come in tracks."""
    named = [name for name in frame.columns if names.is_numbering(name)]
    repeating = [name for name in named if 2 * np.max(frame[name].nunique()) <= len(frame)]
    return repeating[0] if len(repeating) == 1 else None


def times_of(frame: pd.DataFrame) -> pd.Series:
    """Each row's time, from one column, or from a date and a time of day."""
    columns, best = names.matches("time", frame.columns), column(frame, "time")
    if "date" in columns and "time" in columns and next(iter(columns)) == "time":
        clock = best.astype("string").str.strip()
        if clock.str.match(r"\d{1,2}:\d\d", na=False).any():
            best = frame[columns["date"]].astype("string").str.strip() + " " + clock
    return parse_times(best)


def _degrees(values: pd.Series, positive: str, negative: str) -> pd.Series:
    if pd.api.types.is_numeric_dtype(values):
        return values.astype(float)
    text = values.astype("string").str.upper().str.replace(",", ".").str.replace("\N{MINUS SIGN}", "-")
    text = text.str.replace(r"[\s°]", "", regex=True).str.replace(rf"^([\d.]+){negative}$", r"-\1", regex=True)
    return pd.Series(as_numbers(text.str.removesuffix(positive)), values.index)


def _decode(content: bytes) -> str:
    if b"\0" not in content[:4096]:
        try:
            return content.decode("utf-8-sig")
        except UnicodeDecodeError:
            pass
    guess = charset_normalizer.from_bytes(content).best()
    if guess is None and b"\0" in content:
        raise InputError("it is neither a text table nor NetCDF.")
    if guess is None:
        return content.decode("utf-8-sig", "backslashreplace")
    return str(guess).lstrip("\N{BYTE ORDER MARK}")


def _cells(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line.lstrip("#").strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _find_header(lines: list[str], roles: Sequence[str]) -> tuple[int, str]:
    """The first line that names the most of `roles`, and its separator."""
    if not any(line.strip() for line in lines):
        raise InputError("it is empty.")

    def score(candidate: tuple[int, str]) -> int:
        cells = _cells(lines[candidate[0]], candidate[1])
        return sum(names.find(role, cells) is not None for role in roles)

    # Spaces are tried last, because a title may well mention "time, latitude and longitude".
    best = max(((i, s) for s in SEPARATORS for i in range(min(len(lines), HEADER_SEARCH))), key=score)
    if not score(best):
        listed = f"{', '.join(roles[:-1])} and {roles[-1]}"
        raise InputError(f"no line names the columns {listed}. It starts: {lines[0][:60]!r}.")
    return best
