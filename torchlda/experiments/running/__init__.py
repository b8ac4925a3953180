"""Running a sweep under Lightning, with its logs and checkpoints."""
