"""Choosing where to launch the next drifters."""
