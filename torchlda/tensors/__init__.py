"""Tensor conventions shared by every layer: records, complex numbers as real pairs, random draws."""
