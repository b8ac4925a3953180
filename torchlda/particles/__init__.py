"""The tracers and ice floes that a flow carries, and the simulation of their tracks."""
