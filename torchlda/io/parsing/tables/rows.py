"""Reading the rows of a text table, a block of lines at a time.

A regular block is split all at once, which is quick. Any other block is read row by row.
"""

import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise, repeat

from torchlda.core.errors import InputError, InputWarning
from torchlda.io.parsing import names
from torchlda.io.parsing.numerals import DIGIT
from torchlda.io.parsing.packing import File
from torchlda.io.parsing.tables.headless import kind_of

CELLS_PER_BLOCK = 200_000  # this bounds the memory that the cells take as separate strings
FEWEST_LINES_PER_BLOCK = 100
CHARACTERS_PER_BLOCK = 2**23  # a block of long lines ends sooner
MODEL_ROWS = 100  # an overlong row is compared with so many of the regular ones
MOST_LINES_IN_QUOTES = 100  # a block grows by up to so many lines to reach a closing quote
MOST_OVERLONG_ROWS = 0.1  # a table is refused if a larger share of its rows has too many values
ROWS_COMPARED = 9  # the last row is compared with so many before it, to see whether it was cut
LOST_DECIMALS = 2  # its last value was cut if it has so many decimals fewer than all of theirs
LONGEST_ID = 2  # words: a longer text on a row of its own is a remark
QUOTED_LENGTH = 80  # characters of a row that a message shows
COMMENT_MARKS = "#%"
# Cells are joined with this character, which no cell has, so that one pattern can span two cells.
CELL_BREAK = "\0"

# The first cell of a row of totals: "Total:" or "grand total".
_TOTALS = re.compile(r"(?i)\W*(grand )?(totals?|sum|mean|average)\W*")
# What a spreadsheet writes for a formula that fails: "#N/A" or "#DIV/0!".
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
# The break between a date and its time of day, as in the two cells "2020-09-13" and "12:00".
_BREAK_BEFORE_TIME = re.compile(rf"(?<=\d){CELL_BREAK}(?=\d\d?:\d\d)")
# All that comes before a decimal mark: the "48" of "48.25".
_WHOLE_PART = re.compile(r"^[^.,]*")

Columns = Sequence[Sequence[str]]


class OverlongRows(InputError):
    """Many rows of a table have more values than its header has names."""


class RowReader:
    """A reader of some columns from the lines under a header. It skips lines that are not data.

    Args:
        path: The file, for messages.
        separator: The character between cells. A space stands for any run of white space.
        header: The name of every column, or "" for one that has no name.
        indices: Which columns to read.
        other_indices: Further columns to read, which play no part in telling data from remarks.
    """

    def __init__(
        self,
        path: File,
        separator: str,
        header: list[str],
        indices: list[int],
        other_indices: Sequence[int] = (),
    ) -> None:
        self.path = path
        self.separator = separator
        self.width = len(header)
        self.indices = indices
        self.other_indices = list(other_indices)
        self.titles = [header[index] for index in indices]
        self.other_titles = [header[index] for index in other_indices]
        self.is_named = any(header)
        # A row that has all of these repeats the header.
        self.header_words = set(self.titles) - {""}
        first = header[0]
        self.starts_with_id = bool(names.name_for_role("id", [first])) or names.is_numbering(first)
        self.row_count = 0
        self.overlong_rows: list[str] = []
        # The kinds of cell, such as dates or decimals, that regular rows have in each column.
        self.usual_kinds: list[set[str]] = [set() for _ in header]
        self.model_rows = 0
        self.has_unnamed_values = False

    def blocks(self, lines: Iterator[str]) -> Iterator[Columns]:
        """Yield the wanted columns of each block of `lines`."""
        block_size = max(CELLS_PER_BLOCK // self.width, FEWEST_LINES_PER_BLOCK)
        block, _ = _take_lines(lines, block_size)
        while block:
            following, is_last = _take_lines(lines, block_size)
            if is_last:  # the checks of the file's end need the rows before it
                block = block + following
                following = []
            columns = None if is_last else self._split_at_once(block)
            if not columns:
                rows = self._wanted_cells(self._parse_rows(block, is_last), is_last)
                columns = list(zip(*rows, strict=True))
            if columns:
                self.row_count += len(columns[0])
                yield columns
            block = following

    def report_overlong_rows(self) -> None:
        """Warn if a few rows had too many values, and refuse the table if many had."""
        if self.has_unnamed_values:
            message = f"{self.path}: values beyond the header's {self.width} names are not read."
            warnings.warn(message, InputWarning, stacklevel=3)
        if not self.overlong_rows:
            return
        example = self.overlong_rows[0]
        complaint = f"the row {example!r} has more values than the header's {self.width} names"
        if len(self.overlong_rows) > MOST_OVERLONG_ROWS * self.row_count:
            raise OverlongRows(f"{complaint}.")
        message = f"{self.path}: {complaint}. Such rows are left out."
        warnings.warn(message, InputWarning, stacklevel=3)

    def _split_at_once(self, block: list[str]) -> Columns | None:
        """Return the columns if every line is a plain row of the header's width, or else None."""
        if self.separator == " ":
            block = [" ".join(line.split()) + "\n" for line in block]
        separator_counts = set(map(str.count, block, repeat(self.separator)))
        if separator_counts != {self.width - 1} or -1 in self.other_indices:
            return None
        text = "\n" + "".join(block)
        if any(mark in text for mark in ("\n#", "\n%", "\0", "\ufeff")):  # comments, stray marks
            return None
        if self.header_words and all(word in text for word in self.header_words):
            return None

        # The text starts and ends with a line break, so the first and the last cell are empty.
        cells = text.replace("\n", self.separator).split(self.separator)
        columns = [cells[1 + index : -1 : self.width] for index in self._all_indices()]
        if '"' in text:
            if not self._quotes_enclose_cells(text, cells):
                return None
            columns = [[cell.strip('"') for cell in column] for column in columns]
        every_row_is_data = any(
            all(map(DIGIT.search, column)) for column in columns[: len(self.indices)]
        )
        if not every_row_is_data:
            return None
        self._learn_from([[cell.strip('"') for cell in cells[1 : 1 + self.width]]])
        return columns

    def _all_indices(self) -> list[int]:
        return self.indices + self.other_indices

    def _quotes_enclose_cells(self, text: str, cells: list[str]) -> bool:
        """Return whether every quote in `text` is one of a pair around one of its `cells`."""
        # A quote with no separator or line break on either side, as in: 5"N
        inner_quote = f'"(?<![\n{self.separator}]")(?![\n{self.separator}])'
        if re.search(inner_quote, text):
            return False
        quote_counts = set(map(str.count, cells, repeat('"')))
        return quote_counts <= {0, 2}

    def _parse_rows(self, block: list[str], is_last: bool) -> list[list[str]]:
        """Return the cells of each line that is neither blank nor a comment.

        The last block loses a final row of totals, or a final value that may have been cut.
        """
        rows: list[list[str]] = []

        def lines() -> Iterator[str]:
            rows_begun = 0
            for line in block:
                is_in_quotes = rows_begun > len(rows)
                if is_in_quotes or not (line.isspace() or self._is_comment(line)):
                    rows_begun = len(rows) + 1
                    yield tidy_line(line, self.separator)

        reader = csv.reader(lines(), delimiter=self.separator, skipinitialspace=True, strict=True)
        try:
            for row in reader:  # one at a time, since `lines` counts them
                rows.append(row)
        except csv.Error as error:
            raise InputError(
                f"it is not a valid table ({error}). Is it cut short, or a quote left open?"
            ) from None
        if not is_last or len(rows) < 2:
            return rows

        last_row = rows[-1]
        first_value = next((cell for cell in last_row if cell), "")
        if _TOTALS.fullmatch(first_value):
            return rows[:-1]
        rows_before = rows[-1 - ROWS_COMPARED : -1]
        if not block[-1].endswith("\n") and _is_cut_short(last_row, rows_before):
            message = f"{self.path} ends in the middle of a row. Is it cut short?"
            warnings.warn(message, InputWarning, stacklevel=2)
            rows[-1] = last_row[:-1]
        return rows

    def _is_comment(self, line: str) -> bool:
        """Return whether `line` is a comment, and not a row that starts with #7 or #N/A."""
        if line[0] not in COMMENT_MARKS:
            return False
        has_full_width = line.count(self.separator) == self.width - 1
        is_id = self.starts_with_id and line[1:2].isdigit()
        return not (has_full_width and (is_id or _SPREADSHEET_ERROR.match(line)))

    def _wanted_cells(self, rows: list[list[str]], is_last: bool) -> Iterator[list[str]]:
        """Yield the wanted cells of each row of data. Those of an overlong row are blank."""
        self._learn_from(rows)
        # A word on the file's last line is a remark. On another block's last line, it may be an id.
        for row, below in pairwise([*rows, [] if is_last else [""]]):
            if len(row) != self.width:
                row = self._fit_to_width(row)
            if len(row) > self.width:
                self.overlong_rows.append(self.separator.join(row)[:QUOTED_LENGTH])
                yield [""] * len(self._all_indices())
                continue
            if not self.header_words.isdisjoint(row):
                stripped = [cell.strip() for cell in row]
                if self.header_words <= set(stripped):
                    self._follow_header(stripped)
                    continue
            cells = [row[index] for index in self.indices]
            if DIGIT.search("".join(cells)) or self._is_lone_id(row, below):
                yield cells + [row[index] if index >= 0 else "" for index in self.other_indices]

    def _is_lone_id(self, row: list[str], below: list[str]) -> bool:
        """Return whether `row` holds only an id, which the row `below` it lacks."""
        is_alone = bool(row[0].strip()) and not "".join(row[1:]).strip()
        is_needed = bool(below) and not below[0].strip()
        return self.starts_with_id and is_alone and is_needed and len(row[0].split()) <= LONGEST_ID

    def _learn_from(self, rows: list[list[str]]) -> None:
        """Note the kinds of cell in the first rows of data that have the header's width."""
        regular = (row for row in rows if len(row) == self.width and DIGIT.search("".join(row)))
        for row in islice(regular, MODEL_ROWS - self.model_rows):
            self.model_rows += 1
            for kinds, cell in zip(self.usual_kinds, row, strict=True):
                kinds.add(kind_of(cell))

    def _only_adds_values(self, row: list[str]) -> bool:
        """Return whether an overlong row is a regular one with further values at its end.

        A stray separator shifts cells into columns of another kind, and two rows that have run
        together have a second date.
        """
        kinds = [kind_of(cell) for cell in row[: 2 * self.width]]
        pairs = list(zip(kinds, self.usual_kinds, strict=False))
        are_in_place = all(kind in usual for kind, usual in pairs)
        is_split_number = kinds[self.width - 1] == kinds[self.width] == "whole"
        has_second_date = not {"date", "moment"}.isdisjoint(kinds[self.width :])
        is_split_number = is_split_number and self.width - 1 in self.indices
        return are_in_place and not is_split_number and not has_second_date

    def _follow_header(self, header: list[str]) -> None:
        """Find the columns in a repeated header, since joined files may differ in their order."""
        self.indices = [
            header.index(title) if title else index
            for title, index in zip(self.titles, self.indices, strict=True)
        ]
        # The index -1 stands for a column that is absent from here on.
        self.other_indices = [
            header.index(title) if title in header else -1 for title in self.other_titles
        ]

    def _fit_to_width(self, row: list[str]) -> list[str]:
        """Return `row` padded or trimmed to the header's width, unless that would lose a value."""
        surplus = len(row) - self.width
        if self.separator == " " and surplus > 0 and self.is_named:
            # A space may be that between a date and a time.
            joined = _BREAK_BEFORE_TIME.sub(" ", CELL_BREAK.join(row), count=surplus)
            row = joined.split(CELL_BREAK)
        if self.is_named and "".join(row[self.width :]).strip():
            if not self._only_adds_values(row):
                return row
            self.has_unnamed_values = True
        padded = row + [""] * self.width
        return padded[: self.width]


def tidy_line(line: str, separator: str) -> str:
    """Return `line` without the padding and the stray marks that the csv module would trip on."""
    if separator == " ":
        return " ".join(line.split())
    if '" ' in line:
        # A closing quote and the spaces after it, as in: "a" ,"b". Two quotes do not close a cell.
        padded_quote = f'("[^"]*+(?:""[^"]*+)*+")(?: +(?={re.escape(separator)}|$))?'
        line = re.sub(padded_quote, r"\1", line)
    return line.replace("\0", "").lstrip("\ufeff")


def _take_lines(lines: Iterator[str], count: int) -> tuple[list[str], bool]:
    """Return the next `count` lines, and whether the file ended before them.

    There are fewer if they are very long, and a few more if they end inside quotes.
    """
    block = []
    characters = 0
    for line in islice(lines, count):
        block.append(line)
        characters += len(line)
        if characters > CHARACTERS_PER_BLOCK:
            return block, False
    has_ended = len(block) < count
    if _has_unpaired_quote("".join(block)):
        for line in islice(lines, MOST_LINES_IN_QUOTES):
            block.append(line)
            characters += len(line)
            if _has_unpaired_quote(line) or characters > CHARACTERS_PER_BLOCK:
                break
    return block, has_ended


def _has_unpaired_quote(text: str) -> bool:
    return text.count('"') % 2 == 1


def _is_cut_short(last_row: list[str], rows_before: list[list[str]]) -> bool:
    """Return whether a row has fewer values than those before, or fewer decimals than all have."""
    if len(last_row) < min(map(len, rows_before)):
        return True
    ends_in_point = bool(last_row) and re.fullmatch(r"-?\d+\.", last_row[-1].strip())
    if ends_in_point and all(_last_fraction_length(row) > 1 for row in rows_before):
        return True
    if len(rows_before) < ROWS_COMPARED or not last_row or not last_row[-1]:
        return False
    usual_lengths = {_last_fraction_length(row) for row in rows_before}
    if len(usual_lengths) > 1:
        return False
    return _last_fraction_length(last_row) + LOST_DECIMALS <= usual_lengths.pop()


def _last_fraction_length(row: list[str]) -> int:
    """Return the count of characters in the row's last cell from its decimal mark on."""
    return len(_WHOLE_PART.sub("", row[-1].strip())) if row else 0
