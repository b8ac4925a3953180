"""Linear stochastic models that a network improves."""
