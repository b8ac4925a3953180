"""The land on which paths strand."""
