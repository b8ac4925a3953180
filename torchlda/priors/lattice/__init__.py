"""Products with the multiscale kernel at a cost that grows only linearly with the observations."""
