"""Checking what the answers are asked for. A command does so before it starts a long drift."""

import math
from numbers import Real

from torchlda.core.errors import InputError

SHORTEST_STRETCH = 1e-3  # km


def as_stretch(stretch: float | None) -> float | None:
    """Return the length of a stretch of shore in km, or None if it is to be chosen."""
    if stretch is None:
        return None
    if not (isinstance(stretch, Real) and SHORTEST_STRETCH <= float(stretch) < math.inf):
        raise InputError(
            f"`stretch` must be a length of at least {SHORTEST_STRETCH} km, not {stretch!r}."
        )
    return float(stretch)
