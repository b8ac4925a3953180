"""The errors and warnings that torchlda raises on purpose."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Real

# A name is suggested if it is this similar to the unknown one, on difflib's scale from 0 to 1.
LEAST_SIMILARITY = 0.5


class InputError(ValueError):
    """A file, argument or setting cannot be used. The message says which, and why.

    Examples:
        >>> import torchlda as lda
        >>> try:
        ...     lda.SweepBasis(axis=2)
        ... except lda.InputError as error:
        ...     print(error)
        axis must be 0, for x, or 1, for y, not 2.
    """


class TooFewObservationsError(InputError):
    """The observations give too few velocities, which more of them would mend."""


class InputWarning(UserWarning):
    """Part of a file or a setting was not used. The message says which, and why.

    Examples:
        To stop at once when this happens, turn the warning into an error:

        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", InputWarning)
        ...     pass  # read the tracks here
    """


class FilterWarning(UserWarning):
    """A filter has lost track, so its error bars cannot be trusted. The message names the step.

    Examples:
        To stop at once when this happens, turn the warning into an error:

        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", FilterWarning)
        ...     pass  # run the filter here
    """


class ConvergenceWarning(UserWarning):
    """Samples may not represent their density yet. The message says which value, and how far off.

    Examples:
        To stop at once when this happens, turn the warning into an error:

        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ConvergenceWarning)
        ...     pass  # run the chains here
    """


class DivergenceError(FloatingPointError):
    """A run produced numbers that are not finite. The message names the step.

    Examples:
        Code that catches Python's own `FloatingPointError` catches this too:

        >>> issubclass(DivergenceError, FloatingPointError)
        True
    """


def as_count(name: str, value: float, least: int = 1) -> int:
    """Return `value` as Python's own `int`. It must be a whole number, and `least` or more."""
    if not (isinstance(value, Real) and least <= value < math.inf and value == int(value)):
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def unknown_name_error(what: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a `name` that is not among the `known` ones.

    The message starts with `what`. It then suggests the nearest known name, or lists them all.
    """
    names = sorted(known)
    by_folded_case = {each.casefold(): each for each in names}
    nearest = get_close_matches(str(name).casefold(), by_folded_case, n=1, cutoff=LEAST_SIMILARITY)
    if nearest:
        hint = f"Did you mean {by_folded_case[nearest[0]]!r}?"
    else:
        hint = f"There are: {', '.join(names) or 'none'}."
    return InputError(f"{what} {name!r}. {hint}")
