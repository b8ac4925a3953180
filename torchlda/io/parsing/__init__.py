"""Text as people write it: tables, names, numbers, units, dates and time zones."""
