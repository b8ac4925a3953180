"""Scores of velocities estimated at points, `[N, 2]`."""

import numpy as np
from scipy.stats import norm


def vector_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The root-mean-square length of the difference."""
    return float(np.sqrt(np.square(estimate - truth).sum(-1).mean()))


def interval_coverage(estimate: np.ndarray, std: np.ndarray, truth: np.ndarray, level: float = 0.9) -> float:
    """The share of components inside the central Gaussian interval of probability `level`."""
    return float(np.mean(np.abs(estimate - truth) <= norm.ppf((1 + level) / 2) * std))
