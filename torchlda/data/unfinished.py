"""Finding a last line that is only half written, as in a file that a logger is adding to.

Many whole files lack a final newline too. So the line must also be shorter than those before it.
An update can wait for the rest, so it is more wary than the reader of tables, whose loss is final.
"""

import io
import re
import warnings
from pathlib import Path

from torchlda.core.errors import InputWarning
from torchlda.io.parsing.packing import InnerFile, plain_size

TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".dat"}
TAIL_BYTES = 2**14  # The last line is compared with the others among so many bytes.
# Writers drop final zeros, so this many decimals pass as whole. In degrees, they place a fix to
# about 100 m, and the rest of the line corrects it.
ENOUGH_DECIMALS = 3
DECIMAL = re.compile(rb"[-+]?\d*(?:[.,](?P<decimals>\d*))?")


def without_last_line(path: Path) -> InnerFile:
    """Return a file's content up to its last newline."""
    content = path.read_bytes()
    whole_lines = content[: content.rfind(b"\n") + 1]
    return InnerFile(str(path), lambda: io.BytesIO(whole_lines))


def warn_of_unfinished(path: Path, line: bytes) -> None:
    """Say that a file's last `line` seems to be cut short, and is not read."""
    message = (
        f"The last line of {path} looks half written, so it is left for a later update: "
        f"{line.decode(errors='replace')!r}. If it is whole, end it with a newline."
    )
    warnings.warn(message, InputWarning, stacklevel=2)


def unfinished_line(path: Path) -> bytes:
    """Return the last line of a text table if it seems to be cut short, or else no bytes."""
    is_text = path.suffix.lower() in TEXT_SUFFIXES and path.is_file()
    size = plain_size(path) if is_text else None
    if not size:
        return b""
    with path.open("rb") as file:
        file.seek(max(0, size - TAIL_BYTES))
        *earlier, last = file.read().split(b"\n")
    if not earlier or not last.strip() or last.endswith(b"\r") or b"\0" in last:
        return b""
    # The first line is a header or a fragment, so it serves only if there is no other.
    lines = [line.strip(b"\r") for line in earlier[1:] if line.strip()] or earlier[:1]
    delimiter = next((each for each in (b"\t", b";", b",") if each in lines[-1]), None)
    fields = last.split(delimiter)
    rows = [line.split(delimiter) for line in lines]
    if len(fields) < len(rows[-1]):
        return last if all(len(row) != len(fields) for row in rows) else b""
    others = [row[-1].strip() for row in rows if len(row) == len(fields)]
    return last if _is_cut(fields[-1].strip(), others) else b""


def _is_cut(field: bytes, others: list[bytes]) -> bool:
    """Return whether a field is less complete than all the `others` of its column."""
    if not others or field in others:
        return False
    if not field or (DECIMAL.fullmatch(field) and not field[-1:].isdigit()):
        # An empty field may be a missing value, and some writers end a whole number with a point.
        return all(other[-1:].isdigit() for other in others)
    if not DECIMAL.fullmatch(field):  # A date has a fixed length, but a word has none.
        return field[:1].isdigit() and len(field) < min(map(len, others))
    numbers = [other for other in others if other and DECIMAL.fullmatch(other)]
    if not numbers:
        return all(other[:1].isdigit() and len(other) > len(field) for other in others)
    return _decimals(field) < min(ENOUGH_DECIMALS, *map(_decimals, numbers))


def _decimals(number: bytes) -> int:
    match = DECIMAL.fullmatch(number)
    return len(match["decimals"] or b"") if match else 0
