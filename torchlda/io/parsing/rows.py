"""The rows of a text table, a block at a time. A regular block is split at once; any other is read row by row."""

import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice, repeat
from pathlib import Path

from torchlda.core.errors import InputError, InputWarning
from torchlda.io.parsing import names

CELLS = 200_000  # in a block
_has_digit = re.compile(r"\d").search


class Rows:
    """Reads the cells at `places` from the lines under a `header`, leaving out those that are not rows of data."""

    def __init__(self, path: Path, separator: str, header: list[str], places: list[int]) -> None:
        self.path, self.separator, self.width, self.places = path, separator, len(header), places
        self.titles = [header[place] for place in places]
        self.heading = set(self.titles) - {""}
        self.ids_first = bool(names.find("id", header[:1])) or names.is_numbering(header[0])
        self.overlong: list[str] = []

    def blocks(self, lines: Iterator[str]) -> Iterator[Sequence[Sequence[str]]]:
        """The columns of each block."""
        size, count = max(CELLS // self.width, 100), 0
        block = _take(lines, size)
        while block:
            if last := len(following := _take(lines, size)) < size:
                block, following = block + following, []
            rows = None if last else self._split(block)
            if columns := rows or list(zip(*self._picked(self._parsed(block, last)), strict=True)):
                count += len(columns[0])
                yield columns
            block = following
        if self.overlong:
            complaint = f"the row {self.overlong[0]!r} has more values than the header's {self.width} names"
            if len(self.overlong) > count / 10:
                raise InputError(f"{complaint}.")
            warnings.warn(f"{self.path}: {complaint}. Such rows are left out.", InputWarning, 2)

    def _split(self, block: list[str]) -> Sequence[Sequence[str]] | None:
        """The columns, if every line is a plain row of the header's width."""
        if self.separator == " ":
            block = [" ".join(line.split()) + "\n" for line in block]
        text = "\n" + "".join(block)
        if set(map(str.count, block, repeat(self.separator))) != {self.width - 1}:
            return None
        if any(mark in text for mark in ("\n#", "\n%", "\0", "\ufeff")):
            return None
        if self.heading and all(title in text for title in self.heading):
            return None
        cells = text.replace("\n", self.separator).split(self.separator)
        columns = [cells[1 + place : -1 : self.width] for place in self.places]
        if '"' in text:
            if re.search(f'"(?<![\n{self.separator}]")(?![\n{self.separator}])', text) or _splits_quotes(cells):
                return None
            columns = [[cell.strip('"') for cell in column] for column in columns]
        return columns if any(all(map(_has_digit, column)) for column in columns) else None

    def _parsed(self, block: list[str], last: bool) -> list[list[str]]:
        """The rows; without a `last` one of totals, or a last value that the end of the file may have cut."""
        lines = [tidy(line, self.separator) for line in block if not (line.isspace() or self._is_comment(line))]
        try:
            rows = list(csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise InputError(f"it is not a valid table ({error}). Is it cut short, or a quote left open?") from None
        if not last or len(rows) < 2:
            return rows
        if re.fullmatch(r"(?i)\W*(grand )?(totals?|sum|mean|average)\W*", next(filter(None, rows[-1]), "")):
            return rows[:-1]
        if block[-1][-1] != "\n" and _is_cut(rows[-1], rows[-10:-1]):
            warnings.warn(f"{self.path} ends in the middle of a row. Is it cut short?", InputWarning, 2)
            rows[-1] = rows[-1][:-1]
        return rows

    def _is_comment(self, line: str) -> bool:
        """A row may start with an id like #7."""
        is_row = self.ids_first and line[1:2].isdigit() and line.count(self.separator) == self.width - 1
        return line[0] in "#%" and not is_row

    def _picked(self, rows: list[list[str]]) -> Iterator[list[str]]:
        """The wanted cells of each row of data. They are blank if it has more values than there are names."""
        for row in rows:
            if len(row) != self.width and len(row := self._fitted(row)) > self.width:
                self.overlong.append(self.separator.join(row)[:80])
                yield [""] * len(self.places)
            elif not self.heading.isdisjoint(row) and self.heading <= set(again := [cell.strip() for cell in row]):
                # Files that were joined may differ in the order of their columns.
                self.places = [
                    again.index(x) if x else place for x, place in zip(self.titles, self.places, strict=True)
                ]
            elif _has_digit("".join(cells := [row[place] for place in self.places])):
                yield cells

    def _fitted(self, row: list[str]) -> list[str]:
        width = self.width
        if self.separator == " " and len(row) > width:  # the space may be the one between a date and its time
            row = re.sub(r"(?<=\d)\0(?=\d\d?:\d\d)", " ", "\0".join(row), count=len(row) - width).split("\0")
        return row if "".join(row[width:]).strip() else (row + [""] * width)[:width]


def tidy(line: str, separator: str) -> str:
    """`line` without the padding and the stray marks that the csv module would trip on."""
    if separator == " ":
        return " ".join(line.split())
    if '" ' in line:
        line = re.sub(f'" +(?={re.escape(separator)}|$)', '"', line)
    return line.replace("\0", "").lstrip("\ufeff")


def _take(lines: Iterator[str], count: int) -> list[str]:
    """So many lines, and a few more if they end inside quotes."""
    block = list(islice(lines, count))
    if "".join(block).count('"') % 2:
        for line in islice(lines, 100):
            block.append(line)
            if line.count('"') % 2:
                break
    return block


def _splits_quotes(cells: list[str]) -> bool:
    return not set(map(str.count, cells, repeat('"'))) <= {0, 2}


def _is_cut(last: list[str], before: list[list[str]]) -> bool:
    """Whether `last` has fewer values than the rows `before`, or fewer decimals where they all have the same."""
    if len(last) < min(map(len, before)):
        return True
    *usual, final = (len(re.sub(r"^[^.,]*", "", "".join(row[-1:]).strip())) for row in [*before, last])
    return len(usual) >= 9 and len(set(usual)) == 1 and len("".join(last[-1:])) > 0 and final + 2 <= usual[0]
