"""Scores of velocities estimated at points, `[N, 2]`."""

import numpy as np
import torch

from torchlda.metrics.gaussian import coverage


def vector_rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Return the root-mean-square length of the difference between the two sets of vectors."""
    return float(np.sqrt(np.square(estimate - truth).sum(-1).mean()))


def interval_coverage(
    estimate: np.ndarray, std: np.ndarray, truth: np.ndarray, level: float = 0.9
) -> float:
    """Return the share of components in their central Gaussian interval of probability `level`."""
    return float(coverage(torch.tensor(estimate - truth), torch.tensor(std**2), level).mean())
