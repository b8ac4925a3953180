"""Flow models: dynamical systems that can be simulated, and whose state a filter estimates."""
