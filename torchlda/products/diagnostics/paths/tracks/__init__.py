"""Statistics of the drifters' tracks, and of tracks that are simulated in the samples."""
