"""Posteriors by Monte Carlo: Markov chains, tempering, and approximate Bayesian computation."""
