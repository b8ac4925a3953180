"""Diagnostics of the current's time series at some sites."""
