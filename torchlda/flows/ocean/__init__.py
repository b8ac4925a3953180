"""Models of the ocean and the wind, and flows that are read from files."""
