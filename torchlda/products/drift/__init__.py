"""Paths through a current."""
