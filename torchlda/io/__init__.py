"""Reading tracks, and writing maps."""
