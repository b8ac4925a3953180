"""Figures of maps, twin experiments, samples and sweeps."""
