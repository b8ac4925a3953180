"""Filters that carry an ensemble, for any flow and any sensor."""
