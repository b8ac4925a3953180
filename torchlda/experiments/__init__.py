"""Sweeps of experiments, driven by Lightning and logged for TensorBoard."""
