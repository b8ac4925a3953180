"""Experiments that belong to one of the papers."""
