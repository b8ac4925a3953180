"""Filters and smoothers in closed form, for linear flows."""
