"""Numbers, angles and labels, as people write them."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError

HUGE = 1e30  # more is a fill value, declared or not
SAMPLE = 10_000
_MISSING = {"", "nan", "n/a", "#n/a", "null", "none", "<na>"}
_GROUPED = {mark: re.compile(rf"[-+(]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?![\d{mark}])") for mark in ",."}
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1b\x7f\xad\u200b-\u200f\u202a-\u202e\ud800-\udfff\ufeff]")
_PART = r"(\d+(?:\.\d*)?)"
_ANGLE = re.compile(rf"([NSEW]?) ?([-+]?){_PART}(?: {_PART})?(?: {_PART})? ?([NSEW]?)")


def as_numbers(cells: pd.Series, small: bool = False) -> np.ndarray:
    """`cells` as numbers, with NaN for anything else.

    The column as a whole must show what the comma in 1,234 means, unless its numbers are known to be `small`.

    >>> as_numbers(pd.Series(["1.234,5", "(2,5)", "3-", "n/a"])).tolist()
    [1234.5, -2.5, -3.0, nan]
    """
    if pd.api.types.is_numeric_dtype(cells):
        return _finite(cells.to_numpy(float, na_value=np.nan))
    if small:
        return _each(cells, _number)
    grouping = _grouping_mark(cells)

    def number(text: str) -> float:
        if grouping in text and _GROUPED[grouping].match(text := _plain(text)):
            text = text.replace(grouping, "")
        return _number(text)

    return _each(cells, number)


def as_degrees(cells: pd.Series, hemispheres: str) -> np.ndarray:
    """Decimal degrees, or degrees, minutes and seconds, with a sign or one of the letters `hemispheres`.

    >>> as_degrees(pd.Series(["48,5", "48°30'S", "N 48 30 36"]), "NS").tolist()
    [48.5, -48.5, 48.51]
    """
    if pd.api.types.is_numeric_dtype(cells):
        return as_numbers(cells)

    def degrees(text: str) -> float:
        if (plain := _number(text, spaces=False)) == plain:
            return plain
        parts = _ANGLE.fullmatch(re.sub(r"[\s°O\u030a'’′\"”:]+", " ", _plain(text).upper()).replace(",", ".").strip())
        if parts is None or (letter := parts[1] + parts[6]) not in ("", *hemispheres) or "O" in text.upper():
            return np.nan
        whole, minutes, seconds = (float(part or 0) for part in parts.group(3, 4, 5))
        size = whole + minutes / 60 + seconds / 3600 if max(minutes, seconds) <= 60 else np.nan
        return -size if parts[2] == "-" or letter == hemispheres[1] else size

    return _each(cells, degrees)


def as_labels(cells: pd.Series) -> pd.Categorical:
    """`cells` as text, with every digit of a long number, and without padding."""

    def label(value: object) -> str | None:
        if isinstance(value, bytes):
            value = value.decode(errors="backslashreplace")
        text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
        text = " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())
        text = re.sub(r"^(\d+)[.,]0$", r"\1", text)  # whole numbers that have been through floats
        return None if text.lower() in _MISSING else text

    codes, distinct = pd.factorize(cells)
    labels = pd.Categorical(pd.array([*map(label, distinct.tolist()), None], "string"))
    return labels[codes]


def as_texts(cells: pd.Series) -> pd.Series:
    """`as_labels`, as a series of strings."""
    return pd.Series(as_labels(cells)).astype("string")


def as_words(cells: pd.Series) -> pd.Series:
    """`cells` as plain text in lower case and without full stops, to compare with known words.

    >>> as_words(pd.Series(["P.M.", "Ｗest"])).tolist()
    ['pm', 'west']
    """
    return as_texts(cells).str.normalize("NFKC").str.lower().str.replace(".", "")


def _each(cells: pd.Series, convert: Callable[[str], float]) -> np.ndarray:
    values = cells.to_numpy(object)
    return _finite(np.fromiter((x if isinstance(x, float) else convert(str(x)) for x in values), float, len(values)))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < HUGE, values, np.nan)


def _plain(text: str) -> str:
    return re.sub("[\u2010-\u2014\u2212]", "-", unicodedata.normalize("NFKC", text)).strip().lstrip("'=").strip('"')


def _number(text: str, spaces: bool = True) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        text = _plain(text).replace(",", ".")
    if spaces:
        text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text)
    try:
        return float(re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", text))
    except ValueError:
        return np.nan


def _grouping_mark(cells: pd.Series) -> str:
    """Which of the comma and the point is not the decimal mark."""
    sample = [_plain(str(cell)) for cell in cells.iloc[:: len(cells) // SAMPLE + 1]]
    commas = [text for text in sample if re.search(r"\d,\d", text)]
    if any(not _GROUPED[","].match(text) for text in commas):
        return "."
    if commas and not any(re.search(r"\d\.\d|,\d+,", text) for text in sample):
        raise InputError(
            f"it is not clear whether the comma in {commas[0]!r}, under {cells.name}, marks decimals or thousands. "
            "Save the numbers with a decimal point."
        )
    return ","
