"""Quantities that are derived from a mapped current, each with its error bars."""
