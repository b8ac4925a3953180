"""Estimating the parameters of a flow."""
