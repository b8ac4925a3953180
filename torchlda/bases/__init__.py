"""Fourier modes, and the transforms between their coefficients and fields."""
