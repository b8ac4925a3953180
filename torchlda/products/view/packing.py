"""Arrays as compressed text, which `assets/unpacking.js` turns back into numbers.

A field is rounded to whole steps, and the steps are differenced in time and from each point to the
next. A smooth field then leaves mostly zeros and ones, which take two or three bits each.
"""

import base64
import math
import zlib

import numpy as np
from numpy.typing import ArrayLike

MISSING = -(2**15)  # the 16-bit code of a value that is not a number
LARGEST_CODE = 2**15 - 1
ESCAPE = 255  # This byte stands for the next of the two-byte numbers that follow all the bytes.
LOG_STEP = 0.02  # Standard deviations are rounded in their logarithm, so to within 1 %.
SMALLEST_STD = 1e-30  # This stands in for zero, which has no logarithm.


def as_text(content: bytes) -> str:
    """Return bytes, compressed and in base 64."""
    # Looking only for runs is much faster than zlib's usual search, and here it packs as well.
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    return base64.b64encode(compressor.compress(content) + compressor.flush()).decode("ascii")


def pack_floats(values: ArrayLike) -> str:
    """Return any array as 32-bit floats, in the order of its rows."""
    return as_text(np.asarray(values, "<f4").tobytes())


def pack_flags(flags: np.ndarray) -> str:
    """Return an array of booleans, with a byte for each."""
    return as_text(np.asarray(flags, np.uint8).tobytes())


def pack_field(values: np.ndarray, step: float) -> dict[str, object]:
    """Return a field `[times, points]` that is rounded to multiples of a `step`."""
    return {"step": step, "logarithmic": False, "codes": _pack_codes(values / step)}


def pack_std(values: np.ndarray) -> dict[str, object]:
    """Return standard deviations `[times, points]`, which are rounded in their logarithm."""
    logarithm = np.log(np.maximum(values, SMALLEST_STD))
    return {"step": LOG_STEP, "logarithmic": True, "codes": _pack_codes(logarithm / LOG_STEP)}


def _pack_codes(steps: np.ndarray) -> str:
    """Return a field that is counted in steps. The 16-bit arithmetic wraps round, without loss."""
    codes = np.where(np.isfinite(steps), np.rint(steps), MISSING).astype(np.int16)
    changes = np.diff(codes, axis=0, prepend=np.int16(0))
    residuals = np.diff(changes, axis=1, prepend=np.int16(0)).ravel()
    # This zigzag code puts the sign last, so that nearly every number fits in one byte.
    zigzag = ((residuals << 1) ^ (residuals >> 15)).view(np.uint16)
    small = np.minimum(zigzag, ESCAPE).astype(np.uint8)
    large = zigzag[zigzag >= ESCAPE].astype("<u2")
    return as_text(small.tobytes() + large.tobytes())


def round_number_below(value: float) -> float:
    """Return the largest number up to a positive `value` that is 1, 2 or 5 times a power of ten.

    >>> round_number_below(0.0097), round_number_below(20)
    (0.005, 20.0)
    """
    exponent = math.floor(math.log10(value))
    numbers = [float(f"{digit}e{power}") for power in (exponent - 1, exponent) for digit in "125"]
    return max(number for number in numbers if number <= value)
