"""Random horizontal vectors, as complex numbers `u + iv`."""

import numpy as np


def normal_pairs(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Return complex normal noise with unit variance in each component."""
    return random.standard_normal((*shape, 2)).view(complex)[..., 0]


def relaxed(values: np.ndarray, factor: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return `values` of unit variance after a step in which they keep the correlation `factor`."""
    return factor * values + np.sqrt(1 - np.abs(factor) ** 2) * normal_pairs(random, values.shape)
