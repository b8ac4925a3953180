"""An object's motion through the water under the wind, which is called its leeway.

The model is the linear one of search and rescue, with a part down the wind and a part across it.
In a wind of speed `W` at 10 m, each part is

    L = slope W + offset + ε (1 + W / W₀) / 2,        W₀ = 10 m/s.

The error `ε` is drawn once for each object, with that part's standard deviation. So half of it is
an error in the offset, and at the speed `W₀` the other half is an error in the slope.
"""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import ndtr, ndtri

from torchlda.core.errors import InputError, unknown_name_error
from torchlda.core.units import HOUR

Coefficients = tuple[float, float, float]  # a slope, an offset and a standard deviation
REFERENCE_WIND = 10.0  # m/s
# Beyond these, a slope was surely given in per cent, and a speed in cm/s.
STEEPEST_SLOPE = 0.3
FASTEST_LEEWAY = 1.0  # m/s
PER_CENT = 100

# The downwind, the right and the left coefficients of each class, in per cent and in cm/s. They are
# the US Coast Guard's, which build on Allen and Plourde (1999), as OpenDrift 1.14 lists them. That
# table counts the left side as negative, and its key for each class is in the comment.
CLASSES: dict[str, tuple[Coefficients, Coefficients, Coefficients]] = {
    "person": ((0.96, 0, 12.0), (0.54, 0, 9.4), (0.54, 0, 9.4)),  # PIW-1
    "person-survival-suit": ((1.71, 1.12, 3.93), (1.36, -3.3, 1.71), (0.13, 2.65, 1.62)),  # PIW-4
    "raft-deep-ballast": ((3.52, -2.5, 6.1), (0.62, -3, 3.5), (0.45, 0.2, 3.6)),  # LIFE-RAFT-DB-10
    "raft-shallow-ballast": ((2.68, 0, 12.0), (1.1, 0, 9.4), (1.1, 0, 9.4)),  # LIFE-RAFT-SB-6
    "raft-no-ballast": ((3.7, 0, 12.0), (1.98, 0, 9.4), (1.98, 0, 9.4)),  # LIFE-RAFT-NB-1
    "kayak": ((1.16, 11.12, 4.12), (0.41, 0, 4.39), (0.41, 0, 4.39)),  # PERSON-POWERED-VESSEL-1
    "skiff": ((3.15, 0, 2.2), (1.29, 0, 2.2), (1.29, 0, 2.2)),  # SKIFF-1
    "fishing-vessel": ((2.47, 0, 12.0), (2.76, 0, 9.4), (2.76, 0, 9.4)),  # FISHING-VESSEL-1
    "debris": ((1.97, 0, 8.3), (0.36, 0, 6.7), (0.36, 0, 6.7)),  # FV-DEBRIS
    "oil-drum": ((0.75, 2.66, 2.83), (0.48, 2.88, 3.92), (0.45, 1.46, 4.59)),  # OIL-DRUM
    "container": ((1.25, 3.96, 2.81), (0.19, 1.14, 4.36), (0.19, 1.14, 4.36)),  # CONTAINER-2
}


@dataclass(frozen=True)
class Leeway:
    """How the wind moves an object through the water. Give it to `drift`.

    Each part is three numbers: a slope, an offset and a standard deviation. The object's speed is
    the slope times the speed of the wind at 10 m, plus the offset. The standard deviation is that
    among objects in a wind of 10 m/s. A slope is a share, such as 0.03, and the others are in m/s.

    Args:
        downwind: The part along the wind.
        crosswind: The part across the wind. Half of the objects start by sailing to its right.
        left: The part across the wind, toward the left, of those that sail to its left. By default
            they mirror the others.
        jibing: The chance that an object changes sides within an hour.

    Raises:
        InputError: If a part is not three numbers, or seems to be in per cent or in cm/s.

    Examples:
        >>> Leeway(downwind=(0.03, 0.0, 0.02), crosswind=(0.01, 0.0, 0.02)).jibing
        0.04
        >>> Leeway.named("skiff").downwind
        (0.0315, 0.0, 0.022)
    """

    downwind: Coefficients
    crosswind: Coefficients = (0.0, 0.0, 0.0)
    left: Coefficients | None = None
    jibing: float = 0.04

    def __post_init__(self) -> None:
        for name in ("downwind", "crosswind") + ("left",) * (self.left is not None):
            object.__setattr__(self, name, _checked(name, getattr(self, name)))
        if self.downwind[0] < 0:
            raise InputError("The downwind slope of a `leeway` must not be negative.")
        if not (isinstance(self.jibing, Real) and 0 <= self.jibing < 1):
            raise InputError(f"`jibing` is a chance, from 0 to below 1, not {self.jibing!r}.")

    @staticmethod
    def named(name: str) -> "Leeway":
        """Return the leeway of a published class of objects, such as `"person"` or `"skiff"`.

        Raises:
            InputError: If there is no such class. The message says which there are.
        """
        key = str(name).lower().replace(" ", "-").replace("_", "-")
        if key not in CLASSES:
            raise unknown_name_error("There is no class of `leeway`", name, CLASSES)
        downwind, right, left = (np.divide(CLASSES[key], PER_CENT).round(6)).tolist()
        return Leeway(downwind, right, left)


def as_leeway(leeway: Leeway | str | float) -> Leeway:
    """Return a leeway, given one, the name of a class, or a downwind slope like 0.03 or "3%"."""
    if isinstance(leeway, Leeway):
        return leeway
    if isinstance(leeway, str) and "%" in leeway:
        try:
            leeway = float(leeway.strip().removesuffix("%")) / 100
        except ValueError:
            raise InputError(
                f"The `leeway` {leeway!r} is not one percentage. Among several numbers, "
                "write a slope of 3 % as 0.03."
            ) from None
    if isinstance(leeway, str):
        return Leeway.named(leeway)
    if isinstance(leeway, Real) and not isinstance(leeway, bool):
        return Leeway((float(leeway), 0.0, 0.0))
    raise InputError(f"`leeway` must be a Leeway, a class's name or a slope, not {leeway!r}.")


def _checked(name: str, given: object) -> Coefficients:
    """Return the coefficients of one part as plain numbers, once they are known to be plausible."""
    subject = f"The {name} part of a `leeway`"
    try:
        slope, offset, std = np.asarray(given, float).tolist()
        is_valid = math.isfinite(slope + offset + std) and std >= 0
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(
            f"{subject} must be a slope, an offset and a standard deviation, not {given!r}."
        )
    if abs(slope) > STEEPEST_SLOPE:
        raise InputError(
            f"{subject} has the slope {slope:g}. Give a share of the wind, such as 0.03 for 3 %."
        )
    if max(abs(offset), std) > FASTEST_LEEWAY:
        raise InputError(f"{subject} has {max(abs(offset), std):g} m/s. Is that in cm/s?")
    return slope, offset, std


class LeewayEnsemble:
    """The leeways of objects of one class, each with its own errors and its side of the wind."""

    def __init__(self, leeway: Leeway, shape: tuple[int, int], random: np.random.Generator) -> None:
        self.leeway = leeway
        self.random = random
        # A normal error is cut off where it would make an object go slower as the wind grows.
        slope, _, std = leeway.downwind
        kept = ndtr(2 * REFERENCE_WIND * slope / std) if std else 1.0
        self.downwind_error = -std * ndtri(kept * random.uniform(np.finfo(float).eps, 1, shape))
        self.crosswind_noise = random.standard_normal(shape)
        # The sides are dealt out evenly, since a chance excess of one would shift the mean.
        is_odd = (np.arange(shape[0]) + random.integers(2)) % 2 == 1
        self.is_right = np.repeat(random.permutation(is_odd)[:, None], shape[1], 1)

    def __call__(self, wind: np.ndarray) -> np.ndarray:
        """Return each object's velocity `u + iv` through the water, given its `wind`."""
        speed = abs(wind)
        error_gain = (1 + speed / REFERENCE_WIND) / 2
        slope, offset, _ = self.leeway.downwind
        downwind = slope * speed + offset + error_gain * self.downwind_error

        right = self.leeway.crosswind
        left = self.leeway.left or right
        slope, offset, std = np.moveaxis(np.where(self.is_right[..., None], right, left), -1, 0)
        side = np.where(self.is_right, 1, -1)
        rightward = side * (slope * speed + offset) + error_gain * std * self.crosswind_noise
        # A calm has no direction, and so gives no leeway. Multiplying by -i turns to the right.
        direction = wind / np.where(speed > 0, speed, 1)
        return (downwind - 1j * rightward) * direction

    def advance(self, dt: float) -> None:
        """Let `dt` pass, forward or back. An odd number of jibes changes an object's side."""
        rate = -math.log1p(-self.leeway.jibing) / HOUR
        self.is_right ^= self.random.poisson(rate * abs(dt), self.is_right.shape) % 2 == 1
