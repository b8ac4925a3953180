"""Places on the Earth: distances, frames, domains and grids."""
