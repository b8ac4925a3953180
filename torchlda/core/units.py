"""Conversions to SI units. Durations are whole numbers, so that arithmetic on dates stays exact."""

MINUTE = 60  # seconds
HOUR = 3600  # seconds
DAY = 86400  # seconds
METRES_PER_KM = 1e3
