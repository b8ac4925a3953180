"""Opening a text file, whatever its compression and its encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import charset_normalizer

from torchlda.core.errors import InputError
from torchlda.io.tracks.columns import NotTracks

ENCODING_SAMPLE = 2**18  # bytes from which the encoding is guessed
BINARY_SAMPLE = 2000  # bytes in which zeros and control characters are counted
MOST_CONTROL_BYTES = 0.05  # a file with a larger share of them is not text
# Latin letters in UTF-16 have a zero in every other byte. These shares tell the two halves apart.
MANY_ZEROS = 0.5
FEW_ZEROS = 0.1

# The keys of these three tables are the bytes with which a file starts.
_DECOMPRESSORS: dict[bytes, Callable] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    (b"PK\x03\x04",): "a spreadsheet or a zip archive. Save it as CSV, or unpack it.",
    (b"\xd0\xcf\x11\xe0",): "a spreadsheet. Save it as CSV.",
    (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF"): "a picture or a document, not a table.",
    (b"<!doctype", b"<!DOCTYPE", b"<html", b"<?xml"): (
        "a web page or XML, not a table. Did a download fail?"
    ),
    (b'{"', b"{\n", b"{\r", b"[{", b"[\n"): "JSON, not a table. Save it as CSV.",
    (b"CDF\x01", b"CDF\x02", b"\x89HDF"): "compressed NetCDF. Unpack it.",
    (b"MATLAB",): "a MATLAB file. Save it as CSV or NetCDF.",
}
# A control character that text does not have, such as the byte 0. Tabs and line breaks are not.
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19]")
# Four bytes in a row that are not ASCII, as in a Cyrillic word such as "широта".
_NON_LATIN_WORD = re.compile(rb"[\x80-\xff]{4}")


@contextmanager
def open_lines(path: Path) -> Iterator[Iterator[str]]:
    """Yield an iterator over the lines of a file, which are decompressed and decoded."""
    decompressor = _decompressor(path)
    try:
        with (decompressor or open)(path, "rb") as file:
            encoding = _guess_encoding(file.read(ENCODING_SAMPLE))
            file.seek(0)
            with io.TextIOWrapper(file, encoding, errors="backslashreplace") as text:
                first_line = text.readline().lstrip("\ufeff")  # without a byte-order mark
                yield chain([first_line] if first_line else [], text)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        if decompressor is None:
            raise
        raise InputError(f"it cannot be unpacked ({error}). Is it cut short?") from None


def _decompressor(path: Path) -> Callable | None:
    """Return the function that opens a compressed file, or None if it is not compressed."""
    with path.open("rb") as file:
        start = file.read(max(map(len, _DECOMPRESSORS)))
    for signature, decompressor in _DECOMPRESSORS.items():
        if start.startswith(signature):
            return decompressor
    return None


def _guess_encoding(start: bytes) -> str:
    """Return the encoding of a file that begins with `start`. Refuse a file that is not text."""
    for signatures, description in _OTHER_FORMATS.items():
        if start.lstrip().startswith(signatures):
            raise NotTracks(f"it is {description}")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding

    sample = start[:BINARY_SAMPLE]
    even_zeros = _share_of_zeros(sample[0::2])
    odd_zeros = _share_of_zeros(sample[1::2])
    if even_zeros > MANY_ZEROS and odd_zeros < FEW_ZEROS:
        return "utf-16-be"
    if odd_zeros > MANY_ZEROS and even_zeros < FEW_ZEROS:
        return "utf-16-le"
    if len(_CONTROL_BYTE.findall(sample)) > MOST_CONTROL_BYTES * len(sample):
        raise NotTracks("it is not a text table, NetCDF or Parquet.")
    try:
        # An incremental decoder allows the last character to be cut in two.
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return _guess_code_page(start)
    return "utf-8"


def _share_of_zeros(sample: bytes) -> float:
    return sample.count(0) / max(len(sample), 1)


def _guess_code_page(start: bytes) -> str:
    """Return the encoding of text that is not in Unicode."""
    if _NON_LATIN_WORD.search(start):
        guess = charset_normalizer.from_bytes(start).best()
        if guess and not guess.encoding.startswith(("utf_16", "utf_32")):
            return guess.encoding
    # A few accents are too little to guess from, and most such files are from Windows.
    return "cp1252"
