"""The columns of a track file, whatever its format."""
