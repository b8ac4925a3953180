"""Estimating the statistics of a current from measured velocities."""
