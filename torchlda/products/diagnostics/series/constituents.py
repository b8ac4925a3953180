"""The main tides, and which of them a record can tell apart.

By Rayleigh's criterion, a record separates two frequencies if it lasts long enough for one to gain
a whole cycle on the other.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchlda.core.units import DAY, HOUR

# Four angles, in degrees at midnight UTC on 2000-01-01, and their rates in degrees a day (Meeus
# 1998): the mean solar time, and the mean longitudes of the Moon, the Sun and the Moon's perigee.
MIDNIGHT = np.datetime64("2000-01-01T00:00")
ANGLES = np.array([0.0, 211.7282, 279.9736, 83.2975])
RATES = np.array([360.0, 13.17639648, 0.98564736, 0.11140353])
FEWEST_STEPS_PER_CYCLE = 2.5  # as for the oscillations of the prior


@dataclass(frozen=True)
class Constituent:
    """One tide.

    Attributes:
        name: Darwin's symbol for it.
        multiples: How many times its argument holds each of the `ANGLES` (Schureman 1958).
        offset: What its argument adds to those, in degrees.
    """

    name: str
    multiples: tuple[int, int, int, int]
    offset: float = 0.0

    @property
    def frequency(self) -> float:
        """The angular frequency, per second."""
        return math.radians(RATES @ self.multiples) / DAY

    def argument(self, dates: np.ndarray) -> np.ndarray:
        """Return the phase of the equilibrium tide at Greenwich, in radians."""
        seconds = (dates - MIDNIGHT) / np.timedelta64(1, "s")
        return math.radians(ANGLES @ self.multiples + self.offset) + self.frequency * seconds


M2 = Constituent("M2", (2, -2, 2, 0))
# Of two tides that a record cannot separate, only the earlier one here is fitted.
CONSTITUENTS = (
    M2,
    Constituent("K1", (1, 0, 1, 0), 90.0),
    Constituent("S2", (2, 0, 0, 0)),
    Constituent("O1", (1, -2, 1, 0), -90.0),
    Constituent("N2", (2, -3, 2, 1)),
    Constituent("M4", (4, -4, 4, 0)),
)
# These two tides each have a weaker one that is never fitted, two cycles a year away.
COMPANIONS = {"K1": "P1", "S2": "K2"}
COMPANION_GAP = 2 * math.radians(RATES[2]) / DAY


def separable(duration: float, step: float) -> tuple[list[Constituent], list[str]]:
    """Return the tides that a record can tell apart, and a sentence about each of the others."""
    kept: list[Constituent] = []
    notes = []
    for tide in CONSTITUENTS:
        period = math.tau / tide.frequency
        rival = nearest_within(kept, tide.frequency, duration)
        if period < FEWEST_STEPS_PER_CYCLE * step:
            notes.append(f"A time step of {in_words(step)} is too long to show {tide.name}.")
        elif duration < period:
            notes.append(too_short(duration, tide.name, "the slow current", tide.frequency))
        elif rival is not None:
            sentence = too_short(duration, tide.name, rival.name, tide.frequency - rival.frequency)
            notes.append(f"{sentence} So {rival.name} holds some of it.")
        elif tide is not M2 and nearest_within([M2], tide.frequency, duration):
            # M2 is in the water even if it is not fitted, and a few hours of it would pass for M4.
            notes.append(too_short(duration, tide.name, M2.name, tide.frequency - M2.frequency))
        else:
            kept.append(tide)
    return kept, notes


def notes_on_companions(tides: Sequence[Constituent], duration: float) -> list[str]:
    """Return a sentence for each of the `tides` that a record cannot tell from its companion."""
    if COMPANION_GAP * duration >= math.tau:
        return []
    return [
        f"{too_short(duration, COMPANIONS[tide.name], tide.name, COMPANION_GAP)} "
        f"So {tide.name} holds some of it."
        for tide in tides
        if tide.name in COMPANIONS
    ]


def nearest_within(
    tides: Sequence[Constituent], frequency: float, duration: float
) -> Constituent | None:
    """Return the nearest of the `tides` that a record cannot separate from a `frequency`."""
    close = [tide for tide in tides if abs(tide.frequency - frequency) * duration < math.tau]
    return min(close, key=lambda tide: abs(tide.frequency - frequency), default=None)


def too_short(duration: float, first: str, second: str, difference: float) -> str:
    """Return the sentence that two frequencies with this `difference` are not separated."""
    needed = in_words(math.tau / abs(difference)) if difference else "for ever"
    return (
        f"A record of {in_words(duration)} is too short to separate {first} from {second}, "
        f"which takes {needed}."
    )


def in_words(seconds: float) -> str:
    """Return a duration in hours or, from two days, in days.

    >>> in_words(HOUR), in_words(12.42 * HOUR), in_words(14.77 * DAY)
    ('1 hour', '12.4 hours', '14.8 days')
    """
    count, unit = (seconds / HOUR, "hour") if seconds < 2 * DAY else (seconds / DAY, "day")
    number = f"{round(count, 1):g}" if count >= 1 else f"{count:.2g}"
    return f"{number} {unit}{'' if number == '1' else 's'}"
