"""Cleaned tracks, and the containers of observations that filters take."""
