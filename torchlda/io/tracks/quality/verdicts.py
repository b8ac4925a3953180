"""Finding the flags that judge a fix's position, its time or another of its values."""

import re
import warnings
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from torchlda.core.errors import InputWarning
from torchlda.io.parsing import names
from torchlda.io.parsing.numerals import as_labels, as_texts, sample_of
from torchlda.io.tracks.columns import Column, SourceColumns
from torchlda.io.tracks.quality import flags, subjects
from torchlda.io.tracks.quality.flags import FlagMeaning
from torchlda.io.tracks.quality.subjects import POSITION_SUBJECTS, TIME_SUBJECTS, subject_of

YES = ("1", "TRUE", "YES", "Y", "T")
NO = ("0", "FALSE", "NO", "N", "F")
VOID = "V"  # what a GPS receiver says when it has no fix
POSITION_ROLES = ("lon", "lat", "x", "y")
TIME_ROLES = ("time", "date")
SHORTEST_FLAG_STRING = 3  # digits: those of a time, a latitude and a longitude
STRING_SAMPLE_SIZE = 100  # the cells that are looked at to decide whether they are such strings
GNOME_IN_WATER = "2"  # the status code of a particle that drifts

# These match a column's name in lower case and without separators.
_SAYS_INTERPOLATED = re.compile(
    "(is|position|pos)?(interp(olated|olation)?|gapfilled|estimated)(position|flag)?"
)
_SAYS_BAD = re.compile("(is|[a-z]*marked)?(outlier|bad|invalid)(fix|position|flag)?")
_SAYS_VALID = re.compile("(gps|fix|position|location)?(is)?(valid|good)(fix|position|gps)?")
_SAYS_FIX_QUALITY = re.compile("(gps|fix|gpsfix)(quality|qual|type|mode)")
_SAYS_ORIGIN = re.compile(
    "(fix|position|pos|location|loc|gps|gpsfix)?(type|source|status|method)|(gps)?fix"
)


def fix_verdicts(source: SourceColumns, classes: Collection[str], row_count: int) -> np.ndarray:
    """Return the file's own `FlagMeaning` on each fix.

    Args:
        source: The columns.
        classes: The names of the columns that hold Argos classes, in which 3 is the best.
        row_count: The number of rows.
    """
    return flags.worst(verdicts_by_flag(source, classes, row_count), row_count)


def verdicts_by_flag(
    source: SourceColumns, classes: Collection[str], row_count: int
) -> list[np.ndarray]:
    """Return the verdicts that `fix_verdicts` sums up. There are none if no flag judges a fix."""
    # The flags that are named for the position are on the shared scale, and are read apart.
    apart = {*classes, source.columns["quality"].name} if "quality" in source.columns else classes
    others = [column for column in _all_columns(source) if column.name not in apart]
    on_position = [
        *_verdicts_on(POSITION_ROLES, POSITION_SUBJECTS, source, others),
        *_verdicts_on_whole_rows(source, others),
    ]
    if "quality" in source.columns:
        on_position.append(_verdicts_of_flag(source.columns["quality"], shared_scale=True))
    time_flags = list(_verdicts_on(TIME_ROLES, TIME_SUBJECTS, source, others))
    if not time_flags:
        return on_position
    on_time = flags.worst(time_flags, row_count)
    # A position that was measured is still of use if its time was estimated.
    on_time[on_time == FlagMeaning.INTERPOLATED] = FlagMeaning.USABLE
    return [*on_position, on_time]


def is_flagged_bad(
    source: SourceColumns, roles: Collection[str], row_count: int, known: Collection[str] = ()
) -> np.ndarray:
    """Return the rows in which the value for any of the `roles` is flagged as bad.

    A flag that is named after one of the `known` subjects judges them too.
    """
    found = _verdicts_on(roles, set(known), source, _all_columns(source))
    return flags.worst(found, row_count) == FlagMeaning.BAD


def codes_of(column: Column) -> pd.Series:
    """Return a column as text in upper case."""
    return as_texts(column.values).str.upper()


def _all_columns(source: SourceColumns) -> list[Column]:
    by_name = {column.name: column for column in (*source.unused, *source.columns.values())}
    return list(by_name.values())


def _verdicts_on(
    roles: Collection[str], known: set[str], source: SourceColumns, others: list[Column]
) -> Iterator[np.ndarray]:
    """Yield the verdicts of each flag among `others` that judges the columns for the `roles`.

    Such a flag is one of their `ancillary_variables`, or is named after them or after a `known`
    subject, or is their digit in a string of flags.
    """
    judged = [source.columns[role] for role in roles if role in source.columns]
    known = known | {"".join(names.words_of(column.name)) for column in judged}
    ancillary = []
    for column in judged:
        ancillary += str(column.attributes.get("ancillary_variables", "")).replace(",", " ").split()
        if "QC_indicator" in column.attributes:  # OceanSITES's one flag for a whole variable
            indicator = pd.Series(np.ravel(np.asarray(column.attributes["QC_indicator"]))[:1])
            yield flags.verdicts(Column(column.name, indicator)).max(initial=0, keepdims=True)

    for column in others:
        subject = subject_of(column)
        if subject == "" and _holds_flag_strings(column):
            yield from _verdicts_in_strings(column, judged, source.all_names)
        elif subject in known or (column.name in ancillary and subjects.is_flag(column)):
            yield _verdicts_of_flag(column, subjects.is_on_shared_scale(column))


def _verdicts_of_flag(column: Column, shared_scale: bool) -> np.ndarray:
    """Return a flag's verdicts. Warn if it tells some rows from others, but nothing says how."""
    found = flags.verdicts(column, shared_scale)
    if found.any() or flags.has_meanings(column) or subjects.is_grade(column):
        return found
    codes = set(as_labels(column.values).categories.str.upper())
    are_unexplained = not shared_scale and all(code.lstrip("-").isdigit() for code in codes)
    if len(codes) > 1 and (are_unexplained or codes == {"TRUE", "FALSE"}):
        if codes <= {*YES, *NO}:
            advice = "If it marks bad fixes, rename it outlier, and if good ones, valid."
        else:
            advice = f"If 1 is good and 4 is bad, give `columns={{'quality': {column.name!r}}}`."
        message = f"The column {column.name} is not used: its flags are not explained. {advice}"
        warnings.warn(message, InputWarning, stacklevel=2)
    return found


def _verdicts_on_whole_rows(source: SourceColumns, others: list[Column]) -> Iterator[np.ndarray]:
    """Yield the verdicts of the columns that do not say which value they judge."""
    for column in others:
        name = "".join(names.words_of(column.name))
        if _SAYS_FIX_QUALITY.fullmatch(name) and not flags.has_meanings(column):
            _warn_of_rare_zeros(column, source.label)
        if _SAYS_INTERPOLATED.fullmatch(name):
            yield _where_code(column, YES, FlagMeaning.INTERPOLATED)
        elif _SAYS_BAD.fullmatch(name):
            yield _where_code(column, YES, FlagMeaning.BAD)
        elif _SAYS_VALID.fullmatch(name):
            yield _where_code(column, (*NO, VOID), FlagMeaning.BAD)
            yield flags.verdicts(column, shared_scale=False)  # words such as "no fix"
        elif name == "visible" and "location-long" in source.all_names:  # Movebank hides outliers
            yield _where_code(column, NO, FlagMeaning.BAD)
        elif name == "statuscodes" and "particle_count" in source.all_names:
            yield np.int8(FlagMeaning.BAD) * ~codes_of(column).isin([GNOME_IN_WATER]).to_numpy()
        elif _SAYS_ORIGIN.fullmatch(name):
            found = flags.verdicts(column, shared_scale=False)
            # A bare "status" may be the battery's, so only an interpolation counts in it.
            is_bare = name in ("type", "source", "status", "method")
            found = np.where(is_bare & (found == FlagMeaning.BAD), FlagMeaning.USABLE, found)
            if found.any() or not is_bare:
                yield found.astype(np.int8)
            if not is_bare:
                yield _where_code(column, [VOID], FlagMeaning.BAD)
        elif subject_of(column) == "" and not _holds_flag_strings(column):
            yield from _verdicts_of_bare_flag(column, source)


def _warn_of_rare_zeros(column: Column, label: str) -> None:
    """Warn if a receiver's quality is sometimes 0. Makers differ, but most mean "no fix" by it."""
    is_zero = codes_of(column).isin(["0"])
    if is_zero.any() and is_zero.mean() < 1 / 2:
        message = (
            f"In {label}, {column.name} is 0 in {is_zero.sum()} rows, which often means that there "
            "was no fix. It is not used. To drop those rows, rename the column valid."
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _verdicts_of_bare_flag(column: Column, source: SourceColumns) -> Iterator[np.ndarray]:
    """Yield the verdicts of a column named only like "QC", if it can judge nothing but the fix."""
    is_claimed = any(
        column.name in str(other.attributes.get("ancillary_variables", "")).split()
        for other in _all_columns(source)
    )
    if is_claimed or "quality" in source.columns:
        return
    shared_scale = subjects.values_show_shared_scale(column)
    ids = [candidate.name for candidate in source.id_candidates]
    if all(other.name in (column.name, *ids) for other in source.unused):
        yield _verdicts_of_flag(column, shared_scale)
    elif bad_count := (flags.verdicts(column, shared_scale) == FlagMeaning.BAD).sum():
        message = (
            f"In {source.label}, the column {column.name} flags {bad_count} rows as bad, but does "
            "not say which of their values. They are kept. If it judges the positions, give "
            f"`columns={{'quality': {column.name!r}}}`."
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _where_code(column: Column, codes: Collection[str], verdict: FlagMeaning) -> np.ndarray:
    return np.int8(verdict) * codes_of(column).isin(codes).to_numpy()


def _holds_flag_strings(column: Column) -> bool:
    """Return whether a column holds strings such as "011411", with a flag for each column."""
    if flags.has_meanings(column) or "qc" not in names.words_of(column.name):
        return False
    texts = as_texts(pd.Series(sample_of(column.values, STRING_SAMPLE_SIZE), dtype=object)).dropna()
    is_string = texts.str.isdigit() & (texts.str.len() >= SHORTEST_FLAG_STRING)
    return bool(is_string.sum() > len(texts) / 2)


def _verdicts_in_strings(
    strings: Column, judged: list[Column], all_names: list[str]
) -> Iterator[np.ndarray]:
    """Yield the verdicts on the `judged` columns, from their digits in the `strings` of flags."""
    texts = as_texts(strings.values)
    width = all_names.index(strings.name)  # every column before the strings has a digit
    # The first digit is the platform's, which is 0. It is lost if the strings were ever numbers.
    has_lost_zero = not texts.str.startswith("0").any() and texts.str.len().max() == width - 1
    if has_lost_zero:
        texts = "0" + texts
    elif texts.str.len().max() != width:
        message = f"The column {strings.name} is not used: it lacks one digit for each column."
        warnings.warn(message, InputWarning, stacklevel=2)
        return
    for column in judged:
        if column.name in all_names[:width]:
            yield flags.verdicts(Column(strings.name, texts.str[all_names.index(column.name)]))
