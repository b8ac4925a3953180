"""An analysis on a regular grid, as the map that is written to a file."""
