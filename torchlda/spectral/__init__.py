"""Wavenumbers, Fourier bases, and transforms between modes and places."""
