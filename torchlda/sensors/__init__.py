"""Sensors, which say what a measurement would be if the state were known."""
