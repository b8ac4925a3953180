"""Conversions to SI units. Durations are whole numbers, so that arithmetic on dates stays exact."""

from decimal import Decimal

MINUTE = 60  # seconds
HOUR = 3600  # seconds
DAY = 86400  # seconds
METRES_PER_KM = 1e3


def in_three_digits(value: float) -> str:
    """Return a number with three significant digits, and with no exponent.

    >>> in_three_digits(12345.6), in_three_digits(0.000012345)
    ('12300', '0.0000123')
    """
    return format(Decimal(f"{value:.3g}"), "f")
