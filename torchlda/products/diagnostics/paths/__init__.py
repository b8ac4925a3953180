"""The diagnostics that follow the water, or the drifters, along their paths."""
