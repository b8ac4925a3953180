"""Keeping an analysis and its map up to date as observations come in."""
