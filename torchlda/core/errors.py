"""The errors that torchlda raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Real


class InputError(ValueError):
    """A file, argument or setting cannot be used. The message says which, and why."""


class InputWarning(UserWarning):
    """Part of a file or a setting was not used. The message says which, and why."""


class FilterWarning(UserWarning):
    """A filter has lost track, so its error bars cannot be trusted. The message names the step."""


class ConvergenceWarning(UserWarning):
    """Samples may not represent their density yet. The message says which value, and how far off it is."""


class DivergenceError(FloatingPointError):
    """A run produced numbers that are not finite. The message names the step."""


def as_count(name: str, value: float, least: int = 1) -> int:
    """`value` as Python's own `int`. It must be a whole number, and `least` or more."""
    if not (isinstance(value, Real) and float(value).is_integer() and value >= least):
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a `name` that is not among the `known`, with the nearest that is."""
    names = sorted(known)
    folded = {each.casefold(): each for each in names}
    nearest = get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[nearest[0]]!r}?" if nearest else f"There are: {', '.join(names) or 'none'}."
    return InputError(f"{what} {name!r}. {hint}")
