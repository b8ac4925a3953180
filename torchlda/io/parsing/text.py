"""Delimited text: its encoding, its header and its columns. It is streamed, and only the wanted columns are kept."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import charset_normalizer
import numpy as np
import pandas as pd

from torchlda.core.errors import InputError
from torchlda.io.parsing import legends, names
from torchlda.io.parsing.rows import Rows, tidy
from torchlda.io.tracks.columns import NotTracks

SEPARATORS = [",", ";", "\t", "|", " "]  # spaces last, because a title may well mention "time, latitude and longitude"
HEADER_SEARCH = 1000
_COMPRESSED: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_OTHER_KINDS = {
    (b"PK\x03\x04",): "a spreadsheet or a zip archive. Save it as CSV, or unpack it.",
    (b"\xd0\xcf\x11\xe0",): "a spreadsheet. Save it as CSV.",
    (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF"): "a picture or a document, not a table.",
    (b"<!doctype", b"<!DOCTYPE", b"<html", b"<?xml"): "a web page or XML, not a table. Did a download fail?",
    (b'{"', b"{\n", b"{\r", b"[{", b"[\n"): "JSON, not a table. Save it as CSV.",
    (b"CDF\x01", b"CDF\x02", b"\x89HDF"): "compressed NetCDF. Unpack it.",
    (b"MATLAB",): "a MATLAB file. Save it as CSV or NetCDF.",
}


@dataclass(frozen=True)
class Header:
    """Where a table starts, and what its columns are called: with their units, if a row of those follows."""

    separator: str
    cells: list[str]
    names: list[str]
    first_row: int


def read_cells(path: Path, roles: Sequence[str]) -> pd.DataFrame:
    """The columns for these `roles`, and any that could be ids, with one row for each line that holds a number."""
    header = find_header(path, lambda cells: sum(names.find(role, cells) is not None for role in roles), roles)
    wanted = [name for role in (*roles, "id", "date", "clock") for _, name in names.every(role, header.names)]
    return read_columns(path, header, wanted)


def find_header(path: Path, score: Callable[[list[str]], int], roles: Sequence[str], advice: str = "") -> Header:
    """The first line with the best `score`, which counts how many of `roles` its cells name."""
    lines = _first_lines(path)
    best, start, separator = 0, 0, ","
    for mark, i in ((mark, i) for mark in SEPARATORS for i, line in enumerate(lines) if re.search(r"[^\W\deE]", line)):
        if (points := score(_split(lines[i], mark))) > best:
            best, start, separator = points, i, mark
        if best == len(roles):
            break
    if best < len(roles) and score(implied := legends.implied_names(lines)) > best:
        return _headless(lines, implied)
    if not best:
        listed, first = f"{', '.join(roles[:-1])} and {roles[-1]}", next(filter(str.strip, lines)).strip()
        raise NotTracks(f"no line names the columns {listed}. It starts: {first[:60]!r}.{advice}")
    cells = _split(lines[start], separator)
    below = _split("".join(lines[start + 1 : start + 2]), separator)
    if _are_units(below) and below != cells and 2 * len(below) > len(cells):
        stated = [unit.strip("()[]") for unit in below] + [""] * len(cells)
        titles = [f"{name} ({unit})" if name and unit else name for name, unit in zip(cells, stated, strict=False)]
        return Header(separator, cells, titles, start + 2)
    return Header(separator, cells, cells, start + 1)


def numbered_header(path: Path, width: int) -> Header:
    """For a table of at least `width` columns without names, which are then called 1, 2 and so on."""
    return _headless(_first_lines(path), [str(n + 1) for n in range(width)])


def _headless(lines: list[str], titles: list[str]) -> Header:
    """For a table without a row of names, whose first columns are `titles`. Any others go by their numbers."""
    rows = [(i, line) for i, line in enumerate(lines) if line[0] not in "#%" and not legends.is_legend(line)]
    for mark in sorted(SEPARATORS, key=lambda mark: mark not in ";\t"):  # beside these, a comma marks decimals
        for i, line in rows:
            if len(cells := _split(line, mark)) >= len(titles) and not _are_units(cells):
                return Header(mark, [""] * len(cells), titles + [str(n + 1) for n in range(len(titles), len(cells))], i)
    raise InputError(f"it has fewer than {len(titles)} columns.")


def read_columns(path: Path, header: Header, wanted: Iterable[str], numeric: Collection[str] = ()) -> pd.DataFrame:
    """The `wanted` columns as text, but for plain numbers under the names in `numeric`, which saves memory."""
    chosen = set(wanted)
    places = [i for i, name in enumerate(header.names) if name in chosen]
    parts: list[list[np.ndarray]] = [[np.empty(0)] for _ in places]
    with _opened(path) as file:
        rows = Rows(path, header.separator, header.cells, places)
        for block in rows.blocks(islice(file, header.first_row, None)):
            for part, place, cells in zip(parts, places, block, strict=True):
                part.append(_compact(cells, header.names[place] in numeric))
    joined = [np.concatenate(parts.pop(0)) for _ in places]
    frame = pd.DataFrame({i: pd.Series(x, dtype=x.dtype, copy=False) for i, x in enumerate(joined)}, copy=False)
    return frame.set_axis([header.names[place] for place in places], axis=1)


def _compact(cells: Sequence[str], numeric: bool) -> np.ndarray:
    """As floats if they all are, and otherwise with one copy of each different text."""
    if numeric:
        with suppress(ValueError):
            return np.array([cell or "nan" for cell in cells], float)
        if any(re.search(r",(\d\d?|\d{4,})$", cell) for cell in cells[:100]) and "." not in "".join(cells):
            with suppress(ValueError):  # these commas cannot mark thousands
                return np.array([cell.replace(",", ".") or "nan" for cell in cells], float)
    distinct: dict[str, str] = {}
    return np.fromiter(map(distinct.setdefault, cells, cells), object, len(cells))


def _split(line: str, separator: str) -> list[str]:
    line = tidy(line.lstrip("#% ").rstrip("\n"), separator)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    if separator == " ":  # a unit in brackets belongs to the name before it
        cells = re.sub(r"\0(?=[(\[])", " ", "\0".join(cells)).split("\0")
    return [cell.strip() for cell in cells]


def _are_units(cells: list[str]) -> bool:
    """Whether no cell is a number or a date, and some are words."""
    numbers = [cell for cell in cells if re.match(r"\W*\d", cell) and not re.fullmatch(r"1(/\w+)?", cell)]
    return not numbers and any(re.search(r"[^\W\d]|°", cell) for cell in cells)


def _first_lines(path: Path) -> list[str]:
    """As far as the header could be. Numbers alone for many lines show that the data have begun."""
    lines, rows = [], 0
    with _opened(path) as file:
        for line in islice(file, HEADER_SEARCH):
            lines.append(line)
            rows = rows + 1 if 4 * len(re.findall(r"\d", line[:500])) > len(line[:500]) and line[0] != "#" else 0
            if rows == 50:
                break
    if not any(line.strip() for line in lines):
        raise InputError("it is empty.")
    return lines


@contextmanager
def _opened(path: Path) -> Iterator[Iterator[str]]:
    """The lines of a file, unpacked and decoded."""
    with path.open("rb") as file:
        start = file.read(8)
    unpack = next((opener for mark, opener in _COMPRESSED.items() if start.startswith(mark)), None)
    try:
        with (unpack or open)(path, "rb") as file:
            encoding = _encoding(file.read(1 << 18))
            file.seek(0)
            with io.TextIOWrapper(file, encoding, "backslashreplace") as text:
                yield chain(filter(None, [text.readline().lstrip("\ufeff")]), text)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        if unpack is None:
            raise
        raise InputError(f"it cannot be unpacked ({error}). Is it cut short?") from None


def _encoding(start: bytes) -> str:
    for marks, kind in _OTHER_KINDS.items():
        if start.lstrip().startswith(marks):
            raise NotTracks(f"it is {kind}")
    if marked := next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None):
        return marked
    even, odd = (start[i:2000:2].count(0) / max(len(start[i:2000:2]), 1) for i in (0, 1))
    if max(even, odd) > 0.5 and min(even, odd) < 0.1:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start[:2000])) > len(start[:2000]) / 20:
        raise NotTracks("it is not a text table, NetCDF or Parquet.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # A few accents are too little to guess from, and most such files are from Windows.
        guess = charset_normalizer.from_bytes(start).best() if re.search(rb"[\x80-\xff]{4}", start) else None
        return guess.encoding if guess and not guess.encoding.startswith(("utf_16", "utf_32")) else "cp1252"
    return "utf-8"
